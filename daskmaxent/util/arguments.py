"""Converting the Python API's arguments, and showing its options by name."""

import inspect
from collections.abc import Callable, Iterable
from inspect import Parameter
from numbers import Real
from typing import Any, TypeVar

from daskmaxent.errors import InputError
from daskmaxent.util.option_spec import OptionSpec, byte_size

F = TypeVar("F", bound=Callable[..., Any])


def with_keywords(specs: Iterable[OptionSpec]) -> Callable[[F], F]:
    """Show the options by name, to `help` and to editors, in place of `**options`."""

    def replace_signature(function: Any) -> Any:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        parameters += [
            Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for name, annotation, default, _ in specs
        ]
        function.__signature__ = signature.replace(parameters=parameters)
        return function

    return replace_signature


def check_keywords(function: str, keywords: Iterable[str], *groups: Any) -> None:
    """Refuse a keyword that none of these groups of options has, as Python would."""
    known = {spec.name for group in groups for spec in group.specs()}
    if unknown := set(keywords) - known:
        raise TypeError(f"{function}() got an unexpected keyword argument {min(unknown)!r}")


def as_text(value: str | bytes, argument: str) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, bytes | bytearray | memoryview):
        advice = "; join its words with spaces" if isinstance(value, list | tuple) else ""
        type_name = type(value).__name__
        raise TypeError(f"The {argument} must be a str or UTF-8 bytes, not {type_name}{advice}")
    try:
        return str(value, "utf-8")
    except UnicodeDecodeError as error:
        raise InputError(f"The {argument} is not UTF-8 ({error}). Decode it first.") from error


def as_topic(topic: str | None) -> str | None:
    if isinstance(topic, Real):  # A table's topic column may hold numbers.
        return str(topic)
    return None if topic is None else as_text(topic, "topic")


def as_byte_count(memory: str | int | None) -> int | None:
    return None if memory is None else byte_size("--memory", memory)


def as_texts(values: Any, argument: str) -> list[str]:
    if isinstance(values, str | bytes):
        raise TypeError(f"The {argument}s must be a list of strings, not one string")
    return [as_text(value, argument) for value in values]

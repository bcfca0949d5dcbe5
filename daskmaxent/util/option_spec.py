"""How an option is declared: once, as a field with its type, default, help and check.

The command line's flags and the keywords of `train` are both made from these fields.
"""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, NamedTuple, Self, get_args, get_origin

from daskmaxent.errors import InputError

Check = Callable[[str, Any], Any]
"""From the flag and a value to the value to use, or an `InputError`."""


class Option(NamedTuple):
    help: str
    metavar: str | None = None
    check: Check | None = None
    in_prepare: bool = True
    """Whether `prepare` takes it as well as `train`."""
    flags: tuple[str, ...] = ()
    """Where the flag is not the name."""


class OptionSpec(NamedTuple):
    name: str
    type: Any
    default: Any
    option: Option | None
    """None for what only Python can give."""

    @classmethod
    def of(cls, name: str, annotation: Any, default: Any) -> "OptionSpec":
        is_flag = get_origin(annotation) is Annotated
        kind, option = get_args(annotation) if is_flag else (annotation, None)
        return cls(name, kind, default, option)

    def checked(self, value: Any) -> Any:
        check = getattr(self.option, "check", None)
        return check(flag_name(self.name), value) if check and value is not None else value


@dataclass
class OptionGroup:
    """A group of options. None leaves the choice to a prepared corpus, a prior or the default."""

    @classmethod
    def specs(cls) -> Iterator[OptionSpec]:
        return (OptionSpec.of(each.name, each.type, each.default) for each in fields(cls))

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        return cls(**{f.name: keywords[f.name] for f in fields(cls) if f.name in keywords})

    def __post_init__(self) -> None:
        for each in self.specs():
            setattr(self, each.name, each.checked(getattr(self, each.name)))


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def whole_number(least: int, most: int | None = None) -> Check:
    def check(flag: str, value: Any) -> int:
        try:
            number = operator.index(value)
        except TypeError:
            number = least - 1
        if number < least or (most is not None and number > most):
            wanted = f"of {least} or more" if most is None else f"from {least} to {most:,}"
            raise InputError(f"{flag} is {value!r}; give a whole number {wanted}")
        return number

    return check


def whole_numbers(flag: str, value: Any, most: int) -> tuple[int, ...]:
    """One number, a sequence of them, or their text with commas between."""
    if isinstance(value, str):
        value = [int(part) if part.strip().isdecimal() else part for part in value.split(",")]
    values = value if isinstance(value, Sequence) and value else [value]
    return tuple(whole_number(1, most)(flag, each) for each in values)


def not_negative(flag: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise InputError(f"{flag} is {value}; give a finite number of 0 or more")
    return value


def byte_size(flag: str, value: Any) -> int:
    """A number of bytes, or text such as 2G, 1.5GiB or 500M. Each unit is 1,024 of the last."""
    if isinstance(value, int) and not isinstance(value, bool) and value > 0:
        return value
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([KMGT])(?:I?B)?|B)?", str(value).strip().upper())
    size = found and int(float(found[1]) * 1024 ** " KMGT".index(found[2] or " "))
    if not size:
        raise InputError(f"{flag} is {value!r}; give a size such as 2G or 500M")
    return size

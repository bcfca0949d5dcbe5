"""Making click commands from annotated functions.

A function's parameter is `Annotated` with an `Argument` or an `Option`, or else its type is a group
of options, which gives the command a flag for each of its fields.

typer does the same, but takes 0.3 s longer to start: an eighth of training on a million words.
"""

import inspect
import json
import pkgutil
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import click

from daskmaxent.util.option_spec import Option, OptionSpec, flag_name


class Argument(NamedTuple):
    metavar: str


Inputs = Annotated[tuple[str, ...], Argument("INPUT...")]
ModelPath = Annotated[str, Argument("MODEL")]
AsJson = Annotated[bool, Option("Print the result as JSON.", flags=("--json",))]
OUTPUT_FLAGS = ("--output", "-o")
OutputFile = Annotated[
    str,
    Option(
        "The file to write, or - for standard output. A name that ends in .gz, .bz2, .xz or .zst "
        "is compressed.",
        "FILE",
        flags=OUTPUT_FLAGS,
    ),
]


class Command(click.Command):
    """A command whose module is imported only when it is run, so that listing commands is quick."""

    def __init__(self, name: str, function: str, summary: str) -> None:
        """`function` is `module:name` within this folder. The list of commands shows `summary`."""
        super().__init__(name, callback=self._call, short_help=summary)
        self._path = f"{__package__}.{function}"

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        self._function = pkgutil.resolve_name(self._path)
        self.help = inspect.getdoc(self._function)
        self._parameters = inspect.signature(self._function).parameters.values()
        specs = (spec for parameter in self._parameters for spec in _specs_of(parameter))
        self.params = [_click_parameter(spec) for spec in specs if spec.option]
        return super().parse_args(ctx, args)

    def _call(self, **keywords: Any) -> None:
        self._function(*(_value_of(parameter, keywords) for parameter in self._parameters))


def _is_group(parameter: inspect.Parameter) -> bool:
    return get_origin(parameter.annotation) is not Annotated


def _specs_of(parameter: inspect.Parameter) -> list[OptionSpec]:
    if _is_group(parameter):
        return list(parameter.annotation.specs())
    return [OptionSpec.of(parameter.name, parameter.annotation, parameter.default)]


def _value_of(parameter: inspect.Parameter, keywords: dict[str, Any]) -> Any:
    if _is_group(parameter):
        return parameter.annotation.from_keywords(keywords)
    [spec] = _specs_of(parameter)
    return spec.checked(keywords[parameter.name])


def _click_parameter(spec: OptionSpec) -> click.Parameter:
    name, annotation, default, option = spec
    assert option is not None
    is_repeated = get_origin(annotation) is tuple
    is_required = default is inspect.Parameter.empty
    settings: dict[str, Any] = {"metavar": option.metavar, "required": is_required}
    if not is_required:
        settings["default"] = default
    if isinstance(option, Argument):
        return click.Argument([name], nargs=-1 if is_repeated else 1, **settings)
    # Of a type such as `int | None` or `tuple[int, ...]`, the first member counts.
    value_type, *_ = get_args(annotation) or [annotation]
    if value_type is bool:
        settings["is_flag"] = True
    else:
        settings["type"] = value_type if value_type in (int, float) else str
    flags = option.flags or [flag_name(name)]
    return click.Option([*flags, name], help=option.help, multiple=is_repeated, **settings)


def print_json(value: Any) -> None:
    print(json.dumps(value, ensure_ascii=False))

"""click commands from annotated functions. A parameter is an argument, an option, or a group.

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
AsJson = Annotated[bool, Option("Print JSON.", flags=("--json",))]
OUTPUT = ("--output", "-o")


def _parameter(name: str, kind: Any, default: Any, option: Any) -> click.Parameter:
    settings: dict[str, Any] = {"required": default is inspect.Parameter.empty}
    if not settings["required"]:
        settings["default"] = default
    if isinstance(option, Argument):
        many = -1 if get_origin(kind) is tuple else 1
        return click.Argument([name], metavar=option.metavar, nargs=many, **settings)
    first = (get_args(kind) or [kind])[0]
    value_type = first if first in (int, float) else str
    settings |= {"is_flag": True} if first is bool else {"type": value_type}
    settings |= {"multiple": True} if get_origin(kind) is tuple else {}
    flags = option.flags or [flag_name(name)]
    return click.Option([*flags, name], help=option.help, metavar=option.metavar, **settings)


class Command(click.Command):
    """Its module is imported only when it is run, so that listing the commands is quick."""

    def __init__(self, name: str, function: str, summary: str) -> None:
        super().__init__(name, callback=self._call, short_help=summary)
        self._path = f"{__package__}.{function}"

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        self._function = pkgutil.resolve_name(self._path)
        self.help = f"{self.short_help}\n\n{inspect.getdoc(self._function) or ''}"
        self._parameters = inspect.signature(self._function).parameters.values()
        declared = (each for parameter in self._parameters for each in _declarations(parameter))
        self.params = [_parameter(*each) for each in declared if each.option]
        return super().parse_args(ctx, args)

    def _call(self, **keywords: Any) -> None:
        self._function(*(_value(parameter, keywords) for parameter in self._parameters))


def _declarations(parameter: inspect.Parameter) -> list[OptionSpec]:
    if get_origin(parameter.annotation) is not Annotated:
        return list(parameter.annotation.specs())
    return [OptionSpec.of(parameter.name, parameter.annotation, parameter.default)]


def _value(parameter: inspect.Parameter, keywords: dict[str, Any]) -> Any:
    if get_origin(parameter.annotation) is not Annotated:
        return parameter.annotation.from_keywords(keywords)
    return _declarations(parameter)[0].checked(keywords[parameter.name])


def print_json(value: Any) -> None:
    print(json.dumps(value, ensure_ascii=False))

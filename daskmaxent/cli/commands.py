"""click commands from annotated functions. A parameter is an argument, an option, or a group.

typer does the same, but takes 0.3 s longer to start: an eighth of training on a million words.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import click

from daskmaxent.declaring import Declaration, Option, Options, flag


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
    settings |= (
        {"is_flag": True} if first is bool else {"type": first if first in (int, float) else str}
    )
    flags = option.flags or [flag(name)]
    return click.Option([*flags, name], help=option.help, metavar=option.metavar, **settings)


class Command(click.Command):
    """Its parameters are made when it is run, since finding a kind's options imports the kind."""

    def __init__(self, function: Callable[..., None]) -> None:
        super().__init__(function.__name__.rstrip("_"), callback=self._call, help=function.__doc__)
        self._function, self._parameters = function, inspect.signature(function).parameters
        self._groups = {
            name: each.annotation
            for name, each in self._parameters.items()
            if inspect.isclass(each.annotation) and issubclass(each.annotation, Options)
        }

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        self.params = [_parameter(*each) for each in self._declarations() if each.option]
        return super().parse_args(ctx, args)

    def _declarations(self) -> Iterator[Declaration]:
        for name, each in self._parameters.items():
            if name in self._groups:
                yield from self._groups[name].declarations()
            elif each.kind is each.VAR_KEYWORD:
                yield from get_args(each.annotation)[1]()
            else:
                yield Declaration.of(name, each.annotation, each.default)

    def _call(self, **keywords: Any) -> None:
        groups = {name: group.among(keywords) for name, group in self._groups.items()}
        grouped = {name for group in groups.values() for name in vars(group)}
        self._function(**groups, **{k: v for k, v in keywords.items() if k not in grouped})

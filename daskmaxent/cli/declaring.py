"""click commands from annotated functions, so that commands can share an option by its type.

typer does the same, but takes 0.3 s longer to start: an eighth of training on a million words.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, get_args, get_origin

import click

Declaration = Callable[..., click.Parameter]


def option(help: str, metavar: str, *names: str) -> Declaration:
    """Named after its parameter unless `names` are given."""

    def declare(name: str, **settings: Any) -> click.Parameter:
        flags = names or ("--" + name.replace("_", "-"),)
        return click.Option([*flags, name], help=help, metavar=metavar, **settings)

    return declare


def flag(spelling: str, help: str) -> Declaration:
    return lambda name, **_: click.Option([spelling, name], help=help, is_flag=True)


def _argument(metavar: str, name: str, **settings: Any) -> click.Parameter:
    return click.Argument([name], metavar=metavar, **settings)


def argument(metavar: str) -> Declaration:
    return partial(_argument, metavar)


def _parameter(parameter: inspect.Parameter) -> click.Parameter:
    kind, declare = get_args(parameter.annotation)
    settings: dict[str, Any] = {"required": parameter.default is parameter.empty}
    if not settings["required"]:
        settings["default"] = parameter.default
    if get_origin(kind) is tuple:
        settings["nargs"] = -1
    return declare(parameter.name, type=(get_args(kind) or [kind])[0], **settings)


def command(function: Callable[..., None]) -> click.Command:
    parameters = inspect.signature(function).parameters.values()
    return click.Command(
        function.__name__.rstrip("_"),
        callback=function,
        params=list(map(_parameter, parameters)),
        help=function.__doc__,
    )

"""The command line: arguments and printing. Each command imports its work when it runs."""

import errno
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from daskmaxent import __version__
from daskmaxent.cli import demo, rescore, training, using
from daskmaxent.errors import ClusterError, InputError

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    training.train,
    training.prepare,
    using.eval_,
    using.score,
    using.predict,
    rescore.rescore,
    using.export,
    using.info,
    using.report,
    demo.demo,
):
    app.command(command.__name__.rstrip("_"))(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"daskmaxent {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", is_eager=True, callback=_print_version
        ),
    ] = False,
) -> None:
    """Maximum entropy language models by cluster expansion, on a laptop or a Dask cluster."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    warnings.showwarning = _show_warning
    try:
        app(prog_name="daskmaxent")
    except (InputError, ClusterError) as error:
        _fail(error, _BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except MemoryError:
        _fail("Out of memory. Use --min-count, a lower --order, or more workers.", _FAILED)
    except OSError as error:
        place = (
            f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        )
        cause = f"{place}{error.strerror or error}"
        if error.errno in _NO_ROOM:
            _fail(f"{cause}. The disk is full: free some space or write elsewhere.", _FAILED)
        _fail(f"{cause}. Check the path and its permissions.", _BAD_INPUT)

"""The command line: arguments and printing. Each command imports its work when it runs."""

import errno
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

from daskmaxent.cli import demo, describe, rescore, score, train
from daskmaxent.cli.commands import Command
from daskmaxent.errors import ClusterError, InputError
from daskmaxent.version import __version__

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_COMMANDS: tuple[Callable[..., None], ...] = (
    train.train,
    train.prepare,
    score.eval_,
    score.score,
    score.predict,
    rescore.rescore,
    describe.export,
    describe.info,
    describe.report,
    demo.demo,
)


@click.group(
    commands=list(map(Command, _COMMANDS)),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="daskmaxent %(version)s")
def app() -> None:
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
        sys.exit(app(prog_name="daskmaxent", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (InputError, ClusterError) as error:
        _fail(error, _BAD_INPUT)
    except (KeyboardInterrupt, click.Abort):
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

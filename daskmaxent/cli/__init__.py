"""The command line: arguments and printing."""

import errno
import os
import sys
import warnings
from typing import Any

import click

from daskmaxent.cli.commands import Command
from daskmaxent.errors import NO_ROOM, ClusterError, InputError, mismatch_advice
from daskmaxent.version import __version__

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

_COMMANDS = [
    Command("train", "train:train", "Train a model on text, or on a prepared corpus."),
    Command("prepare", "train:prepare", "Count text into Parquet shards, for `train DIR`."),
    Command("eval", "score:evaluate", "Print the perplexity of text."),
    Command("score", "score:score", "Print each sentence's log10 probability and its words."),
    Command("predict", "score:predict", "Print the likeliest next words and their probabilities."),
    Command("rescore", "rescore:rescore", "Choose the best hypothesis of each N-best list."),
    Command("compile", "describe:compile_file", "Write one file that opens at once, for scoring."),
    Command("export", "describe:export", "Write an ARPA back-off model or a table of features."),
    Command("info", "describe:info", "Check a model's files, and describe it and its training."),
    Command("report", "describe:report", "Write one HTML page about a model and its training."),
    Command("demo", "demo:demo", "Train on the standard library's docstrings, on Dask workers."),
]


@click.group(
    commands=_COMMANDS,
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
    except (KeyboardInterrupt, click.Abort) as error:
        if isinstance(error.__cause__, EOFError):  # click takes any for Ctrl-D at a prompt.
            raise error.__cause__ from None
        sys.exit(_INTERRUPTED)
    except ImportError as error:
        advice = mismatch_advice(error)
        if advice is None:
            raise
        _fail(advice, _FAILED)
    except MemoryError:
        _fail("Out of memory. Use --min-count, a lower --order, or more workers.", _FAILED)
    except OSError as error:
        cause = str(error.strerror or error)
        if isinstance(error.filename, str | bytes):
            cause = f"{os.fsdecode(error.filename)}: {cause}"
        if error.errno in NO_ROOM:
            _fail(f"{cause}. The disk is full: free some space or write elsewhere.", _FAILED)
        if error.errno == errno.EBUSY:
            _fail(f"{cause}. Try again later.", _BAD_INPUT)
        _fail(f"{cause}. Check the path and its permissions.", _BAD_INPUT)

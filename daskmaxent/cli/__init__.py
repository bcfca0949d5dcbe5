"""The command line. Arguments go in; printed results, one-line errors and an exit status come out.

Each command is a function whose parameters declare its flags, and whose docstring is its help. A
command's module may import any layer. This file and `commands.py` import nothing heavy, not even
numpy, so that `daskmaxent --help` is quick.
"""

import errno
import os
import sys
import warnings
from typing import Any, NoReturn

import click

from daskmaxent.cli.commands import Command
from daskmaxent.errors import DISK_FULL_ERRNOS, ClusterError, InputError, mismatch_advice
from daskmaxent.version import __version__

_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130

_COMMANDS = [
    Command("train", "train:train", "Train a model on text, or on a prepared corpus."),
    Command("prepare", "train:prepare", "Count text into Parquet shards, for `train DIR`."),
    Command("prune", "prune:prune", "Prune any model to a given size, without its text."),
    Command("eval", "score:evaluate", "Print the perplexity of text."),
    Command("score", "score:score", "Print the log10 probability of each sentence or word."),
    Command("select", "select:select", "Keep the records of a corpus that a model likes best."),
    Command("predict", "generate:predict", "Print the likeliest next words, or complete a word."),
    Command("sample", "generate:sample", "Print random sentences of a model."),
    Command("rescore", "rescore:rescore", "Choose the best hypothesis of each N-best list."),
    Command("compile", "convert:compile_file", "Write one file that opens at once, for scoring."),
    Command("export", "convert:export", "Write an ARPA file, a table of features, or counts."),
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
    """Maximum entropy language models by cluster expansion, on a laptop or a Dask cluster.

    Results go to standard output, and progress to standard error. The exit status is 2 for bad
    usage, input or cluster, or for work that cannot fit in --memory; 1 if the disk or the memory
    ran out; and 130 after Ctrl-C. In the help of a flag, square brackets hold its default.
    """


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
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
        _fail(error, _EXIT_BAD_INPUT)
    except (KeyboardInterrupt, click.Abort) as error:
        if isinstance(error.__cause__, EOFError):  # click mistakes it for Ctrl-D at a prompt.
            raise error.__cause__ from None
        sys.exit(_EXIT_INTERRUPTED)
    except ImportError as error:
        advice = mismatch_advice(error)
        if advice is None:
            raise
        _fail(advice, _EXIT_FAILED)
    except MemoryError:
        _fail("Out of memory. Use --min-count, a lower --order, or more workers.", _EXIT_FAILED)
    except OSError as error:
        cause = str(error.strerror or error)
        if isinstance(error.filename, str | bytes):
            cause = f"{os.fsdecode(error.filename)}: {cause}"
        if error.errno in DISK_FULL_ERRNOS:
            _fail(f"{cause}. The disk is full: free some space or write elsewhere.", _EXIT_FAILED)
        if error.errno == errno.EBUSY:
            _fail(f"{cause}. Try again later.", _EXIT_BAD_INPUT)
        _fail(f"{cause}. Check the path and its permissions.", _EXIT_BAD_INPUT)

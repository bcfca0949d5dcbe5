"""`train` and `prepare`."""

from collections.abc import Callable
from typing import Annotated, Any

from daskmaxent.cli.commands import OUTPUT, Inputs
from daskmaxent.declaring import Declaration, Option
from daskmaxent.progress import Progress


def _train_options() -> list[Declaration]:
    from daskmaxent.training.settings import declarations

    return declarations()


def _prepare_options() -> list[Declaration]:
    return [each for each in _train_options() if each.option and each.option.prepares]


def _run(work: Callable[..., Any], inputs: Inputs, output: str, options: dict[str, Any]) -> None:
    from daskmaxent.corpus.source import Corpus
    from daskmaxent.training.settings import Settings

    settings, progress = Settings.of(options), Progress(shown=True)
    work(Corpus(inputs, settings.reading, is_paths=True), output, settings, progress)
    progress.note("Done")


def train(
    inputs: Inputs,
    output: Annotated[str, Option("The model's folder.", "MODEL", flags=OUTPUT)],
    **options: Annotated[Any, _train_options],
) -> None:
    """Train a model on text, or on a prepared corpus.

    INPUT is text or tables: files, folders, globs, s3:// URLs, or - for standard input.
    """
    from daskmaxent.training.run import train_model

    _run(train_model, inputs, output, options)


def prepare(
    inputs: Inputs,
    output: Annotated[str, Option("The prepared corpus's folder.", "DIR", flags=OUTPUT)],
    **options: Annotated[Any, _prepare_options],
) -> None:
    """Count text into Parquet shards, which `train DIR` reuses."""
    from daskmaxent.training.run import prepare_corpus

    _run(prepare_corpus, inputs, output, options)

"""The commands that read a corpus: `train` and `prepare`."""

from typing import Annotated

from daskmaxent.cli.commands import OUTPUT_FLAGS, Inputs
from daskmaxent.corpus.source import Corpus
from daskmaxent.training.run import prepare_corpus, train_model
from daskmaxent.training.settings import Settings
from daskmaxent.util.option_spec import Option, OptionSpec
from daskmaxent.util.progress import Progress

_MODEL_OUTPUT = Option("The folder to write the model to.", "MODEL", flags=OUTPUT_FLAGS)
_CORPUS_OUTPUT = Option("The folder to write the prepared corpus to.", "DIR", flags=OUTPUT_FLAGS)


class _PrepareSettings(Settings):
    """The settings of `train`, with flags only for those that `prepare` takes too."""

    @classmethod
    def specs(cls) -> list[OptionSpec]:
        return [spec for spec in Settings.specs() if spec.option and spec.option.in_prepare]


def train(inputs: Inputs, output: Annotated[str, _MODEL_OUTPUT], settings: Settings) -> None:
    """Train a maximum entropy language model, and store it in a folder.

    INPUT is text with a sentence on each line, or tables (TSV, CSV, JSON Lines or Parquet), and may
    be compressed. Give files, folders, globs, s3:// URLs, or - for standard input. INPUT may also
    be a folder that `prepare` wrote.

    The default is a trigram, with topic features if the text has a topic column. An earlier model
    at the output is replaced. Afterwards, `export` writes an ARPA file, and `compile` a binary one.
    """
    progress = Progress(shown=True)
    train_model(Corpus(inputs, settings.reading, is_paths=True), output, settings, progress)
    progress.note("Done")


def prepare(
    inputs: Inputs, output: Annotated[str, _CORPUS_OUTPUT], settings: _PrepareSettings
) -> None:
    """Count a text once, so that `train DIR` can make several models of it.

    INPUT is as for `train`. This fixes the vocabulary, the highest order, the shards and what each
    feature is counted from, so give it the --memory that training will have. `train` chooses the
    rest, such as a lower --order or a --min-count, and refuses a flag that contradicts the folder.

    --classes, --skips and --cache become the defaults of `train`. A cache needs a folder that was
    prepared with --cache, of any length.
    """
    progress = Progress(shown=True)
    prepare_corpus(Corpus(inputs, settings.reading, is_paths=True), output, settings, progress)
    progress.note("Done")

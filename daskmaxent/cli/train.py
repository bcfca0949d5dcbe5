"""The commands that fit weights or count for that: `train`, `prepare` and `prune`."""

from typing import Annotated, cast

from daskmaxent.cli.commands import OUTPUT_FLAGS, Inputs, ModelPath
from daskmaxent.cli.score import open_source
from daskmaxent.corpus.source import Corpus
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.loading import language_model
from daskmaxent.options import (
    ArpaTextOptions,
    EncodingOption,
    PruneOptions,
    RuntimeOptions,
)
from daskmaxent.training.distil.run import prune_model
from daskmaxent.training.inputs import advising_for_refit
from daskmaxent.training.run import prepare_corpus, train_model
from daskmaxent.training.settings import Settings
from daskmaxent.util.option_spec import Option, OptionSpec
from daskmaxent.util.progress import Progress

_MODEL_OUTPUT = Option("The folder to write the model to.", "MODEL", flags=OUTPUT_FLAGS)
_PRUNED_OUTPUT = Option("The folder to write the model to.", "FOLDER", flags=OUTPUT_FLAGS)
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


def prune(
    model: ModelPath,
    output: Annotated[str, _PRUNED_OUTPUT],
    options: PruneOptions,
    text_options: ArpaTextOptions,
    runtime_options: RuntimeOptions,
    encoding: EncodingOption = None,
) -> None:
    """Make a smaller model that is as near as it can be to a given one, like SRILM's ngram -prune.

    MODEL is as for `eval`, so it may be any tool's ARPA file, and may have any features. Its text
    is not needed, but if you have that, `train --max-ngrams` gives a better model.
    """
    memory = cast(int | None, runtime_options.memory)
    with advising_for_refit(model, OpenOptions(encoding, memory)):
        teacher = language_model(open_source(model, text_options, encoding, memory))
    progress = Progress(shown=True)
    prune_model(teacher, output, options, runtime_options, progress)
    progress.note("Done")

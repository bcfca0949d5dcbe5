"""`train` and `prepare`."""

from typing import Annotated

from daskmaxent.cli.commands import OUTPUT, Inputs
from daskmaxent.corpus.source import Corpus
from daskmaxent.training.run import prepare_corpus, train_model
from daskmaxent.training.settings import Settings
from daskmaxent.util.option_spec import Option, OptionSpec
from daskmaxent.util.progress import Progress

_ModelOutput = Annotated[str, Option("The model's folder.", "MODEL", flags=OUTPUT)]
_CorpusOutput = Annotated[str, Option("The prepared corpus's folder.", "DIR", flags=OUTPUT)]


class _PrepareSettings(Settings):
    @classmethod
    def specs(cls) -> list[OptionSpec]:
        return [each for each in Settings.specs() if each.option and each.option.in_prepare]


def train(inputs: Inputs, output: _ModelOutput, settings: Settings) -> None:
    """INPUT is text or tables: files, folders, globs, s3:// URLs, or - for standard input."""
    progress = Progress(shown=True)
    train_model(Corpus(inputs, settings.reading, is_paths=True), output, settings, progress)
    progress.note("Done")


def prepare(inputs: Inputs, output: _CorpusOutput, settings: _PrepareSettings) -> None:
    progress = Progress(shown=True)
    prepare_corpus(Corpus(inputs, settings.reading, is_paths=True), output, settings, progress)
    progress.note("Done")

"""The command `prune`."""

from typing import Annotated, cast

from daskmaxent.cli.commands import OUTPUT_FLAGS, ModelPath
from daskmaxent.cli.score import open_source
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.loading import language_model
from daskmaxent.options import ArpaTextOptions, EncodingOption, PruneOptions, RuntimeOptions
from daskmaxent.training.distil.run import prune_model
from daskmaxent.training.inputs import advising_for_refit
from daskmaxent.util.option_spec import Option
from daskmaxent.util.progress import Progress

_OUTPUT = Option("The folder to write the model to.", "FOLDER", flags=OUTPUT_FLAGS)


def prune(
    model: ModelPath,
    output: Annotated[str, _OUTPUT],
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

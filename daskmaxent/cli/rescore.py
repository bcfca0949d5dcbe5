"""The `rescore` command."""

import math
import sys
from contextlib import nullcontext
from typing import Annotated, Any

from daskmaxent.cli.commands import OUTPUT, Argument, AsJson, ModelPath, print_json
from daskmaxent.cli.score import open_source, tell
from daskmaxent.errors import InputError
from daskmaxent.options import EncodingOption, ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.tasks.mixing import MixOptions, open_with_mix
from daskmaxent.tasks.rescore.rescorer import Weights
from daskmaxent.tasks.rescore.run import read_material, rescore_lists
from daskmaxent.util.option_spec import Option, not_negative
from daskmaxent.util.progress import Progress

_LM_WEIGHT = 10.0
_WINNERS = Option("Where to write the winners [standard output].", "FILE", flags=OUTPUT)
_WEIGHT = Option(f"Multiplies the model's natural-log score [{_LM_WEIGHT:g}].", "X", not_negative)


def rescore(
    model: ModelPath,
    nbest: Annotated[str, Argument("NBEST")],
    mixing: MixOptions,
    output: Annotated[str | None, _WINNERS] = None,
    lm_weight: Annotated[float | None, _WEIGHT] = None,
    word_penalty: Annotated[float | None, Option("Subtracted for each word [0].", "X")] = None,
    references: Annotated[str | None, Option("What was said: report word error.", "FILE")] = None,
    tune: Annotated[str | None, Option("Choose both weights on these lists.", "NBEST")] = None,
    tune_references: Annotated[str | None, Option("What was said in those.", "FILE")] = None,
    documents: Annotated[
        str | None, Option("Each utterance's document, as in Kaldi's segments or utt2spk.", "FILE")
    ] = None,
    as_json: AsJson = False,
    encoding: EncodingOption = None,
) -> None:
    """NBEST is a table with the columns doc, utterance, acoustic and text, a Moses N-best list,
    or a folder of Kaldi's text N-best archives.

    The score is acoustic + lm-weight * ln p(words) - word-penalty * words. Each winner is the
    history for the next utterance of its document.
    """
    if (tune is None) != (tune_references is None):
        raise InputError("--tune and --tune-references go together; give both")
    if tune is not None and (lm_weight, word_penalty) != (None, None):
        raise InputError("--tune chooses --lm-weight and --word-penalty; leave them out")
    if word_penalty is not None and not math.isfinite(word_penalty):
        raise InputError(f"--word-penalty is {word_penalty}; give a finite number")
    output = None if output == "-" else output
    progress = Progress(shown=True)
    source = open_source(model, encoding)
    reading = documents, encoding, source.stored.normalizer
    test = read_material(nbest, references, *reading)
    dev = None if tune is None else read_material(tune, tune_references, *reading)
    inputs = nbest, references, tune, tune_references, documents, *mixing.mix, mixing.mix_tune
    check_not_an_input(output or "-", [model, *inputs])
    lm, mix_figures = open_with_mix(
        source, mixing, ReadOptions(encoding=encoding), "predict", ThreadRuntime(), tell
    )
    weights = Weights(_LM_WEIGHT if lm_weight is None else lm_weight, word_penalty or 0.0)
    # Opened first, so that a wrong path fails before the work.
    with nullcontext() if output is None else open_output(output) as file:
        outcome = rescore_lists(lm, mix_figures, test, dev, weights, progress.note)
        if file is not None:
            file.write(outcome.winners_text().encode())
    if as_json:
        print_json(outcome.figures | {"winners": outcome.winners})
    elif output is None:
        print(outcome.winners_text(), end="")
        print(_summary(outcome.figures), file=sys.stderr)
    else:
        print(_summary(outcome.figures))


def _summary(figures: dict[str, Any]) -> str:
    text = "{utterances:,} utterances, --lm-weight {lm_weight:g} --word-penalty {word_penalty:g}"
    if "dev_wer" in figures:
        text += " (word error {dev_wer:.2%} on the tuning lists)"
    if "wer" in figures:
        text += (
            "\nword error {wer:.2%} ({errors:,} of {reference_words:,} words); "
            "first hypotheses {first_wer:.2%}, oracle {oracle_wer:.2%}"
        )
    return text.format(**figures)

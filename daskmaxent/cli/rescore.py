"""The `rescore` command."""

import math
import sys
from contextlib import nullcontext
from typing import Annotated, Any

from daskmaxent.cli.commands import OUTPUT, Argument, AsJson, ModelPath
from daskmaxent.cli.mixing import Mixing
from daskmaxent.cli.score import open_scorer, print_json
from daskmaxent.declaring import Option
from daskmaxent.errors import InputError
from daskmaxent.options import Encoding, ReadOptions
from daskmaxent.progress import Progress

_LM_WEIGHT = 10.0


def rescore(
    model: ModelPath,
    nbest: Annotated[str, Argument("NBEST")],
    mixing: Mixing,
    output: Annotated[
        str | None,
        Option("Where to write the winners [standard output].", "FILE", flags=OUTPUT),
    ] = None,
    lm_weight: Annotated[
        float | None, Option(f"Multiplies the model's natural-log score [{_LM_WEIGHT:g}].", "X")
    ] = None,
    word_penalty: Annotated[float | None, Option("Subtracted for each word [0].", "X")] = None,
    references: Annotated[str | None, Option("What was said: report word error.", "FILE")] = None,
    tune: Annotated[str | None, Option("Choose both weights on these lists.", "NBEST")] = None,
    tune_references: Annotated[str | None, Option("What was said in those.", "FILE")] = None,
    documents: Annotated[
        str | None, Option("Each utterance's document, as in Kaldi's segments or utt2spk.", "FILE")
    ] = None,
    as_json: AsJson = False,
    encoding: Encoding = None,
) -> None:
    """Choose the best hypothesis of each N-best list.

    NBEST is a table with the columns doc, utterance, acoustic and text, a Moses N-best list, or a
    folder of Kaldi's text N-best archives.

    The score is acoustic + lm-weight * ln p(words) - word-penalty * words. Each winner is the
    history for the next utterance of its document.
    """
    _check_weights(lm_weight, word_penalty, tune, tune_references)
    from daskmaxent.rescoring.choosing import Weights
    from daskmaxent.rescoring.winners import Material, rescore_lists
    from daskmaxent.storage.outputs import open_output

    output = None if output == "-" else output
    progress, scorer = Progress(shown=True), open_scorer(model)
    reading = documents, encoding, scorer.stored.rules
    test = Material.read(nbest, references, *reading)
    dev = None if tune is None else Material.read(tune, tune_references, *reading)
    if output is not None:
        _check_output(
            output, nbest, references, tune, tune_references, documents, mixing.mix, mixing.mix_tune
        )
    mixed = mixing.open(scorer, ReadOptions(encoding=encoding), "predict")
    weights = Weights(_LM_WEIGHT if lm_weight is None else lm_weight, word_penalty or 0.0)
    # Opened first, so that a wrong path fails before the work.
    with nullcontext() if output is None else open_output(output) as file:
        outcome = rescore_lists(scorer, mixed, test, dev, weights, progress.note)
        if file is not None:
            file.write(outcome.winners_text().encode())
    if as_json:
        print_json(outcome.figures | {"winners": outcome.winners})
    elif output is None:
        print(outcome.winners_text(), end="")
        print(_summary(outcome.figures), file=sys.stderr)
    else:
        print(_summary(outcome.figures))


def _check_weights(
    lm_weight: float | None, word_penalty: float | None, tune: str | None, said: str | None
) -> None:
    if (tune is None) != (said is None):
        raise InputError("--tune and --tune-references go together; give both")
    if tune is not None and (lm_weight, word_penalty) != (None, None):
        raise InputError("--tune chooses --lm-weight and --word-penalty; leave them out")
    if lm_weight is not None and not 0 <= lm_weight < math.inf:
        raise InputError(f"--lm-weight is {lm_weight}; give a finite number, 0 or more")
    if word_penalty is not None and not math.isfinite(word_penalty):
        raise InputError(f"--word-penalty is {word_penalty}; give a finite number")


def _check_output(output: str, *inputs: str | None) -> None:
    from daskmaxent.storage.files import locate

    if locate(output) in (locate(path) for path in inputs if path):
        raise InputError(f"{output}: the winners would replace an input. Give -o another name.")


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

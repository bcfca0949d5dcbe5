"""The `rescore` command."""

import math
import sys
from contextlib import nullcontext
from typing import Annotated, Any

from daskmaxent.cli.commands import OUTPUT_FLAGS, Argument, AsJson, ModelPath, print_json
from daskmaxent.cli.score import open_source, print_note
from daskmaxent.errors import InputError
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.lm.loading import language_model
from daskmaxent.options import ArpaTextOptions, EncodingOption, ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.tasks.mixing import MixOptions, interpolate
from daskmaxent.tasks.rescore.rescorer import RescoreWeights
from daskmaxent.tasks.rescore.run import RescoreInput, rescore_lists
from daskmaxent.util.option_spec import Option, not_negative
from daskmaxent.util.progress import Progress

_DEFAULT_LM_WEIGHT = 10.0

_OUTPUT = Option("The file to write the winners to [standard output].", "FILE", flags=OUTPUT_FLAGS)
_LM_WEIGHT = Option(
    "The weight of the model's natural-log score. The default suits hidden Markov models; "
    f"end-to-end recognisers want less than 1 [{_DEFAULT_LM_WEIGHT:g}].",
    "X",
    not_negative,
)
_PENALTY = Option("Subtract this for each word. Below 0 it favours longer hypotheses [0].", "X")
_REFERENCES = Option(
    "Report the word error rate against these references: a file like Kaldi's `text`, or a table "
    "with the columns utterance and text.",
    "FILE",
)
_TUNE = Option(
    "Choose --lm-weight and --word-penalty for the fewest errors on these lists.", "NBEST"
)
_TUNE_REFERENCES = Option("The references for the lists of --tune.", "FILE")
_DOCUMENTS = Option("Group utterances into documents, by Kaldi's segments or utt2spk.", "FILE")


def rescore(
    model: ModelPath,
    nbest: Annotated[str, Argument("NBEST")],
    text_options: ArpaTextOptions,
    mix_options: MixOptions,
    output: Annotated[str | None, _OUTPUT] = None,
    lm_weight: Annotated[float | None, _LM_WEIGHT] = None,
    word_penalty: Annotated[float | None, _PENALTY] = None,
    references: Annotated[str | None, _REFERENCES] = None,
    tune: Annotated[str | None, _TUNE] = None,
    tune_references: Annotated[str | None, _TUNE_REFERENCES] = None,
    documents: Annotated[str | None, _DOCUMENTS] = None,
    as_json: AsJson = False,
    encoding: EncodingOption = None,
) -> None:
    """Choose the best hypothesis of each N-best list.

    MODEL is as for `eval`. NBEST is a table with the columns utterance, acoustic, text and perhaps
    doc; a Moses N-best list; or a folder of Kaldi's text N-best archives.

    The winners are written as a table, as plain lines or like Kaldi's `text`, to suit NBEST. The
    keys of --json are utterances, lm_weight, word_penalty, winners and, where they apply, wer,
    first_wer, oracle_wer, dev_wer, errors, reference_words and mix_weight.
    """
    if (tune is None) != (tune_references is None):
        raise InputError("--tune and --tune-references go together; give both")
    if tune is not None and (lm_weight, word_penalty) != (None, None):
        raise InputError("--tune chooses --lm-weight and --word-penalty; leave them out")
    if word_penalty is not None and not math.isfinite(word_penalty):
        raise InputError(f"--word-penalty is {word_penalty}; give a finite number")
    lm_weight = _DEFAULT_LM_WEIGHT if lm_weight is None else lm_weight
    weights = RescoreWeights(lm_weight, word_penalty or 0.0)
    output = None if output == "-" else output
    progress = Progress(shown=True)

    source = open_source(model, text_options, encoding)
    normalizer = source.stored.normalizer
    test = RescoreInput.read(nbest, references, documents, encoding, normalizer)
    dev = None
    if tune is not None:
        dev = RescoreInput.read(tune, tune_references, documents, encoding, normalizer)
    texts = [nbest, references, tune, tune_references, documents, mix_options.mix_tune]
    check_not_an_input(output or "-", [model, text_options.tokenizer, *mix_options.mix, *texts])
    lm: LanguageModel
    if mix_options.mix:
        read_options = ReadOptions(encoding=encoding)
        lm = interpolate(source, mix_options, read_options, "predict", ThreadRuntime(), print_note)
    else:
        lm = language_model(source)

    # The output is opened first, so that a wrong path fails before the work.
    with nullcontext() if output is None else open_output(output) as file:
        result = rescore_lists(lm, test, dev, weights, progress.note)
        if file is not None:
            file.write(result.format_winners().encode())
    if as_json:
        print_json(result.summary | {"winners": result.winners})
    elif output is None:
        print(result.format_winners(), end="")
        print(_format_summary(result.summary), file=sys.stderr)
    else:
        print(_format_summary(result.summary))


def _format_summary(summary: dict[str, Any]) -> str:
    text = "{utterances:,} utterances, --lm-weight {lm_weight:g} --word-penalty {word_penalty:g}"
    if "dev_wer" in summary:
        text += " (word error {dev_wer:.2%} on the tuning lists)"
    if "wer" in summary:
        text += (
            "\nword error {wer:.2%} ({errors:,} of {reference_words:,} words); "
            "first hypotheses {first_wer:.2%}, oracle {oracle_wer:.2%}"
        )
    return text.format(**summary)

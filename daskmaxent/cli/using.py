"""The commands that use a model: `eval`, `score`, `predict`, `export`, `info` and `report`."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from daskmaxent.cli import options as shared
from daskmaxent.cli.declaring import argument, flag, option
from daskmaxent.cli.mixing import MixFile, Mixing, MixTune, MixWeight
from daskmaxent.errors import InputError
from daskmaxent.progress import Progress
from daskmaxent.read_options import ReadOptions

if TYPE_CHECKING:
    from daskmaxent.model.evaluation import ScoredBlock
    from daskmaxent.model.scorer import Scorer

TopicMode = Annotated[
    str, option("Predict the topic from earlier words, or read it [predict].", "predict|given")
]


def open_scorer(model: str) -> "Scorer":
    from daskmaxent.compiled import SCORING, load_kernels
    from daskmaxent.model.scorer import Scorer
    from daskmaxent.model.stored import StoredModel

    stored = StoredModel.open(model)
    load_kernels(SCORING, Progress(shown=True).note)
    return Scorer(stored)


def print_json(value: Any) -> None:
    print(json.dumps(value, ensure_ascii=False))


def _scored(
    model: str, inputs: tuple[str, ...], options: ReadOptions, topic_mode: str, mixing: Mixing
) -> tuple[Iterator["ScoredBlock"], dict[str, float]]:
    """The scored text, and what was chosen for it."""
    from daskmaxent.corpus import Paths
    from daskmaxent.model.evaluation import score_blocks

    scorer = open_scorer(model)
    blocks = score_blocks(scorer, Paths(inputs), options, topic_mode)
    mix = mixing.open(scorer, options, topic_mode)
    return (mix.blocks(blocks), {"mix_weight": mix.weight}) if mix else (blocks, {})


def eval_(
    model: shared.ModelPath,
    inputs: shared.Inputs,
    topic_mode: TopicMode = "predict",
    mix: MixFile = None,
    mix_weight: MixWeight = None,
    mix_tune: MixTune = None,
    as_json: shared.Json = False,
    text_column: shared.TextColumn = None,
    doc_column: shared.DocColumn = None,
    topic_column: shared.TopicColumn = None,
    encoding: shared.Encoding = None,
    utterance_ids: shared.UtteranceIds = False,
    skip_bad_records: shared.SkipBadRecords = False,
) -> None:
    """Print the perplexity of text, counting </s> and leaving out unknown words."""
    from daskmaxent.model.evaluation import summarize

    options = ReadOptions(
        text_column, doc_column, topic_column, encoding, utterance_ids, skip_bad_records
    )
    blocks, chosen = _scored(model, inputs, options, topic_mode, Mixing(mix, mix_weight, mix_tune))
    result = summarize(blocks)
    if as_json:
        print_json(asdict(result) | chosen)
    else:
        print(f"{result.sentences:,} sentences, {result.words:,} words, {result.oovs:,} unknown")
        print(f"log10 probability {result.log10_prob:.2f}, perplexity {result.perplexity:.3f}")


def score(
    model: shared.ModelPath,
    inputs: shared.Inputs,
    per_word: Annotated[bool, flag("--per-word", "A line for each word and </s>.")] = False,
    topic_mode: TopicMode = "predict",
    mix: MixFile = None,
    mix_weight: MixWeight = None,
    mix_tune: MixTune = None,
    text_column: shared.TextColumn = None,
    doc_column: shared.DocColumn = None,
    topic_column: shared.TopicColumn = None,
    encoding: shared.Encoding = None,
    utterance_ids: shared.UtteranceIds = False,
    skip_bad_records: shared.SkipBadRecords = False,
) -> None:
    """Print each sentence's log10 probability, a tab and its words.

    An unknown word has the score of <unk>. With --per-word, a blank line ends each sentence.
    """
    from daskmaxent.model.listing import score_lines

    options = ReadOptions(
        text_column, doc_column, topic_column, encoding, utterance_ids, skip_bad_records
    )
    blocks, _ = _scored(model, inputs, options, topic_mode, Mixing(mix, mix_weight, mix_tune))
    for scored in blocks:
        sys.stdout.buffer.write(score_lines(scored, per_word))
        sys.stdout.buffer.flush()


def predict(
    model: shared.ModelPath,
    history: Annotated[str, argument("[HISTORY]")] = "",
    topic: Annotated[str | None, option("The topic [predicted].", "NAME")] = None,
    top: Annotated[int, option("How many words to list [10].", "K")] = 10,
    as_json: shared.Json = False,
) -> None:
    """Print the likeliest next words and their probabilities.

    HISTORY is the text so far; a line break in it ends a sentence.
    """
    if top < 1:
        raise InputError(f"--top is {top}; give 1 or more")
    from daskmaxent.model.listing import next_words

    words = next_words(open_scorer(model), history, topic, top)
    if as_json:
        print_json([{"word": word, "probability": probability} for word, probability in words])
    else:
        print("\n".join(f"{word}\t{probability:.6g}" for word, probability in words))


def export(
    model: shared.ModelPath,
    output: Annotated[str, option("Any name, or - for standard output.", "FILE", "--output", "-o")],
    topic: Annotated[str | None, option("For ARPA: the topic to export.", "NAME")] = None,
    unk: Annotated[str, option("How to spell the unknown word [<unk>].", "WORD")] = "<unk>",
    format: Annotated[str | None, option("[tsv for FILE.tsv, otherwise arpa]", "arpa|tsv")] = None,
) -> None:
    """Write the model as an ARPA back-off model or as a table of features."""
    from daskmaxent.export import export_model
    from daskmaxent.model.stored import StoredModel

    export_model(StoredModel.open(model), output, topic, unk, format)


def info(model: shared.ModelPath, as_json: shared.Json = False) -> None:
    """Check a model's files, and describe it and its training."""
    from daskmaxent.model.stored import StoredModel

    stored = StoredModel.open(model)
    stored.verify()
    about = stored.info()
    if as_json:
        print_json(about)
        return
    corpus, training = about["corpus"], about["training"]
    print(f"order {about['order']}, vocabulary of {about['vocabulary_size']:,}")
    if (about.get("coverage") or 1) < 1:
        print(f"the vocabulary covers {about['coverage']:.1%} of the training tokens")
    print("trained on " + ", ".join(f"{count:,} {name}" for name, count in corpus.items()))
    print(f"{training['solver']}, {training['iterations']} iterations, {training['stop_reason']}")
    for name in ("topics", "states", "trigger_windows"):
        if values := about[name]:
            shown = ", ".join(map(str, values[:8])) + (", ..." if len(values) > 8 else "")
            print(f"{len(values):,} {name.replace('_', ' ')}: {shown}")
    print(f"\n{'features':<14}{'count':>14}{'l1':>10}{'sigma2':>10}")
    for group, count in about["features"].items():
        l1, sigma2 = about["penalties"][group].values()
        print(f"{group:<14}{count:>14,}{l1:>10.3g}{sigma2 or float('inf'):>10.3g}")


def report(
    model: shared.ModelPath,
    output: Annotated[str, option("The page to write.", "FILE.html", "--output", "-o")],
) -> None:
    """Write one self-contained HTML page about the model and its training."""
    from daskmaxent.export.report import write_report
    from daskmaxent.model.stored import StoredModel

    write_report(StoredModel.open(model), output)

"""The commands that score: `eval`, `score` and `predict`."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from daskmaxent.cli.commands import Argument, AsJson, Inputs, ModelPath
from daskmaxent.cli.mixing import Mixing
from daskmaxent.declaring import Option
from daskmaxent.errors import InputError
from daskmaxent.options import ReadOptions
from daskmaxent.progress import Progress

if TYPE_CHECKING:
    from daskmaxent.model.evaluation import ScoredBlock
    from daskmaxent.model.scorer import Scorer

TopicMode = Annotated[
    str, Option("Predict the topic from earlier words, or read it [predict].", "predict|given")
]


def open_scorer(model: str) -> "Scorer":
    from daskmaxent.compiled import Use, load_kernels
    from daskmaxent.model.scorer import Scorer
    from daskmaxent.model.stored import StoredModel

    stored = StoredModel.open(model)
    load_kernels(Use.SCORING, Progress(shown=True).note)
    return Scorer(stored)


def print_json(value: Any) -> None:
    print(json.dumps(value, ensure_ascii=False))


def _scored(
    model: str, inputs: tuple[str, ...], options: ReadOptions, topic_mode: str, mixing: Mixing
) -> tuple[Iterator["ScoredBlock"], dict[str, float]]:
    """The scored text, and what was chosen for it."""
    from daskmaxent.corpus.source import Corpus
    from daskmaxent.model.evaluation import score_blocks

    scorer = open_scorer(model)
    blocks = score_blocks(scorer, Corpus(inputs, options, is_paths=True), topic_mode)
    mix = mixing.open(scorer, options, topic_mode)
    return (mix.blocks(blocks), {"mix_weight": mix.weight}) if mix else (blocks, {})


def eval_(
    model: ModelPath,
    inputs: Inputs,
    mixing: Mixing,
    reading: ReadOptions,
    topic_mode: TopicMode = "predict",
    as_json: AsJson = False,
) -> None:
    """Print the perplexity of text, counting </s> and leaving out unknown words."""
    from daskmaxent.model.evaluation import summarize

    blocks, chosen = _scored(model, inputs, reading, topic_mode, mixing)
    result = summarize(blocks)
    if as_json:
        print_json(asdict(result) | chosen)
    else:
        print(f"{result.sentences:,} sentences, {result.words:,} words, {result.oovs:,} unknown")
        print(f"log10 probability {result.log10_prob:.2f}, perplexity {result.perplexity:.3f}")


def score(
    model: ModelPath,
    inputs: Inputs,
    mixing: Mixing,
    reading: ReadOptions,
    per_word: Annotated[bool, Option("A line for each word and </s>.")] = False,
    topic_mode: TopicMode = "predict",
) -> None:
    """Print each sentence's log10 probability, a tab and its words.

    An unknown word has the score of <unk>. With --per-word, a blank line ends each sentence.
    """
    from daskmaxent.model.listing import score_lines

    blocks, _ = _scored(model, inputs, reading, topic_mode, mixing)
    for scored in blocks:
        sys.stdout.buffer.write(score_lines(scored, per_word))
        sys.stdout.buffer.flush()


def predict(
    model: ModelPath,
    history: Annotated[str, Argument("[HISTORY]")] = "",
    topic: Annotated[str | None, Option("The topic [predicted].", "NAME")] = None,
    top: Annotated[int, Option("How many words to list [10].", "K")] = 10,
    as_json: AsJson = False,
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

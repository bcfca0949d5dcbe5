"""The commands that score: `eval`, `score` and `predict`."""

import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

from daskmaxent.cli.commands import Argument, AsJson, Inputs, ModelPath, print_json
from daskmaxent.cli.mixing import Mixing
from daskmaxent.compiled import Use, load_kernels
from daskmaxent.corpus.source import Corpus
from daskmaxent.declaring import Option, whole_number
from daskmaxent.model.evaluation import ScoredBlock, score_blocks, summarize
from daskmaxent.model.listing import next_words, score_lines
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.options import ReadOptions
from daskmaxent.progress import Progress

TopicMode = Annotated[
    str, Option("Predict the topic from earlier words, or read it [predict].", "predict|given")
]


def open_scorer(model: str) -> Scorer:
    stored = StoredModel.open(model)
    load_kernels(Use.SCORING, Progress(shown=True).note)
    return Scorer(stored)


def _scored(
    model: str, inputs: tuple[str, ...], options: ReadOptions, topic_mode: str, mixing: Mixing
) -> tuple[Iterator[ScoredBlock], dict[str, float]]:
    """The scored text, and what was chosen for it."""
    scorer = open_scorer(model)
    blocks = score_blocks(scorer, Corpus(inputs, options, is_paths=True), topic_mode)
    mix = mixing.open(scorer, options, topic_mode)
    return (mix.blocks(blocks), {"mix_weight": mix.weight}) if mix else (blocks, {})


def evaluate(
    model: ModelPath,
    inputs: Inputs,
    mixing: Mixing,
    reading: ReadOptions,
    topic_mode: TopicMode = "predict",
    as_json: AsJson = False,
) -> None:
    """It counts </s> and leaves out unknown words."""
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
    """An unknown word has the score of <unk>. With --per-word, a blank line ends each sentence."""
    blocks, _ = _scored(model, inputs, reading, topic_mode, mixing)
    for scored in blocks:
        sys.stdout.buffer.write(score_lines(scored, per_word))
        sys.stdout.buffer.flush()


def predict(
    model: ModelPath,
    history: Annotated[str, Argument("[HISTORY]")] = "",
    topic: Annotated[str | None, Option("The topic [predicted].", "NAME")] = None,
    top: Annotated[int, Option("How many words to list [10].", "K", whole_number(1))] = 10,
    as_json: AsJson = False,
) -> None:
    """HISTORY is the text so far; a line break in it ends a sentence."""
    words = next_words(open_scorer(model), history, topic, top)
    if as_json:
        print_json([{"word": word, "probability": probability} for word, probability in words])
    else:
        print("\n".join(f"{word}\t{probability:.6g}" for word, probability in words))

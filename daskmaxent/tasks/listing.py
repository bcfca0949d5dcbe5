"""What `score` and `predict` list."""

from collections import Counter
from itertools import compress

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.lm.compiled_model import CompiledModel, with_end
from daskmaxent.lm.interface import Scores
from daskmaxent.storage.arrow import (
    EMPTY,
    SPACE,
    format_floats,
    from_numpy,
    from_strings,
    joined_runs,
    strings_to_bytes,
    take_strings,
    tsv_lines,
)
from daskmaxent.tasks.unknown_words import UnknownWords
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN
from daskmaxent.util.array_types import Floats, Ints

_DECIMALS = 8


def sentence_texts(block: TokenBlock) -> pa.Array:
    words = take_strings(block.words.cast(pa.large_string()), block.tokens)
    return joined_runs(words, block.lengths, SPACE)


def sentence_totals(log10: Floats, lengths: Ints) -> Floats:
    """The sum over each sentence's words and its `</s>`."""
    return np.add.reduceat(log10, np.cumsum(lengths + 1) - lengths - 1)


def score_lines(per_word: bool, _: TextBlock, block: TokenBlock, scores: Scores) -> bytes:
    """A score, a tab and the text, for each sentence or token in the order of the input."""
    if not len(block.lengths):
        return b""
    if per_word:
        end = from_strings([MARKERS[END]])
        words = pa.concat_arrays([block.words.cast(pa.large_string()), end])
        tokens = np.insert(block.tokens, np.cumsum(block.lengths), len(block.words))
        each = tsv_lines(format_floats(scores.log10.round(_DECIMALS)), take_strings(words, tokens))
        lines = tsv_lines(joined_runs(each, block.lengths + 1, EMPTY))
    else:
        totals = sentence_totals(scores.log10, block.lengths)
        lines = tsv_lines(format_floats(totals.round(_DECIMALS)), sentence_texts(block))
    if block.input_order is not None:
        lines = lines.take(from_numpy(np.argsort(block.input_order)))
    return strings_to_bytes(lines)[0]


def next_words(
    model: CompiledModel, history: str, topic: str | None, top: int
) -> list[tuple[str, float]]:
    """The likeliest words after the start of a document, and their probabilities."""
    state = model.start(topic)
    written = model.normalizer.words(history)
    unknown = Counter(compress(written, model.ids(written) == UNKNOWN))
    UnknownWords(len(written), unknown.total(), unknown).warn_if_most(model, "the history")
    *sentences, unfinished = map(model.split, history.split("\n"))
    words = [word for sentence in sentences if sentence for word in with_end(sentence)]
    _, state = model.score(model.encode(words + unfinished), state)
    log_probs = np.empty((1, len(model.every_word.words)))
    model.log_probs([state], model.every_word, log_probs)
    best = END + np.argsort(-log_probs[0, END:], kind="stable")[:top]
    best_words = take_strings(model.stored.vocabulary.written(), best).to_pylist()
    return list(zip(best_words, np.exp(log_probs[0, best]).tolist(), strict=True))

"""What `score` and `predict` list."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus import split_words
from daskmaxent.corpus.buffers import from_numpy, from_strings, joined_bytes
from daskmaxent.markers import END, MARKERS
from daskmaxent.model.evaluation import ScoredBlock
from daskmaxent.model.scorer import Scorer

_NOTHING, _SPACE, _TAB, _LINE_FEED = from_strings(["", " ", "\t", "\n"])


def _joined(items: pa.Array, lengths: np.ndarray, separator: pa.Scalar) -> pa.Array:
    offsets = from_numpy(np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64))
    return pc.binary_join(pa.LargeListArray.from_arrays(offsets, items), separator)


def _lines(log10: np.ndarray, text: pa.Array) -> pa.Array:
    numbers = from_numpy(log10.round(8)).cast(pa.large_string())
    return pc.binary_join_element_wise(numbers, _TAB, text, _LINE_FEED, _NOTHING)


def score_lines(scored: ScoredBlock, per_word: bool) -> bytes:
    """A score, a tab and the text, for each sentence or token in the order of the input."""
    block = scored.block
    words = pa.concat_arrays([block.words.cast(pa.large_string()), from_strings([MARKERS[END]])])
    if per_word:
        tokens = np.insert(block.tokens, np.cumsum(block.lengths), len(block.words))
        each = _lines(scored.log10, words.take(from_numpy(tokens)))
        sentences = _joined(each, block.lengths + 1, _NOTHING)
        lines = pc.binary_join_element_wise(sentences, _LINE_FEED, _NOTHING)
    else:
        totals = np.add.reduceat(scored.log10, np.cumsum(block.lengths + 1) - block.lengths - 1)
        lines = _lines(totals, _joined(words.take(from_numpy(block.tokens)), block.lengths, _SPACE))
    if block.input_order is not None:
        lines = lines.take(from_numpy(np.argsort(block.input_order)))
    return joined_bytes(lines)[0]


def next_words(
    scorer: Scorer, history: str, topic: str | None, top: int
) -> list[tuple[str, float]]:
    """The likeliest words after the start of a document, and their probabilities."""
    stored = scorer.stored
    state = scorer.start(-1 if topic is None else stored.topic_id(topic))
    *sentences, unfinished = (split_words(line, stored.lowercase) for line in history.split("\n"))
    for sentence in filter(None, sentences):
        _, state = scorer.sentence(state, sentence)
    _, state = scorer.words(state, unfinished)
    probabilities = scorer.distribution(state)
    best = END + np.argsort(-probabilities[END:], kind="stable")[:top]
    words = stored.vocabulary.take(from_numpy(best)).to_pylist()
    return list(zip(words, probabilities[best].tolist(), strict=True))

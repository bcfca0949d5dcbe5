"""What `score` and `predict` list."""

from collections import Counter
from itertools import compress

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Floats, Ints
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.model.evaluation import ScoredBlock
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.unknown_words import UnknownWords
from daskmaxent.storage.buffers import from_numpy, from_strings, strings_to_bytes
from daskmaxent.storage.lines import (
    EMPTY,
    SPACE,
    format_floats,
    joined_runs,
    take_strings,
    tsv_lines,
)
from daskmaxent.symbols.alphabet import END, MARKERS, UNKNOWN
from daskmaxent.symbols.tokenizer import TokenBlock

_DECIMALS = 8


def sentence_texts(block: TokenBlock) -> pa.Array:
    words = take_strings(block.words.cast(pa.large_string()), block.tokens)
    return joined_runs(words, block.lengths, SPACE)


def sentence_totals(log10: Floats, lengths: Ints) -> Floats:
    """The sum over each sentence's words and its `</s>`."""
    return np.add.reduceat(log10, np.cumsum(lengths + 1) - lengths - 1)


def score_lines(per_word: bool, _: TextBlock, scored: ScoredBlock) -> bytes:
    """A score, a tab and the text, for each sentence or token in the order of the input."""
    if not len((block := scored.block).lengths):
        return b""
    if per_word:
        end = from_strings([MARKERS[END]])
        words = pa.concat_arrays([block.words.cast(pa.large_string()), end])
        tokens = np.insert(block.tokens, np.cumsum(block.lengths), len(block.words))
        each = tsv_lines(format_floats(scored.log10.round(_DECIMALS)), take_strings(words, tokens))
        lines = tsv_lines(joined_runs(each, block.lengths + 1, EMPTY))
    else:
        totals = sentence_totals(scored.log10, block.lengths)
        lines = tsv_lines(format_floats(totals.round(_DECIMALS)), sentence_texts(block))
    if block.input_order is not None:
        lines = lines.take(from_numpy(np.argsort(block.input_order)))
    return strings_to_bytes(lines)[0]


def next_words(
    scorer: Scorer, history: str, topic: str | None, top: int
) -> list[tuple[str, float]]:
    """The likeliest words after the start of a document, and their probabilities."""
    state = scorer.start(topic)
    *sentences, unfinished = (scorer.tokens_of(line) for line in history.split("\n"))
    written = scorer.stored.normalizer.words(history)
    unknown = Counter(compress(written, scorer.ids(written) == UNKNOWN))
    UnknownWords(len(written), unknown.total(), unknown).warn_if_most(scorer, "the history")
    for sentence in filter(None, sentences):
        _, state = scorer.sentence(state, sentence)
    _, state = scorer.words(state, unfinished)
    probabilities = scorer.distribution(state)
    best = END + np.argsort(-probabilities[END:], kind="stable")[:top]
    words = scorer.stored.alphabets.outcome.written().take(from_numpy(best)).to_pylist()
    return list(zip(words, probabilities[best].tolist(), strict=True))

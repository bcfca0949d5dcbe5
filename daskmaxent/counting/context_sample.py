"""Finding the contexts that may be too large for a task, from a sample of the histories.

A *candidate* is a context that could be split. Every word is one, with its true count. A longer
context is one if the sample has it often enough for its count to be estimated.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.count_files.rows import CountFiles
from daskmaxent.counting.stored_block import StoredBlock, read_tokens
from daskmaxent.objective.split_contexts import context_keys
from daskmaxent.objective.terms import Pairs, histories_of
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import balanced_slices
from daskmaxent.text.vocabulary import ABSENT, END, START, Vocabulary
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.hashing import mix

_MIN_HITS = 16
"""A context that the sample has less often is no candidate."""
_USUAL_STRIDE = 200
"""One row in so many is sampled, within the limits below and the memory."""
_MIN_ROWS, _MAX_ROWS = 50_000, 4_000_000
_BYTES_PER_SAMPLED_WORD = 40
_ROWS_AT_ONCE = 1 << 16


class HistorySample(NamedTuple):
    histories: IntRows
    """Each column is a history, with its last word first."""
    tokens_per_row: float


class Candidates(NamedTuple):
    """Each comes after its parent."""

    parent: Ints
    """The candidate that is this one without its oldest word, or `ABSENT` for a word."""
    word: Ints
    length: Ints
    tokens: Floats
    """How many tokens follow it."""
    unlisted_tokens: float = 0.0
    """About the most that follow a longer context which is no candidate."""

    @classmethod
    def of_words(cls, tokens_after: Floats) -> "Candidates":
        words = np.arange(len(tokens_after), dtype=np.int32)
        return cls(np.full_like(words, ABSENT), words, np.ones_like(words), tokens_after)

    def joined(self, longer: Sequence["Candidates"], unlisted_tokens: float) -> "Candidates":
        parent, word, length, tokens, _ = zip(self, *longer, strict=True)
        arrays = map(np.concatenate, (parent, word, length, tokens))
        return Candidates._make([*arrays, unlisted_tokens])


def sample_stride(rows: float, order: int, runtime: Runtime) -> int:
    """Return how many rows each sampled one stands for."""
    fitting = runtime.task_bytes / (_BYTES_PER_SAMPLED_WORD * order)
    sampled = min(max(rows / _USUAL_STRIDE, _MIN_ROWS), _MAX_ROWS, fitting)
    return max(round(rows / sampled), 1)


def sampled_places(first: int, count: int, stride: int) -> Longs:
    """Choose one row in each stride, and return those among `count` rows, counted from `first`.

    The choice is a hash, so it follows no period of the text, and no boundary of a block.
    """
    strides = np.arange(first // stride, (first + count) // stride + 1, dtype=np.uint64)
    offsets = (mix(np.uint64(1), strides) >> np.uint64(20)) % np.uint64(stride)
    places = (strides * np.uint64(stride) + offsets).astype(np.int64) - first
    return places[(places >= 0) & (places < count)]


class TextSampler(NamedTuple):
    symbols: pa.Array
    order: int
    count_files: CountFiles | None
    stride: int

    def sample(self, blocks: list[StoredBlock], first_token: int) -> IntRows:
        parts = []
        for block, tokens in read_tokens(blocks, Vocabulary.of(self.symbols)):
            if self.count_files is None:
                places = sampled_places(first_token, len(tokens.words), self.stride)
                parts.append(self._histories_at(tokens.words, places))
                first_token += len(tokens.words)
                continue
            for rows in self.count_files.block_rows(block, tokens.words, _ROWS_AT_ONCE):
                places = sampled_places(first_token, len(rows["word"]), self.stride)
                parts.append(np.array([column[places] for column in histories_of(rows)]))
                first_token += len(rows["word"])
        return np.concatenate([np.empty((self.order - 1, 0), np.int32), *parts], axis=1)

    def _histories_at(self, words: Ints, places: Longs) -> IntRows:
        """`words` are whole sentences. A `</s>` in a history stands for the next sentence's `<s>`,
        and the first sentence finds one at the index -1."""
        histories = np.empty((self.order - 1, len(places)), np.int32)
        is_in_sentence = np.ones(len(places), np.bool_)
        for back, history in enumerate(histories, 1):
            older = words[np.maximum(places - back, -1)]
            history[:] = np.where(is_in_sentence, np.where(older == END, START, older), ABSENT)
            is_in_sentence &= older != END
        return histories


def sampling_tasks(blocks: list[StoredBlock], runtime: Runtime) -> Iterator[tuple[list, int]]:
    """Yield the arguments of `TextSampler.sample` for each task."""
    sizes = [block.hashing_bytes for block in blocks]
    first_tokens = np.cumsum([0, *(block.words + block.sentences for block in blocks)]).tolist()
    for span in balanced_slices(sizes, runtime.task_bytes / 2, runtime.threads):
        yield blocks[span], first_tokens[span.start]


def add_longer_contexts(words: Candidates, samples: Sequence[HistorySample]) -> Candidates:
    """Lengthen the common contexts by one word at a time. The samples have the same columns."""
    histories = np.concatenate([sample.histories for sample in samples], axis=1)
    weights = np.concatenate([np.full(s.histories.shape[1], s.tokens_per_row) for s in samples])
    min_tokens = _MIN_HITS * max(sample.tokens_per_row for sample in samples)
    longer = []
    first = 0  # The number of the first candidate of the last length.
    last = words
    rows = np.flatnonzero(histories[0] != ABSENT)
    parents = histories[0, rows]
    for length, older in enumerate(histories[1:], 2):
        has_older = older[rows] != ABSENT
        rows, parents = rows[has_older], parents[has_older]
        keys, key_of_row = np.unique(context_keys(parents, older[rows]), return_inverse=True)
        tokens = np.bincount(key_of_row, weights[rows], len(keys))
        is_common = tokens >= min_tokens
        parent, word = Pairs.from_keys(keys[is_common])
        tokens = np.minimum(tokens[is_common], last.tokens[parent - first])
        first += len(last.word)
        last = Candidates(parent, word, np.full_like(word, length), tokens)
        longer.append(last)
        numbers = first - 1 + np.cumsum(is_common, dtype=np.int32)
        rows, parents = rows[is_common[key_of_row]], numbers[key_of_row[is_common[key_of_row]]]
    return words.joined(longer, min_tokens)

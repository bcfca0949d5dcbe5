"""Every feature and its weight, as a table. One partition is in memory at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Longs
from daskmaxent.markers import ABSENT
from daskmaxent.model.lines import numerals, phrases, spaced, spelled, tabbed_lines
from daskmaxent.model.stored import Ngrams, StoredModel
from daskmaxent.storage.buffers import from_strings

_ROWS_AT_ONCE = 1 << 18
_NGRAM, _TOPIC, _STATE, _TRIGGER = from_strings(["ngram", "topic", "state", "trigger"])


def tsv_text(stored: StoredModel, words: pa.Array) -> Iterator[bytes]:
    yield b"kind\tcontext\tword\tweight\n"
    for partition in stored.ngram_partitions():
        yield from _ngram_lines(partition, words)
    states = stored.automaton.states if stored.automaton else ()
    for kind, names, ((cause, word), weight) in (
        (_TOPIC, _labels(stored.topics), stored.topic_features),
        (_STATE, _labels(states), stored.state_features),
    ):
        for rows in _batches(np.arange(len(word))):
            context = spelled(names, cause[rows])
            yield tabbed_lines(kind, context, spelled(words, word[rows]), numerals(weight[rows]))
    yield from _trigger_lines(stored, words)


def _batches(rows: Longs) -> Iterator[Longs]:
    return (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))


def _labels(names: Sequence[str]) -> pa.Array:
    """A label may hold a tab or a line break, which would end its cell."""
    return from_strings([" ".join(name.split()) for name in names])


def _ngram_lines(partition: Ngrams, words: pa.Array) -> Iterator[bytes]:
    histories, word, weight = partition
    lengths = (histories != ABSENT).sum(axis=0)
    for length in range(len(histories) + 1):
        for rows in _batches(np.flatnonzero(lengths == length)):
            context = phrases(words, histories[:length, rows][::-1])
            yield tabbed_lines(_NGRAM, context, spelled(words, word[rows]), numerals(weight[rows]))


def _trigger_lines(stored: StoredModel, words: pa.Array) -> Iterator[bytes]:
    table = stored.triggers
    for rows in _batches(np.arange(len(table.word))):
        context = spelled(words, table.trigger[rows])
        if len(stored.trigger_windows) > 1:
            ends = np.stack([table.nearest[rows], table.farthest[rows]], axis=1)
            bands, band = np.unique(ends, axis=0, return_inverse=True)
            names = from_strings([f"{nearest}-{farthest}" for nearest, farthest in bands])
            context = spaced(context, spelled(names, band.ravel()))
        word = spelled(words, table.word[rows])
        yield tabbed_lines(_TRIGGER, context, word, numerals(table.weight[rows]))

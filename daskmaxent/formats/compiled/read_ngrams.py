"""A compiled model's n-grams as weights again, to single precision, a range of words at a time.

A weight is ln p(w | c) less what backing off from c would give.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.container import CompiledFile
from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    backoff_of,
    block_at,
    child,
    entry_at,
    layout_of,
    probability_at,
    root,
    word_at,
)
from daskmaxent.formats.folder.partitions import Partition
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

_PARTITION_NGRAMS, _CONTEXTS_AT_ONCE = 1 << 20, 1 << 14
NGRAM_BYTES = 40
"""While a partition is listed."""


@kernel(KernelUse(0))
def _list(
    file: Longs, addresses: Longs, are_children: bool, found: IntRows, following: Longs
) -> int:
    """Fill `found`, as far as it goes, with the place of a context and a word of its table; and
    `following` with each child's address, or the bits of a float's value. Returns their number."""
    layout, count = layout_of(file), 0
    for place in range(len(addresses)):
        block, word = block_at(file, layout, addresses[place]), ABSENT
        table = block.children if are_children else block.features
        for slot in range(table.slots):
            entry = entry_at(layout, table, slot)
            before, word = word, word_at(file, layout, entry)
            if word != before and count < len(found):
                found[count, 0], found[count, 1] = place, word
                value = np.float64(probability_at(file, layout, entry, 1)).view(np.int64)
                following[count] = child(file, layout, block, word) if are_children else value
            count += word != before
    return count


@kernel(KernelUse(0))
def _roots(file: Longs, words: Ints, addresses: Longs) -> None:
    for place in range(len(addresses)):
        addresses[place] = root(file, layout_of(file), words[place])


@kernel(KernelUse(0))
def _backoffs(file: Longs, addresses: Longs, length: int, log10: Floats) -> None:
    layout = layout_of(file)
    for place in range(len(addresses)):
        log10[place] = backoff_of(file, layout, block_at(file, layout, addresses[place]), length)


@kernel(KernelUse(0))
def _find_backoffs(file: Longs, contexts: IntRows, log10: Floats) -> None:
    layout = layout_of(file)
    for place in range(len(log10)):
        address = root(file, layout, contexts[0, place])
        length = 1
        while address != NOWHERE and length < len(contexts) and contexts[length, place] != ABSENT:
            address = child(file, layout, block_at(file, layout, address), contexts[length, place])
            length += 1
        if address != NOWHERE:
            log10[place] = backoff_of(file, layout, block_at(file, layout, address), length)


def backoffs(file: Longs, contexts: IntRows) -> Floats:
    """Of contexts as [words back, context]. One that the file lacks has 0."""
    log10 = np.zeros(contexts.shape[1])
    _find_backoffs(file, np.ascontiguousarray(contexts), log10)
    return log10


def entries(file: Longs, addresses: Longs, are_children: bool) -> tuple[Ints, Ints, Longs]:
    """Sorted by context and word."""
    count = _list(file, addresses, are_children, np.empty((0, 2), np.int32), addresses[:0])
    found, following = np.empty((count, 2), np.int32), np.empty(count, np.int64)
    _list(file, addresses, are_children, found, following)
    order = np.lexsort(found.T[::-1])
    return found[order, 0], found[order, 1], following[order]


def _rows(histories: IntRows, words: Ints, log10: Floats) -> Columns:
    names = history_columns(len(histories) + 1)
    return dict(zip(names, histories, strict=True)) | {
        "word": words,
        "weight": math.log(10) * log10,
    }


def _unigrams(compiled: CompiledFile, _: list[str] | None = None) -> Iterator[Columns]:
    words = np.arange(START + 1, compiled.layout.words, dtype=np.int32)
    histories = np.full((compiled.layout.order - 1, len(words)), ABSENT, np.int32)
    yield _rows(histories, words, lookup.scores(compiled.cells, words, histories)[0])


def listed_after(compiled: CompiledFile, last: Ints) -> Iterator[tuple[IntRows, Ints, int, Floats]]:
    """The n-grams whose histories end in these words, shortest first and some at a time: their
    histories, their words, the histories' length, and the back-off of each one's history."""
    file, order = compiled.cells, compiled.layout.order
    _roots(file, last, addresses := np.empty(len(last), np.int64))
    contexts = np.full((order - 1, np.count_nonzero(addresses)), ABSENT, np.int32)
    contexts[:1], addresses = last[addresses != NOWHERE], addresses[addresses != NOWHERE]
    for length in range(1, order):
        for start in range(0, len(addresses), _CONTEXTS_AT_ONCE):
            some = addresses[start : start + _CONTEXTS_AT_ONCE]
            _backoffs(file, some, length, backoff := np.empty(len(some)))
            owners, words, _following = entries(file, some, are_children=False)
            if len(words):
                yield contexts.take(start + owners, axis=1), words, length, backoff[owners]
        owners, words, addresses = entries(file, addresses, are_children=True)
        contexts = contexts.take(owners, axis=1)
        contexts[length : length + 1] = words


def _batches(
    compiled: CompiledFile, first: int, end: int, _: list[str] | None = None
) -> Iterator[Columns]:
    """Of the histories that end in these words."""
    file, last = compiled.cells, np.arange(first, end, dtype=np.int32)
    for histories, words, length, backoff in listed_after(compiled, last):
        shorter = histories.copy()
        shorter[length - 1] = ABSENT
        own, inherited = (lookup.scores(file, words, each)[0] for each in (histories, shorter))
        yield _rows(histories, words, own - inherited - backoff)


def unpacked_partitions(compiled: CompiledFile, counts: Floats, ngrams: int) -> list[Partition]:
    """As `stored_partitions`. `counts` are the words', which tell about how many n-grams follow."""
    compiled.verify()
    ends = np.append(0, np.cumsum(counts))
    ends *= ngrams / ends[-1]
    cuts = np.unique([*np.searchsorted(ends, np.arange(0, ngrams, _PARTITION_NGRAMS)), len(counts)])
    own = (
        Partition(partial(_batches, compiled, a, b), int(NGRAM_BYTES * (ends[b] - ends[a])))
        for a, b in pairwise(cuts.tolist())
    )
    return [Partition(partial(_unigrams, compiled), 0), *own]

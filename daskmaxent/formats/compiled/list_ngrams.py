"""Listing a compiled model's n-grams, and turning them into weights again to single precision.

weight(c, w) = ln p(w | c) - ln (back-off(c) · p(w | c without its oldest word))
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
    child_address,
    entry_at,
    layout_of,
    probability_at,
    root_address,
    word_at,
)
from daskmaxent.formats.folder.partitions import Partition
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

BYTES_PER_LISTED_NGRAM = 40
_NGRAMS_PER_PARTITION = 1 << 20
_CONTEXTS_AT_ONCE = 1 << 14


@kernel(KernelUse.ON_DEMAND)
def _list_entries(
    file: Longs, addresses: Longs, are_children: bool, pairs: IntRows, payloads: Longs
) -> int:
    """Return the number of entries, and fill the last two arrays as far as they go."""
    layout = layout_of(file)
    count = 0
    for context in range(len(addresses)):
        block = block_at(file, layout, addresses[context])
        table = block.children if are_children else block.features
        previous_word = ABSENT
        for slot in range(table.slots):
            entry = entry_at(layout, table, slot)
            word = word_at(file, layout, entry)
            is_new = word != previous_word  # A spare slot repeats its neighbour.
            if is_new and count < len(pairs):
                pairs[count, 0], pairs[count, 1] = context, word
                value = np.float64(probability_at(file, layout, entry, 1)).view(np.int64)
                payloads[count] = (
                    child_address(file, layout, block, word) if are_children else value
                )
            count += is_new
            previous_word = word
    return count


def list_entries(file: Longs, addresses: Longs, are_children: bool) -> tuple[Ints, Ints, Longs]:
    """List the blocks' children or features, sorted by block and word.

    Return each one's index in `addresses`, its word, and its address or the bits of its value.
    """
    count = _list_entries(file, addresses, are_children, np.empty((0, 2), np.int32), addresses[:0])
    pairs = np.empty((count, 2), np.int32)
    payloads = np.empty(count, np.int64)
    _list_entries(file, addresses, are_children, pairs, payloads)
    order = np.lexsort(pairs.T[::-1])
    return pairs[order, 0], pairs[order, 1], payloads[order]


@kernel(KernelUse.ON_DEMAND)
def _find_roots(file: Longs, words: Ints, addresses: Longs) -> None:
    for at in range(len(addresses)):
        addresses[at] = root_address(file, layout_of(file), words[at])


@kernel(KernelUse.ON_DEMAND)
def _read_backoffs(file: Longs, addresses: Longs, length: int, log10: Floats) -> None:
    layout = layout_of(file)
    for at in range(len(addresses)):
        log10[at] = backoff_of(file, layout, block_at(file, layout, addresses[at]), length)


@kernel(KernelUse.ON_DEMAND)
def _find_backoffs(file: Longs, contexts: IntRows, log10: Floats) -> None:
    layout = layout_of(file)
    for at in range(len(log10)):
        address = root_address(file, layout, contexts[0, at])
        length = 1
        while address != NOWHERE and length < len(contexts) and contexts[length, at] != ABSENT:
            block = block_at(file, layout, address)
            address = child_address(file, layout, block, contexts[length, at])
            length += 1
        if address != NOWHERE:
            log10[at] = backoff_of(file, layout, block_at(file, layout, address), length)


def lookup_backoffs(file: Longs, contexts: IntRows) -> Floats:
    """Return each context's back-off, or 0 if it is absent. `contexts` is [words back, context]."""
    log10 = np.zeros(contexts.shape[1])
    _find_backoffs(file, np.ascontiguousarray(contexts), log10)
    return log10


def list_ngrams_after(
    compiled: CompiledFile, last_words: Ints
) -> Iterator[tuple[IntRows, Ints, int, Floats]]:
    """Yield the n-grams whose histories end in these words, in batches and shortest first.

    A batch has their histories, their words, the histories' length and each history's back-off.
    """
    file = compiled.cells
    order = compiled.layout.order
    addresses = np.empty(len(last_words), np.int64)
    _find_roots(file, last_words, addresses)
    contexts = np.full((order - 1, np.count_nonzero(addresses)), ABSENT, np.int32)
    contexts[:1] = last_words[addresses != NOWHERE]
    addresses = addresses[addresses != NOWHERE]
    for length in range(1, order):
        for start in range(0, len(addresses), _CONTEXTS_AT_ONCE):
            batch = addresses[start : start + _CONTEXTS_AT_ONCE]
            backoff = np.empty(len(batch))
            _read_backoffs(file, batch, length, backoff)
            owners, words, _ = list_entries(file, batch, are_children=False)
            if len(words):
                yield contexts.take(start + owners, axis=1), words, length, backoff[owners]
        owners, words, addresses = list_entries(file, addresses, are_children=True)
        contexts = contexts.take(owners, axis=1)
        contexts[length : length + 1] = words


def _weight_rows(histories: IntRows, words: Ints, log10: Floats) -> Columns:
    names = history_columns(len(histories) + 1)
    return dict(zip(names, histories, strict=True), word=words, weight=math.log(10) * log10)


def _unigram_batches(compiled: CompiledFile, _columns: object = None) -> Iterator[Columns]:
    words = np.arange(START + 1, compiled.layout.words, dtype=np.int32)
    histories = np.full((compiled.layout.order - 1, len(words)), ABSENT, np.int32)
    yield _weight_rows(histories, words, lookup.score_ngrams(compiled.cells, words, histories)[0])


def _ngram_batches(
    compiled: CompiledFile, first_word: int, end_word: int, _columns: object = None
) -> Iterator[Columns]:
    last_words = np.arange(first_word, end_word, dtype=np.int32)
    for histories, words, length, backoff in list_ngrams_after(compiled, last_words):
        suffixes = histories.copy()
        suffixes[length - 1] = ABSENT
        log10 = lookup.score_ngrams(compiled.cells, words, histories)[0]
        suffix_log10 = lookup.score_ngrams(compiled.cells, words, suffixes)[0]
        yield _weight_rows(histories, words, log10 - suffix_log10 - backoff)


def unpacked_partitions(
    compiled: CompiledFile, word_frequencies: Floats, ngram_count: int
) -> list[Partition]:
    """Return partitions like a folder's: the unigrams, and then ranges of histories' last words.

    A word's frequency tells roughly how many n-grams follow it.
    """
    compiled.verify()
    ngrams_before = np.append(0, np.cumsum(word_frequencies))
    ngrams_before *= ngram_count / ngrams_before[-1]
    first_words = np.searchsorted(ngrams_before, np.arange(0, ngram_count, _NGRAMS_PER_PARTITION))
    bounds = np.unique([*first_words, len(word_frequencies)])
    partitions = [Partition(partial(_unigram_batches, compiled), 0)]
    for first, end in pairwise(bounds.tolist()):
        held_bytes = int(BYTES_PER_LISTED_NGRAM * (ngrams_before[end] - ngrams_before[first]))
        partitions.append(Partition(partial(_ngram_batches, compiled, first, end), held_bytes))
    return partitions

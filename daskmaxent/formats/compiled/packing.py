"""Packing contexts into the blocks that `layout` reads.

A context follows the contexts below it, so a rare one lies with them in a cache line or two, and
the distances to its children need only the bits of its subtree's size. Contexts form a trie from
the last word backwards. An address counts bits from the start of the file, the low bit of a byte
first. A block has these fields:

    field                                                               bits
    a code for the width of the two slot counts: 1, 4, 12 or 28         2
    the width of a distance                                             6
    the slots of the feature table, then of the child table             that width each
    the back-off                                                        value bits
    features: the predicted word's key, and its probability             key + value bits, a slot
    children: the older word's key, and the distance back to its block  key + distance bits, a slot

A value is a float if it has 32 bits, and otherwise a place in a codebook. A key is the word's
number times the multiplier, modulo 2^(key bits), so keys spread evenly. A table is sorted by key,
and a search starts at key · slots / 2^(key bits). Spare slots, which keep entries near that place,
repeat a neighbour.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    COUNT_WIDTHS,
    HEAD_BITS,
    MAX_QUANTIZED_BITS,
    TrieLayout,
    TrieTable,
    key_of,
    low_bits,
)
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MAX_SMALL_TABLE = 8  # A table with no more entries than this has no spare slots.
_MAX_BITS_PER_ENTRY = 256


class TableEntries(NamedTuple):
    """One table for each context. Context c has the entries from `starts[c]` to `starts[c + 1]`."""

    starts: Longs
    word: Ints
    payload: Longs
    is_searched: bool = True  # A table that is only read whole gets no spare slots.


class ContextsToPack(NamedTuple):
    """A forest of contexts: first those that have no parent here, and each before its children."""

    backoff: Longs
    features: TableEntries
    children: TableEntries
    """Entry c is context c, with its oldest word and its address. Entries beyond `len(backoff)` are
    blocks that were written earlier, so their addresses are known, and negative."""


def pack(contexts: ContextsToPack, layout: TrieLayout) -> Longs:
    """Return the blocks' cells, and fill in the contexts' addresses, counted from the first."""
    addresses = contexts.children.payload
    count = len(contexts.backoff)
    distance_bound = 0
    if len(addresses) > count:  # A distance may span all these blocks, to the earliest child.
        entry_count = len(addresses) + len(contexts.features.word)
        distance_bound = _MAX_BITS_PER_ENTRY * entry_count - int(addresses[count:].min())
    subtree_bits = np.zeros_like(addresses)
    distance_bits = np.empty(count, np.int64)
    end = _assign_addresses(contexts, layout, distance_bound, subtree_bits, distance_bits)
    cells = np.zeros(end // 64 + 2, np.int64)
    tables = contexts.features, contexts.children
    longest_table = max(np.diff(entries.starts).max(initial=0) for entries in tables)
    _write_blocks(contexts, layout, distance_bits, np.empty(2 * longest_table + 1, np.int64), cells)
    return cells


@jit_helper
def _slot_count(layout: TrieLayout, entries: TableEntries, context: int) -> int:
    count = entries.starts[context + 1] - entries.starts[context]
    # Spare slots buy speed with size, and a quantised file is meant to be small.
    spare = count >> (2 if layout.value_bits <= MAX_QUANTIZED_BITS else 1)
    return count if count <= _MAX_SMALL_TABLE or not entries.is_searched else count + spare


@jit_helper
def _count_width(feature_slots: int, child_slots: int) -> tuple[int, int]:
    """Return the index and the value of the first of `COUNT_WIDTHS` that holds both counts."""
    choice = 0
    while max(feature_slots, child_slots) >> (COUNT_WIDTHS >> 8 * choice & 255):
        choice += 1
    return choice, COUNT_WIDTHS >> 8 * choice & 255


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _assign_addresses(
    contexts: ContextsToPack,
    layout: TrieLayout,
    distance_bound: int,
    subtree_bits: Longs,
    distance_bits: Longs,
) -> int:
    """Return the end of the last block. Every block gets the bits to span `distance_bound`."""
    child_starts = contexts.children.starts
    addresses = contexts.children.payload
    count = len(contexts.backoff)
    # From the leaves up, find each subtree's size, and its own block's offset within it.
    for context in range(count - 1, -1, -1):
        bits_below = 0
        for child in range(child_starts[context], child_starts[context + 1]):
            bits_below += subtree_bits[child]
        bits = 0
        while max(bits_below, distance_bound) >> bits:
            bits += 1
        feature_slots = _slot_count(layout, contexts.features, context)
        child_slots = _slot_count(layout, contexts.children, context)
        size = HEAD_BITS + 2 * _count_width(feature_slots, child_slots)[1] + layout.value_bits
        size += feature_slots * (layout.key_bits + layout.value_bits)
        subtree_bits[context] = bits_below + size + child_slots * (layout.key_bits + bits)
        addresses[context] = bits_below
        distance_bits[context] = bits
    # From the roots down, add where each subtree starts.
    end = 0
    for context in range(count):
        if context < child_starts[0]:
            addresses[context] += end
            end += subtree_bits[context]
        start = addresses[context]
        last_child = min(child_starts[context + 1], count) - 1
        for child in range(last_child, child_starts[context] - 1, -1):
            start -= subtree_bits[child]
            addresses[child] += start
    return end


@jit_helper
def _put_bits(cells: Longs, address: int, bits: int) -> None:
    cell, shift = np.uint64(address >> 6), np.uint64(address & 63)
    one = np.uint64(1)
    cells[cell] |= np.int64(np.uint64(bits) << shift)
    # This shifts twice, since one shift by 64 is undefined.
    cells[cell + one] |= np.int64(np.uint64(bits) >> one >> (np.uint64(63) - shift))


@jit_helper
def _sort_by_key(layout: TrieLayout, words: Ints, items: Longs, bucket_starts: Longs) -> None:
    """Fill `items` with each word's `key << 32 | index`, in order. Keys spread evenly, so a bucket
    for each word leaves little for the insertion sort to do."""
    count = len(words)
    if count <= _MAX_SMALL_TABLE:
        for index in range(count):
            items[index] = key_of(layout, words[index]) << 32 | index
    else:
        for bucket in range(count + 1):
            bucket_starts[bucket] = 0
        for index in range(count):
            bucket_starts[(key_of(layout, words[index]) * count >> layout.key_bits) + 1] += 1
        for bucket in range(count):
            bucket_starts[bucket + 1] += bucket_starts[bucket]
        for index in range(count):
            key = key_of(layout, words[index])
            bucket = key * count >> layout.key_bits
            items[bucket_starts[bucket]] = key << 32 | index
            bucket_starts[bucket] += 1
    for last in range(1, count):
        item = items[last]
        at = last
        while at and items[at - 1] > item:
            items[at] = items[at - 1]
            at -= 1
        items[at] = item


@jit_helper
def _put_table(
    cells: Longs,
    layout: TrieLayout,
    table: TrieTable,
    entries: TableEntries,
    context: int,
    buffer: Longs,
    origin: int,
) -> int:
    """Return the table's end. Unless `origin` is -1, payloads become distances back from it."""
    first, end = entries.starts[context], entries.starts[context + 1]
    words, payloads = entries.word[first:end], entries.payload[first:end]
    _sort_by_key(layout, words, buffer, buffer[len(words) :])
    at = table.start
    filled = 0
    for rank in range(len(words)):
        key = buffer[rank] >> 32
        payload = payloads[low_bits(buffer[rank], 32)]
        # An entry repeats up to its likely slot, but leaves a slot for each later entry.
        max_slot = table.slots - len(words) + rank
        slot = min(max(key * table.slots >> layout.key_bits, filled), max_slot)
        while filled <= (max_slot if rank == len(words) - 1 else slot):
            _put_bits(cells, at, key)
            _put_bits(cells, at + layout.key_bits, payload if origin < 0 else origin - payload)
            at += layout.key_bits + table.payload_bits
            filled += 1
    return at


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _write_blocks(
    contexts: ContextsToPack, layout: TrieLayout, distance_bits: Longs, buffer: Longs, cells: Longs
) -> None:
    for context in range(len(contexts.backoff)):
        address = contexts.children.payload[context]
        feature_slots = _slot_count(layout, contexts.features, context)
        child_slots = _slot_count(layout, contexts.children, context)
        choice, width = _count_width(feature_slots, child_slots)
        head = choice | distance_bits[context] << 2
        _put_bits(cells, address, head | (feature_slots | child_slots << width) << HEAD_BITS)
        backoff_at = address + HEAD_BITS + 2 * width
        _put_bits(cells, backoff_at, contexts.backoff[context])
        features = TrieTable(backoff_at + layout.value_bits, feature_slots, layout.value_bits)
        children_at = _put_table(cells, layout, features, contexts.features, context, buffer, -1)
        children = TrieTable(children_at, child_slots, distance_bits[context])
        _put_table(cells, layout, children, contexts.children, context, buffer, address)

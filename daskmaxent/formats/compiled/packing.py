"""Writing contexts as the blocks that `layout` reads.

A context follows the contexts below it, so a rare one lies with them in a cache line or two, and
its pointers need only the bits of its own subtree's size.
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

_FEW = 8
"""A table of no more entries has no spare slots."""
_MOST_ENTRY_BITS = 256


class Entries(NamedTuple):
    """Context c has those from `starts[c]` to `starts[c + 1]`."""

    starts: Longs
    word: Ints
    payload: Longs
    is_searched: bool = True
    """If not, spare slots would only be in the way."""


class BlockForest(NamedTuple):
    """Contexts, each before its children. Those before the first child have no parent here."""

    backoff: Longs
    features: Entries
    children: Entries
    """By context, with its oldest word and its address. Any beyond those that have a back-off are
    written already, so their addresses are known, and negative."""


@jit_helper
def _slots(layout: TrieLayout, entries: Entries, context: int) -> int:
    count = entries.starts[context + 1] - entries.starts[context]
    spare = count >> (2 if layout.value_bits <= MAX_QUANTIZED_BITS else 1)  # Size, or speed.
    return count if count <= _FEW or not entries.is_searched else count + spare


@jit_helper
def _count_width(features: int, children: int) -> tuple[int, int]:
    """Its place among `COUNT_WIDTHS`, and itself."""
    choice = 0
    while max(features, children) >> (COUNT_WIDTHS >> 8 * choice & 255):
        choice += 1
    return choice, COUNT_WIDTHS >> 8 * choice & 255


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _place(
    forest: BlockForest, layout: TrieLayout, reach: int, extent: Longs, pointer_bits: Longs
) -> int:
    """Find the addresses, and return the end. Pointers must span at least `reach`."""
    starts, address = forest.children.starts, forest.children.payload
    contexts = len(forest.backoff)
    for context in range(contexts - 1, -1, -1):
        below, bits = 0, 0
        for each in range(starts[context], starts[context + 1]):
            below += extent[each]
        while max(below, reach) >> bits:
            bits += 1
        features = _slots(layout, forest.features, context)
        children = _slots(layout, forest.children, context)
        size = HEAD_BITS + 2 * _count_width(features, children)[1] + layout.value_bits
        size += features * (layout.key_bits + layout.value_bits)
        extent[context] = below + size + children * (layout.key_bits + bits)
        address[context], pointer_bits[context] = below, bits
    end = 0
    for context in range(contexts):
        if context < starts[0]:
            address[context] += end
            end += extent[context]
        start = address[context]
        for each in range(min(starts[context + 1], contexts) - 1, starts[context] - 1, -1):
            start -= extent[each]
            address[each] += start
    return end


@jit_helper
def _put(cells: Longs, address: int, bits: int) -> None:
    cell, shift, one = np.uint64(address >> 6), np.uint64(address & 63), np.uint64(1)
    cells[cell] |= np.int64(np.uint64(bits) << shift)
    cells[cell + one] |= np.int64(np.uint64(bits) >> one >> (np.uint64(63) - shift))


@jit_helper
def _sort_by_key(layout: TrieLayout, words: Ints, order: Longs, tally: Longs) -> None:
    """Fill `order` with each word's key above its place. Keys spread evenly, so dealing them into
    as many heaps leaves little to do."""
    count = len(words)
    if count <= _FEW:
        for place in range(count):
            order[place] = key_of(layout, words[place]) << 32 | place
    else:
        for heap in range(count + 1):
            tally[heap] = 0
        for place in range(count):
            tally[(key_of(layout, words[place]) * count >> layout.key_bits) + 1] += 1
        for heap in range(count):
            tally[heap + 1] += tally[heap]
        for place in range(count):
            key = key_of(layout, words[place])
            order[tally[key * count >> layout.key_bits]] = key << 32 | place
            tally[key * count >> layout.key_bits] += 1
    for last in range(1, count):
        place, item = last, order[last]
        while place and order[place - 1] > item:
            order[place] = order[place - 1]
            place -= 1
        order[place] = item


@jit_helper
def _put_table(
    cells: Longs,
    layout: TrieLayout,
    table: TrieTable,
    entries: Entries,
    context: int,
    work: Longs,
    own: int,
) -> int:
    """Returns its end. If `own` is an address, payloads become distances back from it."""
    first, end = entries.starts[context], entries.starts[context + 1]
    words, payloads = entries.word[first:end], entries.payload[first:end]
    _sort_by_key(layout, words, work, work[len(words) :])
    at, filled = table.start, 0
    for rank in range(len(words)):
        key, payload = work[rank] >> 32, payloads[low_bits(work[rank], 32)]
        latest = table.slots - len(words) + rank
        slot = min(max(key * table.slots >> layout.key_bits, filled), latest)
        while filled <= (latest if rank == len(words) - 1 else slot):
            _put(cells, at, key)
            _put(cells, at + layout.key_bits, payload if own < 0 else own - payload)
            at, filled = at + layout.key_bits + table.payload_bits, filled + 1
    return at


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _write(
    forest: BlockForest, layout: TrieLayout, pointer_bits: Longs, work: Longs, cells: Longs
) -> None:
    for context in range(len(forest.backoff)):
        address, bits = forest.children.payload[context], pointer_bits[context]
        features = _slots(layout, forest.features, context)
        children = _slots(layout, forest.children, context)
        choice, width = _count_width(features, children)
        _put(cells, address, choice | bits << 2 | (features | children << width) << HEAD_BITS)
        backoff_at = address + HEAD_BITS + 2 * width
        _put(cells, backoff_at, forest.backoff[context])
        table = TrieTable(backoff_at + layout.value_bits, features, layout.value_bits)
        end = _put_table(cells, layout, table, forest.features, context, work, -1)
        table = TrieTable(end, children, bits)
        _put_table(cells, layout, table, forest.children, context, work, address)


def pack(forest: BlockForest, layout: TrieLayout) -> Longs:
    """The blocks' cells. It fills in the addresses, counted from the first of them."""
    address, contexts, reach = forest.children.payload, len(forest.backoff), 0
    if len(address) > contexts:
        entries = len(address) + len(forest.features.word)
        reach = _MOST_ENTRY_BITS * entries - int(address[contexts:].min())
    extent, pointer_bits = np.zeros_like(address), np.empty(contexts, np.int64)
    cells = np.zeros(_place(forest, layout, reach, extent, pointer_bits) // 64 + 2, np.int64)
    longest = max(np.diff(each.starts).max(initial=0) for each in forest[1:])
    _write(forest, layout, pointer_bits, np.empty(2 * longest + 1, np.int64), cells)
    return cells

"""How kernels read the compiled model, which they get as one array of 64-bit *cells*.

Each context is a *block* of bits, at an *address* counted in bits. It holds the context's back-off
and two tables: its features, and its children, the contexts that are one word longer. An *entry* of
a table is a *key* and a *payload*. The key is a word's id, scrambled so that keys spread evenly.
Tables are sorted by key, so a key tells roughly where its entry lies.

The file is not trusted. Its `TrieLayout` is checked when it is opened; all else is checked here, as
it is read. These functions also run uncompiled, for a process's first few scores.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.util.array_types import Longs
from daskmaxent.util.intrinsics import load_int64, prefetch
from daskmaxent.util.jit import jit_helper

NOWHERE = 0  # This is the address of an absent block or entry.
COUNT_WIDTHS = 0x1C0C0401
"""A block's first two bits choose one of these bytes: the bits of each table's number of slots."""
HEAD_BITS = 8
MAX_WORDS = 1 << 27
MAX_QUANTIZED_BITS = 16
TRAILER_CELLS = 14
_GOLDEN_FRACTION = 0.6180339887498949


class TrieLayout(NamedTuple):
    """The first cells of the trailer. The last three fields are offsets in cells."""

    order: int
    words: int
    key_bits: int
    multiplier: int  # key = id · multiplier, modulo 2^key_bits
    inverse: int  # id = key · inverse, modulo 2^key_bits
    value_bits: int  # Values of 32 or 64 bits are floats. Any others are indices into a codebook.
    word_table: int  # It follows the blocks, with each word's unigram score and context's address.
    word_hash: int
    codebooks: int  # Each length of context has one for probabilities, and then one for back-offs.

    @classmethod
    def of(cls, order: int, words: int, bits: int, blocks_end: int = 0) -> "TrieLayout":
        key_bits = words.bit_length()
        multiplier = int(_GOLDEN_FRACTION * (1 << key_bits)) | 1  # An odd number has an inverse.
        inverse = pow(multiplier, -1, 1 << key_bits)
        word_hash = blocks_end + 2 * words
        codebooks = word_hash + 4 * words
        return cls(
            order, words, key_bits, multiplier, inverse, bits, blocks_end, word_hash, codebooks
        )

    @property
    def end(self) -> int:
        """The cell after the codebooks. Beyond it, kernels read only the trailer."""
        codes = 1 << self.value_bits if self.value_bits <= MAX_QUANTIZED_BITS else 0
        return self.codebooks + 2 * (self.order - 1) * codes


class TrieTable(NamedTuple):
    start: int
    slots: int  # A spare slot repeats a neighbour.
    payload_bits: int


class TrieBlock(NamedTuple):
    address: int
    backoff_at: int
    features: TrieTable  # A payload is the feature's probability.
    children: TrieTable  # A payload is the distance back to the child's block.


@jit_helper
def layout_of(file: Longs) -> TrieLayout:
    at = file[len(file) - TRAILER_CELLS :]
    return TrieLayout(at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8])


@jit_helper
def low_bits(number: int, count: int) -> int:
    return number & ((1 << count) - 1)


@jit_helper
def bits_at(file: Longs, address: int) -> int:
    """Return the bits from this address on. Only the lowest 57 are valid."""
    return load_int64(file, address >> 3) >> (address & 7)


@jit_helper
def key_of(layout: TrieLayout, word: int) -> int:
    return low_bits(np.int64(word) * layout.multiplier, layout.key_bits)  # type: ignore[arg-type]


@jit_helper
def word_at(file: Longs, layout: TrieLayout, entry: int) -> int:
    key = low_bits(bits_at(file, entry), layout.key_bits)
    return min(low_bits(key * layout.inverse, layout.key_bits), layout.words - 1)


@jit_helper
def unigram(file: Longs, layout: TrieLayout, word: int) -> float:
    return np.int64(file[np.uint64(layout.word_table + 2 * word)]).view(np.float64)


@jit_helper
def root_address(file: Longs, layout: TrieLayout, word: int) -> int:
    """Return the address of the context that is this word alone."""
    if word < 0 or layout.order == 1:
        return NOWHERE
    address = file[np.uint64(layout.word_table + 2 * word + 1)]
    return address if 0 < address < 64 * layout.word_table else NOWHERE


@jit_helper
def block_at(file: Longs, layout: TrieLayout, address: int) -> TrieBlock:
    head = bits_at(file, address)
    width = COUNT_WIDTHS >> 8 * (head & 3) & 255
    distance_bits = head >> 2 & 63
    counts = bits_at(file, address + HEAD_BITS)
    feature_slots = low_bits(counts, width)
    child_slots = low_bits(counts >> width, width)
    backoff_at = address + HEAD_BITS + 2 * width
    features_at = backoff_at + layout.value_bits
    children_at = features_at + feature_slots * (layout.key_bits + layout.value_bits)
    if children_at + child_slots * (layout.key_bits + distance_bits) > 64 * layout.word_table:
        feature_slots = child_slots = 0  # The block is damaged.
    features = TrieTable(features_at, feature_slots, layout.value_bits)
    children = TrieTable(children_at, child_slots, distance_bits)
    return TrieBlock(address, backoff_at, features, children)


@jit_helper
def value_at(file: Longs, layout: TrieLayout, address: int, codebook: int) -> float:
    bits = bits_at(file, address)
    if layout.value_bits == 32:
        return np.float64(np.uint32(bits & 0xFFFFFFFF).view(np.float32))
    if layout.value_bits == 64:
        bits = bits & 0xFFFFFFFF | bits_at(file, address + 32) << 32
    else:
        code = (codebook << layout.value_bits) + low_bits(bits, layout.value_bits)
        bits = file[np.uint64(layout.codebooks + code)]
    return np.int64(bits).view(np.float64)


@jit_helper
def backoff_of(file: Longs, layout: TrieLayout, block: TrieBlock, length: int) -> float:
    """`length` is the number of words in the block's context."""
    return value_at(file, layout, block.backoff_at, 2 * length - 1)


@jit_helper
def probability_at(file: Longs, layout: TrieLayout, entry: int, length: int) -> float:
    return value_at(file, layout, entry + layout.key_bits, 2 * length - 2)


@jit_helper
def entry_at(layout: TrieLayout, table: TrieTable, slot: int) -> int:
    return table.start + slot * (layout.key_bits + table.payload_bits)


@jit_helper
def _likely_slot(layout: TrieLayout, table: TrieTable, key: int) -> int:
    return key * table.slots >> layout.key_bits


@jit_helper
def prefetch_address(file: Longs, address: int) -> None:
    """A search, or a small block, often runs on into the next cache line."""
    prefetch(file, (address >> 6) - 1)
    prefetch(file, (address >> 6) + 7)


@jit_helper
def prefetch_entry(file: Longs, layout: TrieLayout, table: TrieTable, word: int) -> None:
    slot = _likely_slot(layout, table, key_of(layout, word))
    prefetch_address(file, entry_at(layout, table, slot))


@jit_helper
def find_entry(file: Longs, layout: TrieLayout, table: TrieTable, word: int) -> int:
    """Return the address of the word's entry, by walking from its likely slot towards its key."""
    if table.slots == 0 or word < 0:
        return NOWHERE
    key = key_of(layout, word)
    slot = _likely_slot(layout, table, key)
    entry = entry_at(layout, table, slot)
    stride = layout.key_bits + table.payload_bits
    gap = key - low_bits(bits_at(file, entry), layout.key_bits)
    direction, slots_left = (1, table.slots - 1 - slot) if gap > 0 else (-1, slot)
    while min(gap * direction, slots_left) > 0:
        entry += direction * stride
        slots_left -= 1
        gap = key - low_bits(bits_at(file, entry), layout.key_bits)
    return NOWHERE if gap else entry


@jit_helper
def _key_at(file: Longs, layout: TrieLayout, table: TrieTable, slot: int) -> int:
    return low_bits(bits_at(file, entry_at(layout, table, slot)), layout.key_bits)


@jit_helper
def find_entry_branchless(file: Longs, layout: TrieLayout, table: TrieTable, word: int) -> int:
    """Do what `find_entry` does in a long table, with more reads but few branches, so that many
    searches overlap. An entry lies before its likely slot only where no spare slots are left."""
    key = key_of(layout, word)
    last_slot = table.slots - 1
    slot = _likely_slot(layout, table, key)
    key_before = _key_at(file, layout, table, max(slot - 1, 0))
    slot_key = _key_at(file, layout, table, slot)
    may_lie_before = (key_before >= key) & (key_before != slot_key)
    for _ in range(3):
        slot = min(slot + (slot_key < key), last_slot)
        slot_key = _key_at(file, layout, table, slot)
    if may_lie_before | (slot_key < key):
        return find_entry(file, layout, table, word)
    return entry_at(layout, table, slot) * (slot_key == key)


@jit_helper
def child_address(file: Longs, layout: TrieLayout, block: TrieBlock, older: int) -> int:
    """Return the address of the context that has `older` before the block's words."""
    entry = find_entry(file, layout, block.children, older)
    return NOWHERE if entry == NOWHERE else child_at(file, layout, block, entry)


@jit_helper
def child_at(file: Longs, layout: TrieLayout, block: TrieBlock, entry: int) -> int:
    distance = low_bits(bits_at(file, entry + layout.key_bits), block.children.payload_bits)
    return max(block.address - distance, NOWHERE)

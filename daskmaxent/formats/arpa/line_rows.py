"""ARPA lines as rows of integers: packed for the scratch file, joined, and formatted as text.

A row has an n-gram's words, oldest first, and then one or two logarithms in *fixed point*: twice
the magnitude in millionths, plus 1 if the logarithm is negative.

Packed, an integer takes 1 to 4 bytes. The lowest two bits count the bytes after the first. The
other bits hold the integer plus 1, or 0 to repeat the one in the row above.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.storage.arrow import strings_to_bytes
from daskmaxent.util.array_types import Bytes, Floats, IntRows, Ints, Longs
from daskmaxent.util.hashing import mix, slot_of
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

SPARE_BYTES = 8  # Bytes are moved 8 at a time, wanted or not, so buffers end with this many more.
MAX_LOGARITHM = 500  # Below this, a logarithm in fixed point fits in 30 bits.
_MILLION = 1_000_000
_MAX_NUMBER_BYTES_PER_LINE = 40
_ROWS_JOINED_AT_ONCE = 256
_TAB, _LINE_FEED, _SPACE = b"\t\n "
_MINUS, _POINT, _ZERO = b"-.0"


class WordBytes(NamedTuple):
    """Word w is `text[starts[w] : starts[w + 1]]`."""

    text: Bytes
    starts: Longs

    @classmethod
    def of(cls, words: pa.Array) -> "WordBytes":
        text, starts = strings_to_bytes(words)
        return cls(np.frombuffer(bytearray(text) + bytes(SPARE_BYTES), np.uint8), starts)


class RowsToPack(NamedTuple):
    """Each row is a context's words, then its word unless `words` is empty, and then its value."""

    contexts: Ints
    words: Ints
    values: Ints
    parts: Ints  # Each row is sent to one part of the model.


def to_fixed_point(logarithms: Floats) -> Ints:
    millionths = np.rint(logarithms * _MILLION).astype(np.int32)
    return 2 * np.abs(millionths) + (millionths < 0)


@jit_helper
def _load_eight(data: Bytes, at: int) -> int:
    """The compiler makes one move of this, and of `_store_eight`."""
    eight = np.int64(0)
    for byte in range(8):
        eight |= np.int64(data[np.uint64(at + byte)]) << 8 * byte
    return int(eight)


@jit_helper
def _store_eight(data: Bytes, at: int, eight: int) -> None:
    for byte in range(8):
        data[np.uint64(at + byte)] = eight >> 8 * byte


@jit_helper
def _pack_integer(data: Bytes, at: int, integer: int, row_above: Ints, column: int) -> int:
    code = (integer + 1) * (integer != row_above[np.uint64(column)])
    row_above[np.uint64(column)] = integer
    extra_bytes = np.int64(code >= 1 << 6) + np.int64(code >= 1 << 14) + np.int64(code >= 1 << 22)
    _store_eight(data, at, code << 2 | extra_bytes)
    return int(at + 1 + extra_bytes)


@kernel(KernelUse.ON_DEMAND)
def _pack_rows(
    parents: Ints, oldest: Ints, rows: RowsToPack, rows_above: IntRows, ends: Longs, data: Bytes
) -> None:
    value_column = rows_above.shape[1] - 1
    has_words = len(rows.words) > 0
    for row in range(len(rows.contexts)):
        part = np.uint32(rows.parts[row])
        context = np.uint32(rows.contexts[row])
        row_above = rows_above[part]
        at = ends[part]
        for column in range(value_column - has_words):
            at = _pack_integer(data, at, oldest[context], row_above, column)
            context = np.uint32(parents[context])
        if has_words:
            at = _pack_integer(data, at, rows.words[row], row_above, value_column - 1)
        ends[part] = _pack_integer(data, at, rows.values[row], row_above, value_column)


def pack_rows(tree: NgramTree, rows: RowsToPack, length: int) -> tuple[Longs, Longs, list[Bytes]]:
    """Pack rows of `length` words. Return the parts that get any, their counts and their bytes."""
    counts = np.bincount(rows.parts)
    max_bytes = 4 * (length + 1) * counts + SPARE_BYTES
    starts = np.cumsum(max_bytes) - max_bytes
    ends = starts.copy()
    data = np.empty(max_bytes.sum(), np.uint8)
    rows_above = np.full((len(counts), length + 1), -1, np.int32)
    _pack_rows(tree.context_parent, tree.context_word, rows, rows_above, ends, data)
    parts = np.flatnonzero(counts)
    return parts, counts[parts], [data[starts[part] : ends[part]] for part in parts]


@kernel(KernelUse.ON_DEMAND)
def unpack_rows(data: Bytes, column_count: int, rows: IntRows) -> None:
    """Fill the first columns of `rows` from any number of pieces."""
    at = 0
    for index in range(len(rows)):
        row, row_above = rows[index], rows[max(index - 1, 0)]
        for column in range(np.uint64(column_count)):
            eight = _load_eight(data, at)
            size = (eight & 3) + 1
            code = (eight & ((1 << 8 * size) - 1)) >> 2
            row[column] = code - 1 + (code == 0) * (row_above[column] + 1)
            at += size


@jit_helper
def _home_slot(rows: IntRows, row: int, length: int, slot_count: int) -> int:
    hashed = np.uint64(0)
    for column in range(np.uint64(length)):
        hashed = mix(hashed, np.uint64(rows[np.uint64(row), column]))
    return slot_of(np.int64(hashed), slot_count)


@kernel(KernelUse.ON_DEMAND)
def _hash_join(lines: IntRows, backoffs: IntRows, slots: Ints, homes: Longs) -> int:
    """A few rows at a time are first only touched, in loops with no branch, so that their cache
    misses overlap. The result is there to keep the compiler from dropping those loops."""
    length = backoffs.shape[1] - 1
    touched = 0
    # Put each line's number in the hash table.
    for first in range(0, len(lines), len(homes)):
        count = min(len(homes), len(lines) - first)
        for row in range(count):
            homes[row] = _home_slot(lines, first + row, length, len(slots))
        for row in range(count):
            touched += slots[np.uint64(homes[row])]
        for row in range(count):
            slot = homes[row]
            while slots[slot] >= 0:
                slot = slot + 1 if slot + 1 < len(slots) else 0
            slots[slot] = first + row
    # Look up each back-off's words there.
    for first in range(0, len(backoffs) if len(lines) else 0, len(homes)):
        count = min(len(homes), len(backoffs) - first)
        for row in range(count):
            homes[row] = _home_slot(backoffs, first + row, length, len(slots))
        for row in range(count):
            touched += lines[np.uint32(max(slots[np.uint64(homes[row])], 0)), length]
        for row in range(count):
            slot = homes[row]
            backoff = backoffs[first + row]
            while slots[slot] >= 0:
                line = np.uint32(slots[slot])
                differing_bits = 0
                for column in range(np.uint64(length)):
                    differing_bits |= lines[line, column] ^ backoff[column]
                if differing_bits == 0:
                    lines[line, length + 1] = backoff[length]
                    break
                slot = slot + 1 if slot + 1 < len(slots) else 0
    return touched


def join_backoffs(lines: IntRows, backoffs: IntRows) -> None:
    """Put each back-off's value in the last column of the line that has its words."""
    slots = np.full(3 * len(lines) + 1, -1, np.int32)
    _hash_join(lines, backoffs, slots, np.empty(_ROWS_JOINED_AT_ONCE, np.int64))


@jit_helper
def _format_fixed_point(text: Bytes, at: int, value: int) -> int:
    """Write a logarithm without trailing zeros, and return its end."""
    text[at] = _MINUS
    at += value & 1
    whole, millionths = divmod(np.uint32(value >> 1), np.uint32(_MILLION))
    for power in (100, 10):
        if whole >= power:
            text[at] = _ZERO + whole // power % 10
            at += 1
    # The units, the point and six decimals make eight bytes, which are stored at once.
    eight = np.int64(_ZERO + whole % np.uint32(10)) | _POINT << 8
    size = 1
    unit = 1
    for byte in range(7, 1, -1):
        digit = np.int64(np.uint32(millionths) // np.uint32(unit) % np.uint32(10))
        eight |= (_ZERO + digit) << 8 * byte
        size = max(size, (byte + 1) * int(digit > 0))
        unit *= 10
    _store_eight(text, at, int(eight))
    return at + size


@kernel(KernelUse.ON_DEMAND)
def _format_lines(lines: IntRows, length: int, words: WordBytes, text: Bytes) -> int:
    """Return the size of the text, or -1 if it does not fit."""
    at = 0
    for line in lines:
        at = _format_fixed_point(text, at, line[length])
        for column in range(length):
            word = np.uint32(line[column])
            start, end = words.starts[word], words.starts[word + np.uint32(1)]
            if at + end - start + _MAX_NUMBER_BYTES_PER_LINE > len(text):
                return -1
            text[at] = _SPACE if column else _TAB
            copied = 0
            while copied < end - start:
                _store_eight(text, at + 1 + copied, _load_eight(words.text, start + copied))
                copied += 8
            at += 1 + end - start
        if len(line) > length + 1:
            text[at] = _TAB
            at = _format_fixed_point(text, at + 1, line[length + 1])
        text[at] = _LINE_FEED
        at += 1
    return at


def format_lines(lines: IntRows, length: int, words: WordBytes) -> memoryview:
    """Return ARPA text: each line's probability, its `length` words, and any back-off."""
    text = np.empty(len(lines) * (20 + 8 * length) + _MAX_NUMBER_BYTES_PER_LINE, np.uint8)
    while (size := _format_lines(lines, length, words, text)) < 0:
        text = np.empty(2 * len(text), np.uint8)
    return text[:size].data

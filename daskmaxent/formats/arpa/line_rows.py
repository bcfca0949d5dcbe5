"""An n-gram and a logarithm as a row of numbers: packed for the scratch file, joined, and spelled.

A row has the words, oldest first, and then *figures*: twice a logarithm's magnitude in millionths,
plus 1 if it is negative. Packed, a number takes 1 to 4 bytes, whose lowest two bits say how many
more there are than one. The others hold the number plus 1, or 0 to repeat the row above.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.storage.arrow import strings_to_bytes
from daskmaxent.util.array_types import Bytes, Floats, IntRows, Ints, Longs
from daskmaxent.util.hashing import mix, slot_of
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

SPARE_BYTES = 8
"""Bytes are moved 8 at a time, wanted or not, so buffers end with this many more."""
LARGEST_LOGARITHM = 500
"""So that a figure fits in 30 bits."""
_MILLION = 1_000_000
_FIGURES_BYTES = 40
_JOINED_AT_ONCE = 256
_TAB, _LINE_FEED, _SPACE, _MINUS, _POINT, _ZERO = b"\t\n -.0"


class Spellings(NamedTuple):
    text: Bytes
    starts: Longs

    @classmethod
    def of(cls, words: pa.Array) -> "Spellings":
        text, starts = strings_to_bytes(words)
        return cls(np.frombuffer(bytearray(text) + bytes(SPARE_BYTES), np.uint8), starts)


class Records(NamedTuple):
    """Each is a context's words, then its own word if there are `words`, then its figure."""

    contexts: Ints
    words: Ints
    figures: Ints
    pieces: Ints
    """Where each goes."""


def figures_of(logarithms: Floats) -> Ints:
    millionths = np.rint(logarithms * _MILLION).astype(np.int32)
    return 2 * np.abs(millionths) + (millionths < 0)


@jit_helper
def _load(data: Bytes, at: int) -> int:
    """The compiler makes one move of this, and of `_store`."""
    eight = np.int64(0)
    for place in range(8):
        eight |= np.int64(data[np.uint64(at + place)]) << 8 * place
    return int(eight)


@jit_helper
def _store(data: Bytes, at: int, eight: int) -> None:
    for place in range(8):
        data[np.uint64(at + place)] = eight >> 8 * place


@jit_helper
def _put(data: Bytes, at: int, number: int, above: Ints, column: int) -> int:
    code = (number + 1) * (number != above[np.uint64(column)])
    above[np.uint64(column)] = number
    more = np.int64(code >= 1 << 6) + np.int64(code >= 1 << 14) + np.int64(code >= 1 << 22)
    _store(data, at, code << 2 | more)
    return int(at + 1 + more)


@kernel(KernelUse(0))
def _pack(
    parents: Ints, oldest: Ints, records: Records, above: IntRows, ends: Longs, data: Bytes
) -> None:
    last = above.shape[1] - 1
    has_words = len(records.words) > 0
    for record in range(len(records.contexts)):
        piece, context = np.uint32(records.pieces[record]), np.uint32(records.contexts[record])
        at, row = ends[piece], above[piece]
        for column in range(last - has_words):
            at = _put(data, at, oldest[context], row, column)
            context = np.uint32(parents[context])
        if has_words:
            at = _put(data, at, records.words[record], row, last - 1)
        ends[piece] = _put(data, at, records.figures[record], row, last)


def pack(tree: NgramTree, records: Records, length: int) -> tuple[Longs, Longs, list[Bytes]]:
    """Records of `length` words as pieces that stand alone: their numbers, rows and bytes."""
    counts = np.bincount(records.pieces)
    room = 4 * (length + 1) * counts + SPARE_BYTES
    starts = np.cumsum(room) - room
    ends, data = starts.copy(), np.empty(room.sum(), np.uint8)
    above = np.full((len(counts), length + 1), -1, np.int32)
    _pack(tree.context_parent, tree.context_word, records, above, ends, data)
    used = np.flatnonzero(counts)
    return used, counts[used], [data[starts[piece] : ends[piece]] for piece in used]


@kernel(KernelUse(0))
def unpack(data: Bytes, columns: int, rows: IntRows) -> None:
    """Fill the first `columns`."""
    at = 0
    for row in range(len(rows)):
        here, above = rows[row], rows[max(row - 1, 0)]
        for column in range(np.uint64(columns)):
            eight = _load(data, at)
            size = (eight & 3) + 1
            code = (eight & ((1 << 8 * size) - 1)) >> 2
            here[column] = code - 1 + (code == 0) * (above[column] + 1)
            at += size


@jit_helper
def _slot(rows: IntRows, row: int, length: int, slots: int) -> int:
    mixed = np.uint64(0)
    for column in range(np.uint64(length)):
        mixed = mix(mixed, np.uint64(rows[np.uint64(row), column]))
    return slot_of(np.int64(mixed), slots)


@kernel(KernelUse(0))
def _join(lines: IntRows, backoffs: IntRows, slots: Ints, homes: Longs) -> int:
    """A few rows at a time are first only touched, in loops with no branch, so that their cache
    misses overlap. The result is there to keep the compiler from dropping those loops."""
    length, touched = backoffs.shape[1] - 1, 0
    for first in range(0, len(lines), len(homes)):
        size = min(len(homes), len(lines) - first)
        for row in range(size):
            homes[row] = _slot(lines, first + row, length, len(slots))
        for row in range(size):
            touched += slots[np.uint64(homes[row])]
        for row in range(size):
            slot = homes[row]
            while slots[slot] >= 0:
                slot = slot + 1 if slot + 1 < len(slots) else 0
            slots[slot] = first + row
    for first in range(0, len(backoffs) if len(lines) else 0, len(homes)):
        size = min(len(homes), len(backoffs) - first)
        for row in range(size):
            homes[row] = _slot(backoffs, first + row, length, len(slots))
        for row in range(size):
            touched += lines[np.uint32(max(slots[np.uint64(homes[row])], 0)), length]
        for row in range(size):
            slot, backoff = homes[row], backoffs[first + row]
            while slots[slot] >= 0:
                found, bits = np.uint32(slots[slot]), 0
                for column in range(np.uint64(length)):
                    bits |= lines[found, column] ^ backoff[column]
                if bits == 0:
                    lines[found, length + 1] = backoff[length]
                    break
                slot = slot + 1 if slot + 1 < len(slots) else 0
    return touched


def join(lines: IntRows, backoffs: IntRows) -> None:
    """Put each back-off's figure in the last column of the line with its words."""
    slots = np.full(3 * len(lines) + 1, -1, np.int32)
    _join(lines, backoffs, slots, np.empty(_JOINED_AT_ONCE, np.int64))


@jit_helper
def _spell_figure(text: Bytes, at: int, figure: int) -> int:
    """Without trailing zeros."""
    text[at] = _MINUS
    at += figure & 1
    whole, rest = divmod(np.uint32(figure >> 1), np.uint32(_MILLION))
    for power in (100, 10):
        if whole >= power:
            text[at] = _ZERO + whole // power % 10
            at += 1
    eight = np.int64(_ZERO + whole % np.uint32(10)) | _POINT << 8
    size, unit = 1, 1
    for place in range(7, 1, -1):
        digit = np.int64(np.uint32(rest) // np.uint32(unit) % np.uint32(10))
        eight |= (_ZERO + digit) << 8 * place
        size, unit = max(size, (place + 1) * int(digit > 0)), unit * 10
    _store(text, at, int(eight))
    return at + size


@kernel(KernelUse(0))
def _spell(lines: IntRows, length: int, spellings: Spellings, text: Bytes) -> int:
    """The size of the text, or -1 if it has no room."""
    at = 0
    for line in lines:
        at = _spell_figure(text, at, line[length])
        for column in range(length):
            word = np.uint32(line[column])
            start, end = spellings.starts[word], spellings.starts[word + np.uint32(1)]
            if at + end - start + _FIGURES_BYTES > len(text):
                return -1
            text[at] = _SPACE if column else _TAB
            done = 0
            while done < end - start:
                _store(text, at + 1 + done, _load(spellings.text, start + done))
                done += 8
            at += 1 + end - start
        if len(line) > length + 1:
            text[at] = _TAB
            at = _spell_figure(text, at + 1, line[length + 1])
        text[at] = _LINE_FEED
        at += 1
    return at


def spell(lines: IntRows, length: int, spellings: Spellings) -> memoryview:
    """As ARPA lines: the first figure, the `length` words, and the second figure if any."""
    text = np.empty(len(lines) * (20 + 8 * length) + _FIGURES_BYTES, np.uint8)
    while (size := _spell(lines, length, spellings, text)) < 0:
        text = np.empty(2 * len(text), np.uint8)
    return text[:size].data

"""The word hash table: from a word's bytes to its id, without a Python object for each word.

It is open-addressed. A slot is two cells: a word's 64-bit hash, or 0 if it is empty, and its id.
A search starts at the hash's high 32 bits · slots / 2^32, goes forward, and compares only hashes.
The hashes are stored in the compiled file, so the hash function must never change.
"""

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.words import END_MARKERS, START_MARKERS
from daskmaxent.storage.arrow import from_strings, strings_to_bytes, with_newlines
from daskmaxent.text.vocabulary import END, START
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.intrinsics import prefetch
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MULTIPLIER = 0x2545F4914F6CDD1D
_PREFETCH_DISTANCE = 16
_CELLS_PER_WORD = 4
_MARKER_ALIASES = {START_MARKERS[1]: START, END_MARKERS[1]: END}


def make_separator_mask(characters: str) -> int:
    """Return a mask with a bit for each of the characters. Any above the space is left out."""
    return sum(1 << code for code in map(ord, characters) if code <= ord(" "))


_LINE_FEED_MASK = make_separator_mask("\n")


@jit_helper
def hash_words(text: bytes, separator_mask: int, hashes: Longs) -> int:
    """Hash each word of the text, and return how many there are. `hashes` needs a spare cell."""
    count = 0
    hashed = np.int64(_MULTIPLIER)
    is_in_word = False
    for at in range(len(text)):
        byte = int(text[at])
        is_letter = separator_mask >> min(byte, 63) & 1 == 0
        # This has no branches, since where a word ends cannot be predicted.
        hashes[np.uint64(count)] = hashed
        count += is_in_word and not is_letter
        mixed = (hashed ^ byte) * _MULTIPLIER
        hashed = mixed ^ (mixed >> 32 & 0xFFFFFFFF) if is_letter else np.int64(_MULTIPLIER)
        is_in_word = bool(is_letter)
    hashes[np.uint64(count)] = hashed
    return count + is_in_word


@jit_helper
def _home_cell(table: Longs, hashed: int) -> int:
    return 2 * ((hashed >> 32 & 0xFFFFFFFF) * (len(table) >> 1) >> 32)


@jit_helper
def _probe(table: Longs, hashed: int) -> int:
    """Return the cell that has the hash, or else an empty one if there is any."""
    cell = _home_cell(table, hashed)
    for _ in range(len(table) >> 1):
        if table[np.uint64(cell)] == hashed or table[np.uint64(cell)] == 0:
            break
        cell = cell + 2 if cell + 2 < len(table) else 0
    return cell


@jit_helper
def hashes_to_ids(table: Longs, word_count: int, missing: int, hashes: Longs) -> None:
    """Replace each hash with its word's id. Even in a damaged table, no id reaches `word_count`."""
    for at in range(min(_PREFETCH_DISTANCE, len(hashes))):
        prefetch(table, _home_cell(table, hashes[at]))
    for at in range(len(hashes)):
        prefetch(table, _home_cell(table, hashes[min(at + _PREFETCH_DISTANCE, len(hashes) - 1)]))
        cell = _probe(table, hashes[at])
        word = table[np.uint64(cell + 1)]
        is_known = table[np.uint64(cell)] == hashes[at] and 0 <= word < word_count
        hashes[at] = word if is_known else missing


@kernel(KernelUse.SCORING)
def _find_words(table: Longs, lines: bytes, word_count: int, missing: int, ids: Longs) -> None:
    count = hash_words(lines, _LINE_FEED_MASK, ids)
    hashes_to_ids(table, word_count, missing, ids[:count])


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _add_words(table: Longs, lines: bytes, ids: Longs, hashes: Longs) -> None:
    for at in range(hash_words(lines, _LINE_FEED_MASK, hashes)):
        cell = _probe(table, hashes[at])
        if table[cell] == 0:
            table[cell] = hashes[at]
            table[cell + 1] = ids[at]


def as_lines(words: pa.Array) -> bytes:
    return strings_to_bytes(with_newlines(words.cast(pa.large_string())))[0]


def build_word_hash(capacity: int, words: pa.Array, aliases: dict[str, int] | None = None) -> Longs:
    """Return a table sized for `capacity` words. `aliases` gives the ids of other spellings."""
    table = np.zeros(_CELLS_PER_WORD * capacity, np.int64)
    aliases = _MARKER_ALIASES | (aliases or {})
    lines = as_lines(from_strings(list(aliases))) + as_lines(words)
    ids = np.concatenate([list(aliases.values()), np.arange(len(words))]).astype(np.int64)
    _add_words(table, lines, ids, np.empty(len(ids) + 1, np.int64))
    return table


def lookup_ids(table: Longs, lines: bytes, missing: int) -> Ints:
    """Return the ids of words that each end in a line feed."""
    ids = np.full(lines.count(b"\n") + 1, missing, np.int64)
    _find_words.fast_call(table, lines, len(table) // _CELLS_PER_WORD, missing, ids)
    return ids[:-1].astype(np.int32)

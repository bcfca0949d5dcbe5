"""From a word's bytes to its id, without a Python object for each word.

A lexicon is an open-addressed table of pairs of cells: a word's 64-bit hash, or 0, and its id.
"""

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.words import END_MARKERS, START_MARKERS
from daskmaxent.storage.arrow import from_strings, strings_to_bytes, with_newlines
from daskmaxent.text.vocabulary import END, START
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.intrinsics import prefetch
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_ODD = 0x2545F4914F6CDD1D
_AHEAD = 16
_OTHER_MARKERS = {START_MARKERS[1]: START, END_MARKERS[1]: END}


def separators(characters: str) -> int:
    """A bit for each; none is above the space."""
    return sum(1 << code for code in map(ord, characters) if code <= ord(" "))


_LINE_FEED = separators("\n")


@jit_helper
def hash_words(text: bytes, between: int, hashes: Longs) -> int:
    """Of the words between these `separators`; returns how many. `hashes` needs a spare cell."""
    count, hashed, is_in_word = 0, np.int64(_ODD), False
    for place in range(len(text)):
        byte = int(text[place])
        is_letter = between >> min(byte, 63) & 1 == 0
        # Written without branches: where a word ends cannot be predicted.
        hashes[np.uint64(count)] = hashed
        count += is_in_word and not is_letter
        mixed = (hashed ^ byte) * _ODD
        hashed = mixed ^ (mixed >> 32 & 0xFFFFFFFF) if is_letter else np.int64(_ODD)
        is_in_word = bool(is_letter)
    hashes[np.uint64(count)] = hashed
    return count + is_in_word


@jit_helper
def _first_cell(lexicon: Longs, hashed: int) -> int:
    return 2 * ((hashed >> 32 & 0xFFFFFFFF) * (len(lexicon) >> 1) >> 32)


@jit_helper
def _cell_of(lexicon: Longs, hashed: int) -> int:
    """The word's, or else an empty one if there is any."""
    cell = _first_cell(lexicon, hashed)
    for _ in range(len(lexicon) >> 1):
        if lexicon[np.uint64(cell)] == hashed or lexicon[np.uint64(cell)] == 0:
            break
        cell = cell + 2 if cell + 2 < len(lexicon) else 0
    return cell


@jit_helper
def hashes_to_ids(lexicon: Longs, words: int, missing: int, found: Longs) -> None:
    """In place. No id reaches `words`."""
    for place in range(min(_AHEAD, len(found))):
        prefetch(lexicon, _first_cell(lexicon, found[place]))
    for place in range(len(found)):
        prefetch(lexicon, _first_cell(lexicon, found[min(place + _AHEAD, len(found) - 1)]))
        cell = _cell_of(lexicon, found[place])
        word = lexicon[np.uint64(cell + 1)]
        is_known = lexicon[np.uint64(cell)] == found[place] and 0 <= word < words
        found[place] = word if is_known else missing


@kernel(KernelUse.SCORING)
def _find_words(lexicon: Longs, lines: bytes, words: int, missing: int, found: Longs) -> None:
    hashes_to_ids(lexicon, words, missing, found[: hash_words(lines, _LINE_FEED, found)])


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _add_words(lexicon: Longs, lines: bytes, ids: Longs, hashes: Longs) -> None:
    for place in range(hash_words(lines, _LINE_FEED, hashes)):
        cell = _cell_of(lexicon, hashes[place])
        if lexicon[cell] == 0:
            lexicon[cell], lexicon[cell + 1] = hashes[place], ids[place]


def as_lines(words: pa.Array) -> bytes:
    return strings_to_bytes(with_newlines(words.cast(pa.large_string())))[0]


def build_word_hash(size: int, words: pa.Array, also: dict[str, int] | None = None) -> Longs:
    """For an alphabet of `size`. `also` has other spellings of its words."""
    lexicon, others = np.zeros(4 * size, np.int64), _OTHER_MARKERS | (also or {})
    lines = as_lines(from_strings(list(others))) + as_lines(words)
    ids = np.concatenate([list(others.values()), np.arange(len(words))]).astype(np.int64)
    _add_words(lexicon, lines, ids, np.empty(len(ids) + 1, np.int64))
    return lexicon


def lookup_ids(lexicon: Longs, lines: bytes, missing: int) -> Ints:
    """Of words that each end in a line feed."""
    found = np.full(lines.count(b"\n") + 1, missing, np.int64)
    _find_words.fast_call(lexicon, lines, len(lexicon) // 4, missing, found)
    return found[:-1].astype(np.int32)

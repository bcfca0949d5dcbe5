"""The n-gram strengths of a few hundred words after one history, for token after token.

A short table of features is read whole. In a long one each word is looked up, and the result is
kept: such a context is common, and the list has changed little when it comes again.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    TrieTable,
    entry_at,
    find_steadily,
    prepare_to_find,
    probability_at,
    word_at,
)
from daskmaxent.optim.penalties import clip
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.fastmath import LN_10, exp
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import jit_helper

_KEPT_RESULTS = 1 << 20
_LARGEST, _LACKING = 300.0, 1e300
_READ_WHOLE = 4
"""Slots of a table for each listed word, at most."""


class Lookups(NamedTuple):
    """What one thread remembers."""

    unigrams: Floats
    """In log10, as are all strengths here."""
    slot: Ints
    """By word: where it last stood in a list."""
    missing: Ints
    """Room for a list's slots, and for one that is never read. So is the next."""
    strength: Floats
    tables: Longs
    """By row: where the table starts whose results it has. Another evicts it."""
    word: Ints
    """[row, slot], as is the next."""
    found: Floats

    @classmethod
    def room(cls, unigrams: Floats, longest: int) -> "Lookups":
        rows, width = max(_KEPT_RESULTS // longest, 1) if longest else 0, longest + 1
        slots = np.zeros(len(unigrams) * bool(longest), np.int32)
        results = np.zeros(rows, np.int64), np.empty(rows * width, np.int32), np.empty(rows * width)
        return cls(unigrams, slots, np.empty(width, np.int32), np.empty(width), *results)


@jit_helper
def begin_list(lookups: Lookups, words: Ints) -> None:
    for slot in range(np.uint64(len(words))):
        word = np.uint32(words[slot])
        lookups.strength[slot], lookups.slot[word] = lookups.unigrams[word], slot


@jit_helper
def end_list(lookups: Lookups, scale: float, strengths: Floats) -> None:
    for slot in range(np.uint64(len(strengths))):
        strengths[slot] = scale * exp(LN_10 * clip(lookups.strength[slot], _LARGEST))


@jit_helper
def apply_table(
    file: Longs,
    layout: TrieLayout,
    table: TrieTable,
    length: int,
    log_partition: float,
    lookups: Lookups,
    words: Ints,
) -> None:
    """Replace the strengths of the words that a context of this length has. No branch could
    predict which those are, so there is none."""
    size, strength = np.uint64(len(words)), lookups.strength
    if table.slots <= _READ_WHOLE * len(words):
        for place in range(table.slots):
            entry = entry_at(layout, table, place)
            word = word_at(file, layout, entry)
            at = min(np.uint64(lookups.slot[np.uint64(word)]), size - np.uint64(1))
            at = max(at, size * np.uint64(words[at] != word))
            strength[at] = probability_at(file, layout, entry, length) + log_partition
        return
    row = slot_of(table.start, len(lookups.tables))
    first, missing = np.uint64(row * len(strength)), np.uint64(0)
    if lookups.tables[row] != table.start:
        lookups.tables[row] = table.start
        for slot in range(np.uint64(len(strength))):
            lookups.word[first + slot] = ABSENT
    for slot in range(size):
        lookups.missing[missing] = slot
        missing += np.uint64(lookups.word[first + slot] != words[slot])
    for each in range(missing):
        prepare_to_find(file, layout, table, words[np.uint32(lookups.missing[each])])
    for each in range(missing):
        at = np.uint64(lookups.missing[each])
        entry, lookups.word[first + at] = find_steadily(file, layout, table, words[at]), words[at]
        found = probability_at(file, layout, entry, length)
        lookups.found[first + at] = _LACKING if entry == NOWHERE else found
    for slot in range(size):
        found = lookups.found[first + slot]
        strength[slot] = strength[slot] if found == _LACKING else found + log_partition

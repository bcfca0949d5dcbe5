"""Finding the n-gram strengths of a token's few hundred candidates, for token after token.

The strengths start as the unigrams', and each longer context replaces those of the words that it
has. A context's short table of features is scanned whole. In a long one each candidate is looked
up, and the result is kept: such a context is common, and when it comes again most candidates are
still in the same slots.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    TrieTable,
    entry_at,
    find_entry_branchless,
    prefetch_entry,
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
_MAX_LOG10 = 300.0
_NOT_IN_TABLE = 1e300
_MAX_SCANNED_PER_CANDIDATE = 4


class CandidateLookups(NamedTuple):
    """One thread's buffers. A *slot* is a place among a token's candidates. Values are in log10."""

    unigrams: Floats
    slot_of_word: Ints  # An entry is stale if the word is no longer a candidate.
    # These are indexed by slot. They have one spare, which takes the writes that are not wanted.
    missing_slots: Ints
    strength: Floats
    # Each row keeps the results from one long table, until another that hashes there evicts it.
    kept_table: Longs
    kept_word: Ints  # [row, slot]
    kept_value: Floats  # [row, slot]

    @classmethod
    def allocate(cls, unigrams: Floats, max_candidates: int) -> "CandidateLookups":
        rows = max(_KEPT_RESULTS // max_candidates, 1) if max_candidates else 0
        width = max_candidates + 1
        return cls(
            unigrams=unigrams,
            slot_of_word=np.zeros(len(unigrams) if max_candidates else 0, np.int32),
            missing_slots=np.empty(width, np.int32),
            strength=np.empty(width),
            kept_table=np.zeros(rows, np.int64),
            kept_word=np.empty(rows * width, np.int32),
            kept_value=np.empty(rows * width),
        )


@jit_helper
def start_with_unigrams(lookups: CandidateLookups, words: Ints) -> None:
    for slot in range(np.uint64(len(words))):
        word = np.uint32(words[slot])
        lookups.strength[slot] = lookups.unigrams[word]
        lookups.slot_of_word[word] = slot


@jit_helper
def apply_context(
    file: Longs,
    layout: TrieLayout,
    table: TrieTable,
    length: int,
    log_z: float,
    lookups: CandidateLookups,
    words: Ints,
) -> None:
    """Set log s(c, w) = log p(w | c) + log Z(c) for the candidates w that a context c has.

    A processor could not predict which those are, so the loops do not branch on it.
    """
    size = np.uint64(len(words))
    strength = lookups.strength
    if table.slots <= _MAX_SCANNED_PER_CANDIDATE * len(words):
        for index in range(table.slots):
            entry = entry_at(layout, table, index)
            word = word_at(file, layout, entry)
            target = min(np.uint64(lookups.slot_of_word[np.uint64(word)]), size - np.uint64(1))
            target = max(target, size * np.uint64(words[target] != word))  # Or else the spare.
            strength[target] = probability_at(file, layout, entry, length) + log_z
        return

    row = slot_of(table.start, len(lookups.kept_table))
    row_start = np.uint64(row * len(strength))
    if lookups.kept_table[row] != table.start:
        lookups.kept_table[row] = table.start
        for slot in range(np.uint64(len(strength))):
            lookups.kept_word[row_start + slot] = ABSENT
    missing_count = np.uint64(0)
    for slot in range(size):
        lookups.missing_slots[missing_count] = slot
        missing_count += np.uint64(lookups.kept_word[row_start + slot] != words[slot])
    # Prefetching for all the searches first lets their cache misses overlap.
    for index in range(missing_count):
        prefetch_entry(file, layout, table, words[np.uint32(lookups.missing_slots[index])])
    for index in range(missing_count):
        target = np.uint64(lookups.missing_slots[index])
        entry = find_entry_branchless(file, layout, table, words[target])
        lookups.kept_word[row_start + target] = words[target]
        value = probability_at(file, layout, entry, length)
        lookups.kept_value[row_start + target] = _NOT_IN_TABLE if entry == NOWHERE else value
    for slot in range(size):
        value = lookups.kept_value[row_start + slot]
        strength[slot] = strength[slot] if value == _NOT_IN_TABLE else value + log_z


@jit_helper
def write_strengths(lookups: CandidateLookups, scale: float, out: Floats) -> None:
    # out = scale · 10^strength
    for slot in range(np.uint64(len(out))):
        out[slot] = scale * exp(LN_10 * clip(lookups.strength[slot], _MAX_LOG10))

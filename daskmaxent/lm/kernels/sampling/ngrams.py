"""Drawing a word by going down the back-off path.

Each context of the history, from the empty one to the longest, has a table of words with their
strengths s (see `kernels/ngram_sums.py`). A *proposal* chooses one entry among all those tables,
with a chance in proportion to

    (s(c, w) · bound(w))^power

and is rejected if the next longer context lists the word too. A compiled file lists every n-gram's
suffix, so that leaves only a word's longest n-gram, which is the one that gives its probability.
Nothing is subtracted, and the model need not sum to 1. A word's *bound* is the most by which other
features can raise it, which is 1 for n-grams alone.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    entry_at,
    find_entry,
    layout_of,
    probability_at,
    unigram,
    word_at,
)
from daskmaxent.lm.kernels.ngram_sums import NgramReader, match_contexts, matched_table
from daskmaxent.lm.kernels.sampling.draws import MAX_PROPOSALS, accumulate_logs, choose
from daskmaxent.lm.kernels.state_row import push_history
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.fastmath import LN_10
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_KEPT_SUMS = 1 << 22
_KEPT_TABLES = 1 << 18
_MAX_UNKEPT_SLOTS = 8  # A table with so few is quicker to sum again.
_MAX_SLOTS_PER_WORD = 2  # Only a damaged file has a longer table.


class NgramProposals(NamedTuple):
    """One thread's running sums of the tables that it has met. Once full, they start afresh."""

    power: float
    log_bounds: Floats  # These are by word.
    sums: Floats  # A table has ln of its total, and then a running sum for each slot.
    used: Longs  # This is one number: how many of the sums are filled.
    # These are a hash table. A table is kept until another hashes to its bucket.
    kept_address: Longs  # Where the table is in the file.
    kept_at: Longs  # Where it is in `sums`.
    # These are for the present history, by the length of the context.
    table_at: Longs
    table_sums: Floats
    """ln of each table's total, and later their running sums. `conditioned.py` adds one table."""

    @classmethod
    def allocate(cls, power: float, bounds: Floats, order: int) -> "NgramProposals":
        log_bounds = np.log(bounds)
        log_bounds[START] = -np.inf  # Some ARPA files give it a probability.
        return cls(
            power,
            log_bounds,
            sums=np.empty(_KEPT_SUMS + order * (1 + _MAX_SLOTS_PER_WORD * len(bounds))),
            used=np.zeros(1, np.int64),
            kept_address=np.full(_KEPT_TABLES, ABSENT, np.int64),
            kept_at=np.zeros(_KEPT_TABLES, np.int64),
            table_at=np.zeros(order, np.int64),
            table_sums=np.zeros(order + 1),
        )


@kernel(KernelUse.ON_DEMAND)
def draw_words(
    ngrams: NgramReader, proposals: NgramProposals, histories: IntRows, seeds: Longs, words: Ints
) -> None:
    """Draw from a model of n-grams alone."""
    layout = layout_of(ngrams.file)
    for row in range(len(histories)):
        depth = match_contexts(ngrams, layout, histories[row])
        weigh_tables(ngrams, layout, depth, proposals)
        table_sums = proposals.table_sums[: depth + 1]
        accumulate_logs(table_sums)
        for _ in range(MAX_PROPOSALS):
            length = choose(table_sums, seeds, row)
            words[row] = propose(ngrams, layout, depth, length, proposals, seeds, row)
            if words[row] != ABSENT:
                push_history(histories[row], words[row])
                break


@jit_helper
def weigh_tables(
    ngrams: NgramReader, layout: TrieLayout, depth: int, proposals: NgramProposals
) -> None:
    """Put ln of each matched table's total in `table_sums`, for the caller to accumulate."""
    if proposals.used[0] > _KEPT_SUMS:
        proposals.used[0] = 0
        for bucket in range(_KEPT_TABLES):
            proposals.kept_address[bucket] = ABSENT
    for length in range(depth + 1):
        start = ngrams.table_start[length]
        bucket = slot_of(start, _KEPT_TABLES)
        slots = _slot_count(ngrams, layout, length)
        is_long = slots > _MAX_UNKEPT_SLOTS
        if is_long and proposals.kept_address[bucket] == start:
            at = proposals.kept_at[bucket]
        else:
            at = proposals.used[0]
            proposals.used[0] += 1 + slots
            _sum_table(ngrams, layout, length, proposals, proposals.sums[at : at + 1 + slots])
            if is_long:
                proposals.kept_address[bucket] = start
                proposals.kept_at[bucket] = at
        proposals.table_at[length] = at
        proposals.table_sums[length] = proposals.sums[at]


@jit_helper
def propose(
    ngrams: NgramReader,
    layout: TrieLayout,
    depth: int,
    length: int,
    proposals: NgramProposals,
    seeds: Longs,
    row: int,
) -> int:
    """Draw a word from the table of the context of this length. Return `ABSENT` to reject it."""
    first = proposals.table_at[length] + 1
    running_sums = proposals.sums[first : first + _slot_count(ngrams, layout, length)]
    if len(running_sums) == 0:
        return ABSENT
    word = _word_in_slot(ngrams, layout, length, choose(running_sums, seeds, row))
    if length == depth:
        return word
    longer = find_entry(ngrams.file, layout, matched_table(ngrams, layout, length + 1), word)
    return word if longer == NOWHERE else ABSENT


@jit_helper
def _slot_count(ngrams: NgramReader, layout: TrieLayout, length: int) -> int:
    if length == 0:
        return layout.words
    return min(ngrams.table_slots[length], _MAX_SLOTS_PER_WORD * layout.words)


@jit_helper
def _word_in_slot(ngrams: NgramReader, layout: TrieLayout, length: int, slot: int) -> int:
    if length == 0:
        return slot
    entry = entry_at(layout, matched_table(ngrams, layout, length), slot)
    return word_at(ngrams.file, layout, entry)


@jit_helper
def _sum_table(
    ngrams: NgramReader, layout: TrieLayout, length: int, proposals: NgramProposals, sums: Floats
) -> None:
    table = matched_table(ngrams, layout, length)
    word = ABSENT
    for slot in range(len(sums) - 1):
        previous_word = word
        word = _word_in_slot(ngrams, layout, length, slot)
        if length:
            log10 = probability_at(ngrams.file, layout, entry_at(layout, table, slot), length)
        else:
            log10 = unigram(ngrams.file, layout, word)
        log10_z = ngrams.log_z[length]
        log_strength = LN_10 * (log10 + log10_z)
        log_weight = proposals.power * (log_strength + proposals.log_bounds[word])
        is_spare = word == previous_word  # A spare slot repeats its neighbour.
        sums[1 + slot] = -np.inf if is_spare else log_weight
    sums[0] = accumulate_logs(sums[1:])

"""Remembering what was worked out for a state, since a search scores many words after each.

That is the state's *summary*, such as its classes' probabilities and its cache's candidates. Its
arrays lie in one buffer, so it is saved and restored by one copy. Each state has one place in the
memo, by its hash, and replaces whichever was there. The copy is made only when a state comes a
second time, so a program that never returns to a state does not pay for it.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.state_row import StateRow, copy_cells
from daskmaxent.util.array_types import IntRows, Ints, Longs
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import jit_helper

_MEMO_BYTES = 4 << 20
_MAX_STATES = 1024


class StateMemo(NamedTuple):
    summary: Ints  # The scorer's arrays are views of this.
    hashes: Longs  # These are of the last state that came to each place, saved or not.
    states: IntRows  # A row of zeros is empty: no state has a posterior of 0.
    summaries: IntRows
    multipliers: Ints  # These are random, and make the hash.

    @classmethod
    def allocate(cls, state: StateRow, summary: Ints) -> "StateMemo":
        size = min(_MEMO_BYTES // (state.cells.nbytes + summary.nbytes) + 1, _MAX_STATES)
        multipliers = np.random.default_rng(0).integers(1 << 31, size=len(state.cells))
        return cls(
            summary=summary,
            hashes=np.zeros(size, np.int64),
            states=np.zeros((size, len(state.cells)), np.int32),
            summaries=np.empty((size, len(summary)), np.int32),
            multipliers=multipliers.astype(np.int32),
        )


@jit_helper
def hash_of(memo: StateMemo, state: StateRow) -> int:
    total = np.int64(0)
    for cell in range(np.uint64(len(state.cells))):
        total += np.int64(state.cells[cell]) * memo.multipliers[cell]
    return total  # type: ignore[return-value]


@jit_helper
def recall(memo: StateMemo, key: int, state: StateRow) -> bool:
    """Restore the state's summary if the memo has it, and return whether it does."""
    place = slot_of(key, len(memo.hashes))
    if memo.hashes[place] != key:
        return False
    saved = memo.states[place]
    differences = np.int32(0)
    for cell in range(np.uint64(len(saved))):
        differences |= saved[cell] ^ state.cells[cell]
    if differences:
        return False
    copy_cells(memo.summaries[place], memo.summary)
    return True


@jit_helper
def remember(memo: StateMemo, key: int, state: StateRow) -> None:
    place = slot_of(key, len(memo.hashes))
    if memo.hashes[place] == key:
        copy_cells(state.cells, memo.states[place])
        copy_cells(memo.summary, memo.summaries[place])
    memo.hashes[place] = key

"""One subproblem's Σ log Z and expectations, by a traversal of its histories.

A *traversal* goes through the histories in sorted order, with a stack of contexts, and keeps each
outcome's strength s(w) and their sum Z. It *enters* a context by multiplying in its features, and
*leaves* it when a history lacks it or any context below it on the stack.

    E(f) = Σ s(outcome of f) · count / Z     over the histories between entering and leaving

That is added up only when the outcome's strength changes, so a pass costs the features of the
contexts that it enters. With one chain each is entered once, as in the cluster expansion.
"""

from typing import Any, NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import MIN_Z_RATIO
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.fastmath import log
from daskmaxent.util.jit import KernelUse, jit_helper, kernel


class Traversal(NamedTuple):
    """The order of the pass. An *entry* is one entering of a context."""

    outcome: Ints
    """Each local feature's outcome. The shared features follow: a context has one per outcome."""
    first: Ints
    end: Ints
    """For each entry, these two bound its context's features."""
    kept_depth: Ints
    """For each history, how many of the contexts on the stack stay there."""
    entry_ends: Ints
    """For each history, where its entries end."""
    counts: Floats
    max_depth: int

    @classmethod
    def plan(cls, contexts: IntRows, counts: Floats, starts: Ints, outcome: Ints) -> "Traversal":
        """`contexts` is [place on the stack, row]. Context c has features from `starts[c]` on."""
        by_entry = np.empty((2, contexts.size), np.int32)
        by_history = np.empty((2, len(counts)), np.int32)
        totals = np.empty(len(counts))
        histories = _list_entries(contexts, counts, starts, by_entry, by_history, totals)
        kept_depth, entry_ends = by_history[:, :histories].copy()
        entries = entry_ends[-1] if histories else 0
        first, end = by_entry[:, :entries].copy()
        totals = totals[:histories].copy()
        return cls(outcome, first, end, kept_depth, entry_ends, totals, max_depth=len(contexts))


@kernel(KernelUse.ON_DEMAND)
def _list_entries(
    contexts: IntRows,
    counts: Floats,
    starts: Ints,
    by_entry: IntRows,
    by_history: IntRows,
    totals: Floats,
) -> int:
    """Return the number of histories. Consecutive rows with the same contexts make one."""
    histories = entries = 0
    for row in range(len(counts)):
        place = kept_depth = 0
        while row and place < len(contexts) and contexts[place, row] == contexts[place, row - 1]:
            kept_depth += contexts[place, row] != ABSENT
            place += 1
        if row and place == len(contexts):
            totals[histories - 1] += counts[row]
            continue
        for later in range(place, len(contexts)):
            context = contexts[later, row]
            if context != ABSENT:
                by_entry[0, entries], by_entry[1, entries] = starts[context], starts[context + 1]
                entries += 1
        by_history[0, histories] = kept_depth
        by_history[1, histories] = entries
        totals[histories] = counts[row]
        histories += 1
    return histories


class TraversalState(NamedTuple):
    """A traversal, and the buffers that a pass along it changes."""

    traversal: Traversal
    base_strength: Floats
    """Each outcome's strength before any context."""
    strength: Floats
    accrued: Floats
    """What the contexts that have been left added to each outcome's expectation."""
    z: Floats
    """Each history's Z."""
    stack: Ints
    """The entries that have not been left."""
    saved_sums: Floats
    """Two numbers for each entry on the stack: Z and the reach before it."""
    saved_strength: Floats
    """The strengths that the entries on the stack changed."""

    @classmethod
    def allocate(cls, traversal: Traversal, base_strength: Floats) -> "TraversalState":
        return cls(
            traversal,
            base_strength,
            strength=np.empty_like(base_strength),
            accrued=np.empty_like(base_strength),
            z=np.empty_like(traversal.counts),
            stack=np.empty(traversal.max_depth, np.int32),
            saved_sums=np.empty(2 * traversal.max_depth),
            saved_strength=np.empty(traversal.max_depth * len(base_strength)),
        )


@jit_helper
def traverse(
    state: TraversalState, factor: Floats, expected: Floats, context: Ints, context_reach: Floats
) -> float:
    """Fill in the expectations, and add to the reach of each local feature's `context`.

    Return Σ count · log Z, or infinity if rounding has spoilt it.
    """
    traversal, saved_sums = state.traversal, state.saved_sums
    z = 0.0
    reach = 0.0  # Σ count / Z over the histories so far
    is_sound = True
    for feature in range(np.uint64(len(expected))):
        expected[feature] = 0.0
    for outcome in range(np.uint64(len(state.base_strength))):
        state.strength[outcome] = state.base_strength[outcome]
        state.accrued[outcome] = 0.0
        z += state.base_strength[outcome]
    depth = 0
    entry = np.uint64(0)
    top = np.uint64(0)  # This many strengths are saved.
    histories = len(traversal.counts)
    for history in range(histories + 1):  # The last round empties the stack.
        kept_depth = traversal.kept_depth[history] if history < histories else 0
        while depth > kept_depth:
            depth -= 1
            leaving = np.uint32(state.stack[depth])
            first = np.uint64(traversal.first[leaving])
            size = np.uint64(traversal.end[leaving]) - first
            z = saved_sums[2 * depth]
            top -= size
            entry_reach = reach - saved_sums[2 * depth + 1]
            _leave(state, first, size, top, entry_reach, expected)
            if size and first < np.uint64(len(traversal.outcome)):
                context_reach[np.uint32(context[first])] += entry_reach
        if history == histories:
            break
        while entry < np.uint64(traversal.entry_ends[history]):
            first = np.uint64(traversal.first[entry])
            size = np.uint64(traversal.end[entry]) - first
            state.stack[depth] = entry
            saved_sums[2 * depth], saved_sums[2 * depth + 1] = z, reach
            gain = _enter(state, first, size, top, factor, expected)
            is_sound &= z + gain > MIN_Z_RATIO * z
            z += gain
            depth += 1
            top += size
            entry += np.uint64(1)
        state.z[history] = z
        reach += traversal.counts[history] / z
    log_z = 0.0
    for history in range(np.uint64(histories)):
        log_z += traversal.counts[history] * log(state.z[history])
    return log_z if is_sound else np.inf


@jit_helper
def _enter(
    state: TraversalState, first: Any, size: Any, top: Any, factor: Floats, expected: Floats
) -> float:
    """Multiply in a context's features, and return what Z gains."""
    outcomes = state.traversal.outcome
    strength, accrued, saved = state.strength, state.accrued, state.saved_strength
    # s(w) ← s(w) · factor(f), which is exp(weight)        gain = Σ (new s(w) - old s(w))
    gain = 0.0
    if first >= np.uint64(len(outcomes)):  # A shared context has every outcome, in order.
        for index in range(size):
            saved[top + index] = old = strength[index]
            strength[index] = new = old * factor[first + index]
            expected[first + index] -= accrued[index]
            gain += new - old
        return gain
    for index in range(size):
        outcome = np.uint32(outcomes[first + index])
        saved[top + index] = old = strength[outcome]
        strength[outcome] = new = old * factor[first + index]
        expected[first + index] -= accrued[outcome]
        gain += new - old
    return gain


@jit_helper
def _leave(
    state: TraversalState, first: Any, size: Any, top: Any, reach: float, expected: Floats
) -> None:
    """Restore the strengths. `reach` is Σ count / Z since the context was entered."""
    outcomes = state.traversal.outcome
    strength, accrued, saved = state.strength, state.accrued, state.saved_strength
    # E(f)       += new s(w) · reach + what has accrued since `_enter`, which subtracted the rest
    # accrued(w) += (new s(w) - old s(w)) · reach
    if first >= np.uint64(len(outcomes)):
        for index in range(size):
            new, old = strength[index], saved[top + index]
            so_far = accrued[index]
            expected[first + index] += so_far + new * reach
            accrued[index] = so_far + (new - old) * reach
            strength[index] = old
        return
    for index in range(size):
        outcome = np.uint32(outcomes[first + index])
        new, old = strength[outcome], saved[top + index]
        so_far = accrued[outcome]
        expected[first + index] += so_far + new * reach
        accrued[outcome] = so_far + (new - old) * reach
        strength[outcome] = old

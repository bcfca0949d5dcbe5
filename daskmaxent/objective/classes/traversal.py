"""One subproblem's Σ log Z and expectations, by a traversal of its histories.

A *traversal* goes through the histories with a stack of contexts, and keeps each outcome's strength
s(w) and their sum Z. It *enters* a context by multiplying in its features, and *leaves* it when a
history lacks it or any context below it on the stack. `ordering.py` chooses the order.

    E(f) = Σ s(outcome of f) · count / Z     over the histories between entering and leaving

The sum of count / Z over those histories is the context's *reach*. E is added up only when the
outcome's strength changes, so a pass costs the features of the contexts that it enters. With one
chain each is entered once, as in the cluster expansion. A history's *top* context serves that
history alone, so it is read and never goes on the stack.

A *dense* context is a row with a cell for every outcome, which the processor takes several at a
time. The arrays of factors and of expectations hold the features, and then these rows.
"""

from typing import Any, NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import MIN_Z_RATIO
from daskmaxent.util.array_types import Bytes, FloatRows, Floats, IntRows, Ints
from daskmaxent.util.fastmath import log
from daskmaxent.util.intrinsics import prefetch
from daskmaxent.util.jit import jit_helper

_VECTOR_CELLS = 16
_CACHE_LINE_BYTES = 64
_PREFETCH_DISTANCE = 8


def whole_vectors(cells: int) -> int:
    """Round up a number of cells, so that a dense row needs no loop for its remainder."""
    return -(-cells // _VECTOR_CELLS) * _VECTOR_CELLS


def _aligned_cells(count: int) -> Floats:
    """Allocate cells of which no vector lies across two cache lines."""
    cells = np.empty(count + _VECTOR_CELLS)
    return cells[-cells.ctypes.data % _CACHE_LINE_BYTES // cells.itemsize :][:count]


class Walk(NamedTuple):
    entries: Ints
    """History by history, the contexts that it enters and then its top."""
    kept_depth: Bytes
    """For each history, how many of the contexts on the stack stay there."""
    entered: Bytes
    """For each history, how many contexts it enters."""
    counts: Floats


class Traversal(NamedTuple):
    walk: Walk
    bounds: IntRows
    """For each context, where its features or its dense row begin and end. The last has none."""
    outcome: Ints
    """Each feature's outcome."""
    shared_row_count: int
    """The first so many dense rows hold shared weights."""
    sparse_bounds: IntRows
    """For each later row, the bounds of the features that are copied into it."""
    max_depth: int


class TraversalState(NamedTuple):
    """A traversal, and the buffers that a pass along it changes."""

    traversal: Traversal
    base_strength: Floats
    """Each outcome's strength before any context. It has the width of a dense row."""
    first_dense: int
    """The cell at which the dense rows begin."""
    factor: Floats
    """Each feature's exp(weight). The caller fills these in, and the shared rows."""
    expected: Floats
    context_reach: Floats
    """Each context's Σ count / Z over the histories that have it."""
    strength: Floats
    """A row for the base, and one for each dense context on the stack. The last is in force."""
    accrued: Floats
    """What the contexts that have been left added to each expectation, in the same rows."""
    z: Floats
    """Each history's Z."""
    stack: Ints
    """The contexts that have not been left."""
    saved_sums: FloatRows
    """For each context on the stack, Z and the reach before it."""
    saved_cells: FloatRows
    """For each sparse feature on the stack, its outcome's strength and accrued sum before it."""

    @classmethod
    def allocate(cls, traversal: Traversal, base_strength: Floats) -> "TraversalState":
        width = whole_vectors(len(base_strength))
        first_dense = whole_vectors(len(traversal.outcome))
        cells = first_dense + width * (traversal.shared_row_count + len(traversal.sparse_bounds))
        factor = _aligned_cells(cells)
        factor[first_dense:] = 1
        depth = traversal.max_depth
        return cls(
            traversal,
            np.pad(base_strength, (0, width - len(base_strength))),
            first_dense,
            factor,
            expected=_aligned_cells(cells),
            context_reach=np.empty(len(traversal.bounds)),
            strength=_aligned_cells((1 + depth) * width),
            accrued=_aligned_cells((1 + depth) * width),
            z=np.empty_like(traversal.walk.counts),
            stack=np.empty(depth, np.int32),
            saved_sums=np.empty((depth, 2)),
            saved_cells=np.empty((2, depth * width)),
        )

    def shared_rows(self, cells: Floats) -> FloatRows:
        """Return a view of the shared rows of `factor` or of `expected`, with their padding."""
        rows = cells[self.first_dense :].reshape(-1, len(self.base_strength))
        return rows[: self.traversal.shared_row_count]


@jit_helper
def traverse(state: TraversalState) -> float:
    """Fill in the expectations and the reaches.

    Return Σ count · log Z, or infinity if rounding has spoilt it.
    """
    traversal, factor, expected = state.traversal, state.factor, state.expected
    width = len(state.base_strength)
    first_copy = state.first_dense + width * traversal.shared_row_count
    for cell in range(np.uint64(len(expected))):
        expected[cell] = 0.0
    for context in range(np.uint64(len(state.context_reach))):
        state.context_reach[context] = 0.0
    for row, (first, end) in enumerate(traversal.sparse_bounds):
        row_factors = factor[first_copy + width * row :]
        for feature in range(np.uint64(first), np.uint64(end)):
            row_factors[np.uint32(traversal.outcome[feature])] = factor[feature]
    is_sound = _walk(state)
    for row, (first, end) in enumerate(traversal.sparse_bounds):
        row_expected = expected[first_copy + width * row :]
        for feature in range(np.uint64(first), np.uint64(end)):
            expected[feature] = row_expected[np.uint32(traversal.outcome[feature])]
    log_z = 0.0
    for history in range(np.uint64(len(state.z))):
        log_z += traversal.walk.counts[history] * log(state.z[history])
    return log_z if is_sound else np.inf


@jit_helper
def _walk(state: TraversalState) -> bool:
    """Return whether every Z kept enough of its digits."""
    walk = state.traversal.walk
    z = 0.0
    reach = 0.0  # Σ count / Z over the histories so far
    is_sound = True
    for outcome in range(np.uint64(len(state.base_strength))):
        state.strength[outcome] = state.base_strength[outcome]
        state.accrued[outcome] = 0.0
        z += state.base_strength[outcome]
    one = np.uint64(1)
    depth = entry = np.uint64(0)
    row = np.uint64(0)  # The strengths in force begin here.
    saved = np.uint64(0)  # This many of `saved_cells` are in use.
    histories = np.uint64(len(walk.counts))
    for history in range(histories + one):  # The last round empties the stack.
        kept_depth = np.uint64(walk.kept_depth[history] if history < histories else 0)
        while depth > kept_depth:
            depth -= one
            context = np.uint32(state.stack[depth])
            first, size, is_dense = _cells_of(state, context)
            z = state.saved_sums[depth, 0]
            own_reach = reach - state.saved_sums[depth, 1]
            state.context_reach[context] += own_reach
            if is_dense:
                row -= size
                _leave_dense(state, first, size, row, own_reach)
            else:
                saved -= size
                _leave_sparse(state, first, size, row, saved, own_reach)
        if history == histories:
            break

        for _ in range(walk.entered[history]):
            context = _next_context(state, entry)
            entry += one
            first, size, is_dense = _cells_of(state, context)
            state.stack[depth] = context
            state.saved_sums[depth, 0] = z
            state.saved_sums[depth, 1] = reach
            depth += one
            if is_dense:
                gain = _enter_dense(state, first, size, row)
                row += size
            else:
                gain = _enter_sparse(state, first, size, row, saved)
                saved += size
            is_sound &= z + gain > MIN_Z_RATIO * z
            z += gain

        top = _next_context(state, entry)
        entry += one
        first, size, is_dense = _cells_of(state, top)
        if is_dense:
            state.z[history] = _apply_dense_top(state, first, size, row, z, walk.counts[history])
        else:
            state.z[history] = _apply_sparse_top(state, first, size, row, z, walk.counts[history])
        is_sound &= state.z[history] > MIN_Z_RATIO * z
        own_reach = walk.counts[history] / state.z[history]
        state.context_reach[top] += own_reach
        reach += own_reach
    return is_sound


@jit_helper
def _cells_of(state: TraversalState, context: Any) -> tuple[Any, Any, bool]:
    """Return the context's first cell, its number of cells, and whether it is dense."""
    first, end = state.traversal.bounds[context, 0], state.traversal.bounds[context, 1]
    return np.uint64(first), np.uint64(end - first), end > state.first_dense


@jit_helper
def _next_context(state: TraversalState, entry: Any) -> Any:
    """Return an entry's context. Start to fetch the features of a later entry, and the bounds of
    one as much later again."""
    entries, bounds = state.traversal.walk.entries, state.traversal.bounds
    index, last = int(np.int64(entry)), len(entries) - 1
    far = entries[np.uint64(min(index + 2 * _PREFETCH_DISTANCE, last))]
    near = entries[np.uint64(min(index + _PREFETCH_DISTANCE, last))]
    prefetch(bounds, 2 * far)
    first = bounds[np.uint32(near), 0]
    prefetch(state.context_reach, near)
    prefetch(state.traversal.outcome, first)
    prefetch(state.factor, first)
    prefetch(state.expected, first)
    return np.uint32(entries[entry])


@jit_helper
def _enter_sparse(state: TraversalState, first: Any, size: Any, row: Any, saved: Any) -> float:
    """Multiply in a context's features, and return what Z gains."""
    # s(w) ← s(w) · factor(f)        gain = Σ (new s(w) - old s(w))
    gain = 0.0
    for index in range(size):
        cell = row + np.uint32(state.traversal.outcome[first + index])
        state.saved_cells[0, saved + index] = old = state.strength[cell]
        state.saved_cells[1, saved + index] = state.accrued[cell]
        state.strength[cell] = new = old * state.factor[first + index]
        gain += new - old
    return gain


@jit_helper
def _leave_sparse(
    state: TraversalState, first: Any, size: Any, row: Any, saved: Any, reach: float
) -> None:
    """Restore the strengths. `reach` is Σ count / Z since the context was entered."""
    # E(f)       += new s(w) · reach + what has accrued since entering
    # accrued(w) += (new s(w) - old s(w)) · reach
    for index in range(size):
        cell = row + np.uint32(state.traversal.outcome[first + index])
        new, old = state.strength[cell], state.saved_cells[0, saved + index]
        accrued = state.accrued[cell]
        state.expected[first + index] += new * reach + accrued - state.saved_cells[1, saved + index]
        state.accrued[cell] = accrued + (new - old) * reach
        state.strength[cell] = old


@jit_helper
def _apply_sparse_top(
    state: TraversalState, first: Any, size: Any, row: Any, z: float, count: float
) -> float:
    """Do what entering and leaving would do for one history, and return its Z."""
    for feature in range(first, first + size):
        cell = row + np.uint32(state.traversal.outcome[feature])
        z += state.strength[cell] * (state.factor[feature] - 1)
    reach = count / z
    for feature in range(first, first + size):
        cell = row + np.uint32(state.traversal.outcome[feature])
        without = state.strength[cell] * reach
        expected = without * state.factor[feature]
        state.expected[feature] += expected
        state.accrued[cell] += expected - without
    return z


@jit_helper
def _enter_dense(state: TraversalState, first: Any, size: Any, row: Any) -> float:
    """Do as `_enter_sparse` does, into the row above."""
    above = row + size
    gain = 0.0
    for index in range(size):
        old = state.strength[row + index]
        state.strength[above + index] = new = old * state.factor[first + index]
        state.accrued[above + index] = 0.0
        gain += new - old
    return gain


@jit_helper
def _leave_dense(state: TraversalState, first: Any, size: Any, row: Any, reach: float) -> None:
    """Do as `_leave_sparse` does, from the row above."""
    above = row + size
    for index in range(size):
        expected = state.strength[above + index] * reach + state.accrued[above + index]
        state.expected[first + index] += expected
        state.accrued[row + index] += expected - state.strength[row + index] * reach


@jit_helper
def _apply_dense_top(
    state: TraversalState, first: Any, size: Any, row: Any, z: float, count: float
) -> float:
    for index in range(size):
        z += state.strength[row + index] * (state.factor[first + index] - 1)
    reach = count / z
    for index in range(size):
        without = state.strength[row + index] * reach
        expected = without * state.factor[first + index]
        state.expected[first + index] += expected
        state.accrued[row + index] += expected - without
    return z

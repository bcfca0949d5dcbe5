"""Planning a traversal: the order of the histories, and of each history's contexts on the stack.

A pass costs the features of the contexts that it enters, and a context is entered again whenever
one below it changes. So each history stacks its contexts from large to small, above any that the
caller wants lowest, and the histories are sorted by their stacks. A large context that is still
entered often is made dense. `traversal.py` defines these terms.
"""

import numpy as np

from daskmaxent.objective.classes.traversal import Traversal, Walk, whole_vectors
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bytes, Floats, IntRows, Ints
from daskmaxent.util.intrinsics import prefetch
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.sorting import check_fits_int32, sort_order

_TOO_MANY_FIX = "Use --min-count, a lower --order, or more --classes."
_SORTED_DEPTH = 4
"""Higher on the stack, too few histories have the same contexts for sorting to pay."""
_MIN_RANKED_SIZE = 3
"""Smaller contexts stay in the order of the rows, which is also their order in memory."""
DENSE_SPEEDUP = 4
_DENSE_OVERHEAD = 40
"""A dense context takes as long as a sparse one of (outcomes + overhead) / speedup features."""
_MIN_DENSE_ENTRIES = 3
_PREFETCH_DISTANCE = 16


def plan_traversal(
    row_contexts: IntRows,
    counts: Floats,
    bounds: IntRows,
    outcome: Ints,
    outcomes: int,
    shared_row_count: int,
    lowest: Ints,
) -> Traversal:
    """Plan the pass over rows whose contexts are `row_contexts`, as [level, row].

    `bounds` holds each context's first feature and the end of its features. The shared rows are
    numbered on from those contexts. The `lowest` contexts go lowest on the stack, in their order.
    """
    sizes = np.append(bounds[:, 1] - bounds[:, 0], np.full(shared_row_count, outcomes, np.int32))
    walk = plan_walk(row_contexts, counts, sizes, lowest)
    times_entered = np.bincount(walk.entries, minlength=len(sizes))[: len(bounds)]
    is_large = sizes[: len(bounds)] >= (outcomes + _DENSE_OVERHEAD) / DENSE_SPEEDUP
    made_dense = np.flatnonzero(is_large & (times_entered >= _MIN_DENSE_ENTRIES))
    sparse_bounds = bounds[made_dense]

    dense = np.append(np.arange(len(bounds), len(sizes)), made_dense)
    width = whole_vectors(outcomes)
    first_dense = whole_vectors(len(outcome))
    check_fits_int32(first_dense + width * len(dense), "One class's features", _TOO_MANY_FIX)
    row_starts = first_dense + width * np.arange(len(dense))
    bounds = np.pad(bounds, ((0, shared_row_count + 1), (0, 0)))
    bounds[dense] = np.stack([row_starts, row_starts + width], axis=1)
    return Traversal(walk, bounds, outcome, shared_row_count, sparse_bounds, len(row_contexts))


def plan_walk(row_contexts: IntRows, counts: Floats, sizes: Ints, lowest: Ints) -> Walk:
    """Return a walk through the rows' contexts that have features, of which they have `sizes`."""
    depth, rows = row_contexts.shape
    check_fits_int32((depth + 1) * rows, "One class's features", _TOO_MANY_FIX)
    ranks = _rank_contexts(sizes, lowest)
    stacks = np.empty((rows, depth), np.int32)
    keys = np.empty((min(depth, _SORTED_DEPTH), rows), np.int32)
    totals = np.empty(rows)
    histories = _stack_histories(row_contexts, counts, ranks, stacks, keys, totals)
    order = sort_order(list(keys[:, :histories]), histories)
    del keys

    entries = np.empty((depth + 1) * histories, np.int32)
    kept_depth, entered = np.empty((2, histories), np.uint8)
    entry_count = _list_entries(stacks, order, len(sizes), entries, kept_depth, entered)
    entries.resize(entry_count, refcheck=False)
    return Walk(entries, kept_depth, entered, totals.take(order))


def _rank_contexts(sizes: Ints, lowest: Ints) -> Ints:
    """Return each context's rank, which is low for one that goes low on the stack. One without
    features has the rank `ABSENT`, and so has `ABSENT` itself."""
    is_large = sizes >= _MIN_RANKED_SIZE
    is_large[lowest] = False
    large = np.flatnonzero(is_large)
    ranked = np.append(lowest, large[np.argsort(-sizes[large], kind="stable")])
    ranks = np.full(len(sizes) + 1, len(ranked), np.int32)
    ranks[ranked] = np.arange(len(ranked))
    ranks[np.append(sizes == 0, True)] = ABSENT
    return ranks


@kernel(KernelUse.ON_DEMAND)
def _stack_histories(
    row_contexts: IntRows,
    counts: Floats,
    ranks: Ints,
    stacks: IntRows,
    keys: IntRows,
    totals: Floats,
) -> int:
    """List each history's contexts by rank in `stacks`, and the first few ranks in `keys`.

    Return the number of histories. Consecutive rows with the same contexts make one.
    """
    levels = len(row_contexts)
    stack_ranks = np.empty(levels, np.int32)
    histories = 0
    for row in range(len(counts)):
        is_repeat = row > 0
        for level in range(levels):
            is_repeat &= row_contexts[level, row] == row_contexts[level, row - 1]
        if is_repeat:
            totals[histories - 1] += counts[row]
            continue
        stack = stacks[histories]
        stack[:] = stack_ranks[:] = ABSENT
        depth = 0
        for context in row_contexts[:, row]:
            rank = ranks[context]
            if rank == ABSENT:
                continue
            place = depth
            while place and stack_ranks[place - 1] > rank:
                stack[place], stack_ranks[place] = stack[place - 1], stack_ranks[place - 1]
                place -= 1
            stack[place], stack_ranks[place] = context, rank
            depth += 1
        for place in range(len(keys)):
            keys[place, histories] = stack_ranks[place]
        totals[histories] = counts[row]
        histories += 1
    return histories


@kernel(KernelUse.ON_DEMAND)
def _list_entries(
    stacks: IntRows, order: Ints, no_top: int, entries: Ints, kept_depth: Bytes, entered: Bytes
) -> int:
    """Fill in a walk through the stacks in this order, and return its number of entries.

    A history's top is the largest context that neither neighbour has in its place, or `no_top`.
    """
    levels = stacks.shape[1]
    last = len(order) - 1
    count = with_previous = 0
    for index, history in enumerate(order):
        prefetch(stacks, levels * order[min(index + _PREFETCH_DISTANCE, last)])
        stack, following = stacks[history], stacks[order[min(index + 1, last)]]
        depth = with_following = 0
        while depth < levels and stack[depth] != ABSENT:
            is_common = (
                index < last and with_following == depth and stack[depth] == following[depth]
            )
            with_following += is_common
            depth += 1
        top = max(with_previous, with_following)
        first_entry = count
        for place in range(with_previous, depth):
            entries[count] = stack[place]
            count += place != top
        kept_depth[index] = with_previous
        entered[index] = count - first_entry
        entries[count] = stack[top] if top < depth else no_top
        count += 1
        with_previous = with_following
    return count

"""The crossed engine's sums, for one problem (see docs/method.md).

A *tour* goes through the histories in sorted order, and keeps each outcome's strength. It *enters*
a context by multiplying in its features, and *leaves* it when a history lacks it or any entered
earlier. With one chain that is the cluster expansion: each context is entered once.
"""

from typing import Any, NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import CANCELLED
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.fastmath import log
from daskmaxent.util.jit import KernelUse, jit_helper, kernel


class Traversal(NamedTuple):
    outcome: Ints
    """By feature. A context beyond these has a feature for every outcome, in order."""
    first: Ints
    """By entry: where its context's features begin."""
    end: Ints
    kept: Ints
    """By history: how many of the entered contexts stay."""
    entries: Ints
    """By history: where its entries end."""
    counts: Floats
    depth: int

    @classmethod
    def through(cls, contexts: IntRows, counts: Floats, starts: Ints, outcome: Ints) -> "Traversal":
        """`contexts` is [place on the stack, row]. Context c has features from `starts[c]` on."""
        by_entry = np.empty((2, contexts.size), np.int32)
        by_history, totals = np.empty((2, len(counts)), np.int32), np.empty(len(counts))
        histories = _plan(contexts, counts, starts, by_entry, by_history, totals)
        kept, ends = by_history[:, :histories].copy()
        first, end = by_entry[:, : ends[-1] if histories else 0].copy()
        return cls(outcome, first, end, kept, ends, totals[:histories].copy(), len(contexts))


class Trip(NamedTuple):
    """A tour, and room for going along it."""

    tour: Traversal
    base: Floats
    """By outcome, as are the next two: its strength before any context."""
    strength: Floats
    excess: Floats
    """The expectation so far, less what the present strength accounts for."""
    partition: Floats
    """By history."""
    stack: Ints
    """The entries that have not been left."""
    marks: Floats
    """For each of those: Z and the reach before it."""
    saved: Floats
    """And the strengths that it changed."""

    @classmethod
    def along(cls, tour: Traversal, base: Floats) -> "Trip":
        sums = np.empty_like(base), np.empty_like(base), np.empty_like(tour.counts)
        marks, saved = np.empty(2 * tour.depth), np.empty(tour.depth * len(base))
        return cls(tour, base, *sums, np.empty(tour.depth, np.int32), marks, saved)


@kernel(KernelUse(0))
def _plan(
    contexts: IntRows,
    counts: Floats,
    starts: Ints,
    by_entry: IntRows,
    by_history: IntRows,
    totals: Floats,
) -> int:
    histories = entries = 0
    for row in range(len(counts)):
        place = kept = 0
        while (
            row > 0 and place < len(contexts) and contexts[place, row] == contexts[place, row - 1]
        ):
            kept += contexts[place, row] != ABSENT
            place += 1
        if row > 0 and place == len(contexts):
            totals[histories - 1] += counts[row]
            continue
        for later in range(place, len(contexts)):
            context = contexts[later, row]
            if context != ABSENT:
                by_entry[0, entries], by_entry[1, entries] = starts[context], starts[context + 1]
                entries += 1
        by_history[0, histories], by_history[1, histories] = kept, entries
        totals[histories] = counts[row]
        histories += 1
    return histories


@jit_helper
def _enter(trip: Trip, first: Any, size: Any, top: Any, factor: Floats, expected: Floats) -> float:
    """Returns what Z gains."""
    outcome, strength, excess, saved = trip.tour.outcome, trip.strength, trip.excess, trip.saved
    gain = 0.0
    if first >= np.uint64(len(outcome)):
        for each in range(size):
            saved[top + each] = former = strength[each]
            strength[each] = raised = former * factor[first + each]
            expected[first + each] -= excess[each]
            gain += raised - former
        return gain
    for each in range(size):
        own = np.uint32(outcome[first + each])
        saved[top + each] = former = strength[own]
        strength[own] = raised = former * factor[first + each]
        expected[first + each] -= excess[own]
        gain += raised - former
    return gain


@jit_helper
def _leave(trip: Trip, first: Any, size: Any, top: Any, reach: float, expected: Floats) -> None:
    """`reach` is the sum of count / Z since the context was entered."""
    outcome, strength, excess, saved = trip.tour.outcome, trip.strength, trip.excess, trip.saved
    if first >= np.uint64(len(outcome)):
        for each in range(size):
            raised, former, past = strength[each], saved[top + each], excess[each]
            expected[first + each] += past + raised * reach
            excess[each], strength[each] = past + (raised - former) * reach, former
        return
    for each in range(size):
        own = np.uint32(outcome[first + each])
        raised, former, past = strength[own], saved[top + each], excess[own]
        expected[first + each] += past + raised * reach
        excess[own], strength[own] = past + (raised - former) * reach, former


@jit_helper
def expectations(trip: Trip, factor: Floats, expected: Floats) -> float:
    """From exp(weight). Returns the sum of count * ln Z, or infinity if rounding has spoilt it."""
    tour, marks, partition, reach, is_sound = trip.tour, trip.marks, 0.0, 0.0, True
    for each in range(np.uint64(len(expected))):
        expected[each] = 0.0
    for each in range(np.uint64(len(trip.base))):
        trip.strength[each], trip.excess[each] = trip.base[each], 0.0
        partition += trip.base[each]
    depth, entry, top, histories = 0, np.uint64(0), np.uint64(0), len(tour.counts)
    for history in range(histories + 1):
        kept = tour.kept[history] if history < histories else 0
        while depth > kept:
            depth -= 1
            left = np.uint32(trip.stack[depth])
            first = np.uint64(tour.first[left])
            size = np.uint64(tour.end[left]) - first
            partition, top = marks[2 * depth], top - size
            _leave(trip, first, size, top, reach - marks[2 * depth + 1], expected)
        if history == histories:
            break
        while entry < np.uint64(tour.entries[history]):
            first = np.uint64(tour.first[entry])
            size = np.uint64(tour.end[entry]) - first
            trip.stack[depth], marks[2 * depth], marks[2 * depth + 1] = entry, partition, reach
            gain = _enter(trip, first, size, top, factor, expected)
            is_sound &= partition + gain > CANCELLED * partition
            partition, depth, top = partition + gain, depth + 1, top + size
            entry += np.uint64(1)
        trip.partition[history] = partition
        reach += tour.counts[history] / partition
    total = 0.0
    for history in range(np.uint64(histories)):
        total += tour.counts[history] * log(trip.partition[history])
    return total if is_sound else np.inf

"""The conditioned terms of the cluster expansion, over `condition_layout`'s meetings.

An entry's *excess* is the paper's phi: the product of exp(weight) over its features, less one.
"""

import numpy as np

from daskmaxent.arrays import FloatRows, Floats, Ints
from daskmaxent.compiled import KernelUse, kernel
from daskmaxent.expansion.condition_layout import Groups
from daskmaxent.expansion.ngram_sums import CANCELLED
from daskmaxent.expansion.suffix_tree import sort_order
from daskmaxent.expansion.terms import Pairs


@kernel(KernelUse.TRAINING)
def partition_functions(
    groups: Groups, gain: Floats, excess: Floats, context_partition: Floats, partition: Floats
) -> None:
    """Z(c, t) = Z(c) + Y(c, t), where Y(c, t) = Y(parent of c, t) + the sum of gain * excess."""
    features, entries, starts = groups.meeting_feature, groups.meeting_entry, groups.meeting_starts
    for group in range(len(partition)):
        parent = groups.parent[group]
        total = partition[parent] if parent >= 0 else 0.0
        for meeting in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            total += gain[np.uint32(features[meeting])] * excess[np.uint32(entries[meeting])]
        partition[group] = total
    for group in range(len(partition)):
        plain = context_partition[np.uint32(groups.context[group])]
        total = plain + partition[group]
        partition[group] = total if total > CANCELLED * plain else np.nan


@kernel(KernelUse.TRAINING)
def spread_reach(
    groups: Groups,
    reach: Floats,
    gain: Floats,
    excess: Floats,
    feature_reach: Floats,
    entry_mass: Floats,
) -> None:
    """Add reach * excess to each meeting's feature, and reach * gain to its entry."""
    features, entries, starts = groups.meeting_feature, groups.meeting_entry, groups.meeting_starts
    for group in range(len(reach)):
        share = reach[group]
        for meeting in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            feature, entry = np.uint32(features[meeting]), np.uint32(entries[meeting])
            feature_reach[feature] += share * excess[entry]
            entry_mass[entry] += share * gain[feature]


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def spread_reach_by_degree(
    groups: Groups,
    reach: Floats,
    strength: Floats,
    gain: Floats,
    firing: Ints,
    factor: Floats,
    feature_reach: FloatRows,
    entry_mass: FloatRows,
) -> None:
    """As `spread_reach`, keeping apart the terms in which different numbers of features fire.

    `feature_reach` is [condition features that fire, feature] and `entry_mass` is [order of the
    longest match - 1, entry].
    """
    features, entries, starts = groups.meeting_feature, groups.meeting_entry, groups.meeting_starts
    for length in range(len(groups.levels) - 1):
        here, shorter = entry_mass[length], entry_mass[max(length - 1, 0)]
        for group in range(groups.levels[length], groups.levels[length + 1]):
            share = reach[group]
            for meeting in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
                feature, entry = np.uint32(features[meeting]), np.uint32(entries[meeting])
                feature_reach[0, feature] -= share
                feature_reach[np.uint32(firing[entry]), feature] += share * factor[entry]
                here[entry] += share * strength[feature]
                shorter[entry] -= share * (strength[feature] - gain[feature])


@kernel(KernelUse.TRAINING)
def add_at(places: Ints, values: Floats, totals: Floats) -> None:
    for index in range(len(places)):
        totals[np.uint32(places[index])] += values[index]


@kernel(KernelUse.TRAINING)
def _count_features(
    features: Pairs, by_cause: Ints, rows: Pairs, counts: Floats, feature_of: Ints, totals: Floats
) -> None:
    current, first, last = -1, 0, 0
    for row in by_cause:
        if rows.cause[row] != current:
            current = rows.cause[row]
            while last < len(totals) and features.cause[last] < current:
                last += 1
            first = last
            while last < len(totals) and features.cause[last] == current:
                feature_of[features.word[last]] = last
                last += 1
        if feature_of[rows.word[row]] >= first:
            totals[feature_of[rows.word[row]]] += counts[row]


def count_features(features: Pairs, rows: Pairs, counts: Floats, outcomes: int) -> Floats:
    """How often each feature of one kind fires in the rows."""
    totals = np.zeros(len(features.word))
    by_cause = sort_order([rows.cause], len(counts))
    _count_features(features, by_cause, rows, counts, np.full(outcomes, -1, np.int32), totals)
    return totals

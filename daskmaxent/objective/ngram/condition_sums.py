"""Where condition features meet n-gram features in one shard. Built once, read on every pass.

A *condition* is a value of each conditioned kind, together. An *entry* is a condition and a word
that has a feature with at least one of those values. A *group* is a context and a condition that
occur together, and a *meeting* is a feature of a group's context whose word has an entry in its
condition. Groups are numbered like contexts, so a pass reads the features in order.

The conditioned terms of the cluster expansion, over `condition_layout`'s meetings.

An entry's *excess* is the paper's phi: the product of exp(weight) over its features, less one.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import CANCELLED
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import ConditionTerms, Pairs
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.sorting import sort_order, starts_of


class Entries(NamedTuple):
    starts: Longs
    """By condition."""
    word: Ints
    features: IntRows
    """[kind, entry]: an index into all conditioned features; their number stands for none."""
    firing: Ints
    """How many features the entry has."""


class Groups(NamedTuple):
    context: Ints
    condition: Ints
    parent: Ints
    levels: Longs
    meeting_starts: Longs
    meeting_feature: Ints
    meeting_entry: Ints


def _features_of(causes: Ints, features: Pairs) -> tuple[Longs, Longs]:
    """The features of each condition's cause: their (condition, word) keys and their numbers."""
    begins = np.searchsorted(features.cause, causes, "left")
    sizes = np.searchsorted(features.cause, causes, "right") - begins
    numbers = np.arange(sizes.sum()) + np.repeat(begins - (np.cumsum(sizes) - sizes), sizes)
    conditions = np.repeat(np.arange(len(causes), dtype=np.int32), sizes)
    return Pairs(conditions, features.word[numbers]).keys(), numbers


def list_entries(kinds: list[ConditionTerms], values: list[Ints]) -> tuple[Entries, Ints]:
    """The entries of the conditions that the rows have, and each row's condition.

    Without kinds there is one condition, which is given for one row. The value after a kind's last
    stands for none.
    """
    sizes = [len(kind.values) + 1 for kind in kinds]
    combined = np.ravel_multi_index(values, sizes) if kinds else np.zeros(1, np.intp)
    is_present = np.bincount(combined, minlength=1) > 0
    present = np.flatnonzero(is_present)
    causes = np.unravel_index(present, sizes) if kinds else ()
    found = [_features_of(each, kind.pairs) for each, kind in zip(causes, kinds, strict=True)]
    keys = np.unique(np.concatenate([np.empty(0, np.int64), *(own for own, _ in found)]))
    *firsts, none = np.cumsum([0, *(kind.size for kind in kinds)])
    features = np.full((len(kinds), len(keys)), none, np.int32)
    for row, first, (own, numbers) in zip(features, firsts, found, strict=True):
        row[np.searchsorted(keys, own)] = first + numbers
    condition, word = Pairs.from_keys(keys)
    firing = (features < none).sum(axis=0, dtype=np.int32)
    entries = Entries(starts_of(condition, len(present)), word, features, firing)
    return entries, (np.cumsum(is_present, dtype=np.int32) - 1)[combined]


@kernel(KernelUse.TRAINING)
def _add_groups(
    contexts: Ints, conditions: Ints, first: int, newest: Ints, row_group: Ints, out: Groups
) -> int:
    """One level's groups. `contexts` holds each row's context of this length, or -1."""
    groups = before = 0
    for row in range(len(contexts)):
        if contexts[row] < 0:
            continue
        if groups and contexts[row] != out.context[groups - 1]:
            before = groups
        condition = conditions[row]
        if newest[condition] < before:
            newest[condition] = groups
            out.context[groups] = contexts[row]
            out.condition[groups] = condition
            out.parent[groups] = row_group[row]
            groups += 1
        row_group[row] = first + newest[condition]
    return groups


@kernel(KernelUse.TRAINING)
def _find_meetings(
    by_condition: Ints,
    feature_starts: Longs,
    feature_word: Ints,
    entries: Entries,
    entry_of: Ints,
    groups: Groups,
    record: bool,
) -> None:
    """Count each group's meetings into `meeting_starts`; or, once that is summed, record them."""
    current = -1
    for group in by_condition:
        condition, context = groups.condition[group], groups.context[group]
        first, last = entries.starts[condition], entries.starts[condition + 1]
        if condition != current:
            current = condition
            for entry in range(first, last):
                entry_of[entries.word[entry]] = entry
        # Conditions come in ascending order, so a stale `entry_of` is below `first`.
        begin, end = feature_starts[context], feature_starts[context + 1]
        if not record:
            found = last - first
            if context:
                found = 0
                for feature in range(begin, end):
                    found += entry_of[np.uint32(feature_word[feature])] >= first
            groups.meeting_starts[group + 1] = found
            continue
        place, full = groups.meeting_starts[group], groups.meeting_starts[group + 1]
        feature = begin
        while place < full:
            if context == 0:
                feature = entries.word[last - (full - place)]
            entry = entry_of[np.uint32(feature_word[feature])]
            groups.meeting_feature[place] = feature
            groups.meeting_entry[place] = entry
            place += entry >= first
            feature += 1


def _contexts_by_length(tree: NgramTree, row_context: Ints) -> list[Ints]:
    """For each length, every row's context of that length, or -1."""
    found, context = [], row_context
    for first in tree.context_levels[-2::-1]:
        deep_enough = context >= first
        found.append(np.where(deep_enough, context, np.int32(-1)))
        context = np.where(deep_enough, tree.context_parent[context], context)
    return found[::-1]


def build_groups(
    tree: NgramTree, row_context: Ints, row_condition: Ints, entries: Entries
) -> tuple[Groups, Ints]:
    """The groups of rows sorted by history, and each row's longest group."""
    size, no_longs, no_ints = len(row_context), np.empty(0, np.int64), np.empty(0, np.int32)
    columns = np.empty((3, size), np.int32)
    room = Groups(columns[0], columns[1], columns[2], no_longs, no_longs, no_ints, no_ints)
    row_group = np.full(size, -1, np.int32)
    parts, levels = [], [0]
    for contexts in _contexts_by_length(tree, row_context):
        newest = np.full(len(entries.starts), -1, np.int32)
        count = _add_groups(contexts, row_condition, levels[-1], newest, row_group, room)
        parts.append(columns[:, :count].copy())
        levels.append(levels[-1] + count)
    context, condition, parent = np.concatenate(parts, axis=1)
    starts = np.zeros(levels[-1] + 1, np.int64)
    level_starts = np.array(levels, np.int64)
    groups = Groups(context, condition, parent, level_starts, starts, no_ints, no_ints)

    by_condition, feature_starts = sort_order([condition], len(condition)), tree.feature_starts()
    for record in (False, True):
        if record:
            np.cumsum(starts, out=starts)
            features, met_entries = np.empty((2, starts[-1]), np.int32)
            groups = groups._replace(meeting_feature=features, meeting_entry=met_entries)
        entry_of = np.full(tree.feature_levels[1], -1, np.int32)
        _find_meetings(
            by_condition, feature_starts, tree.feature_word, entries, entry_of, groups, record
        )
    return groups, row_group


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

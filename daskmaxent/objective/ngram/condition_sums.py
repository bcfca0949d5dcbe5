"""The terms of the cluster expansion in which condition features and n-grams fire together.

A *condition* t is one value of every `ConditionTerms`, such as a topic and a state together.

    entry    a condition and a word that has a feature with at least one of its values
    excess   an entry's φ(t, w): the product of exp(weight) over its features, less 1
    group    a context c and a condition t that occur together
    term     a group's feature (c, w) whose word has an entry in t. It adds d(c, w) · φ(t, w) to Z.

The terms are listed once, when a shard is loaded, so a pass hashes nothing. Groups are numbered
like contexts, so a pass reads the features in order. `ngram_sums.py` defines the other symbols.
At order 2, Z(c, t) is the paper's b0 + b1 + b2 + b3, regrouped.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import MIN_Z_RATIO
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import ConditionTerms, Pairs
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.sorting import sort_order, starts_of


class ConditionEntries(NamedTuple):
    starts: Longs
    """Where each condition's entries begin."""
    word: Ints
    features: IntRows
    """[template, entry]: an index into all condition features. One past the last means none."""
    firing: Ints
    """How many features the entry has."""


class ConditionGroups(NamedTuple):
    context: Ints
    condition: Ints
    parent: Ints
    """The group of the same condition whose context is a word shorter."""
    levels: Longs
    """Where the groups with each length of context begin."""
    term_starts: Longs
    """Where each group's terms begin."""
    term_feature: Ints
    term_entry: Ints


@kernel(KernelUse.TRAINING)
def fill_group_z(
    groups: ConditionGroups, gain: Floats, excess: Floats, context_z: Floats, z: Floats
) -> None:
    features, entries, starts = groups.term_feature, groups.term_entry, groups.term_starts
    # Y(c, t) = Y(c⁻, t) + Σ d(c, w) · φ(t, w)
    for group in range(len(z)):
        parent = groups.parent[group]
        total = z[parent] if parent >= 0 else 0.0
        for term in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            total += gain[np.uint32(features[term])] * excess[np.uint32(entries[term])]
        z[group] = total
    # Z(c, t) = Z(c) + Y(c, t)
    for group in range(len(z)):
        plain = context_z[np.uint32(groups.context[group])]
        total = plain + z[group]
        z[group] = total if total > MIN_Z_RATIO * plain else np.nan


@kernel(KernelUse.TRAINING)
def spread_reach(
    groups: ConditionGroups,
    reach: Floats,
    gain: Floats,
    excess: Floats,
    feature_reach: Floats,
    entry_mass: Floats,
) -> None:
    features, entries, starts = groups.term_feature, groups.term_entry, groups.term_starts
    # feature_reach(c, w) = Σ R(c, t) · φ(t, w)   over the conditions
    # entry_mass(t, w)    = Σ R(c, t) · d(c, w)   over the contexts
    for group in range(len(reach)):
        group_reach = reach[group]
        for term in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            feature, entry = np.uint32(features[term]), np.uint32(entries[term])
            feature_reach[feature] += group_reach * excess[entry]
            entry_mass[entry] += group_reach * gain[feature]


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def spread_reach_by_degree(
    groups: ConditionGroups,
    reach: Floats,
    strength: Floats,
    gain: Floats,
    firing: Ints,
    factor: Floats,
    feature_reach: FloatRows,
    entry_mass: FloatRows,
) -> None:
    """Do as `spread_reach` does, but keep apart the terms with different numbers of features.

    `feature_reach` is [condition features that fire, feature], and `entry_mass` is [order of the
    longest match - 1, entry].
    """
    features, entries, starts = groups.term_feature, groups.term_entry, groups.term_starts
    # In φ = factor - 1 and d = s - s(parent), the two halves have different degrees.
    for length in range(len(groups.levels) - 1):
        this_order, lower_order = entry_mass[length], entry_mass[max(length - 1, 0)]
        for group in range(groups.levels[length], groups.levels[length + 1]):
            group_reach = reach[group]
            for term in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
                feature, entry = np.uint32(features[term]), np.uint32(entries[term])
                feature_reach[0, feature] -= group_reach
                feature_reach[np.uint32(firing[entry]), feature] += group_reach * factor[entry]
                this_order[entry] += group_reach * strength[feature]
                lower_order[entry] -= group_reach * (strength[feature] - gain[feature])


@kernel(KernelUse.TRAINING)
def add_at(places: Ints, values: Floats, totals: Floats) -> None:
    for index in range(len(places)):
        totals[np.uint32(places[index])] += values[index]


def list_entries(parts: list[ConditionTerms], values: list[Ints]) -> tuple[ConditionEntries, Ints]:
    """Return the entries of the conditions that occur in the rows, and each row's condition.

    `values` has the rows' column for each part, in which the value after the last stands for none.
    Without parts there is one condition, which is returned for one row.
    """
    sizes = [len(terms.values) + 1 for terms in parts]
    combined = np.ravel_multi_index(values, sizes) if parts else np.zeros(1, np.intp)
    is_present = np.bincount(combined, minlength=1) > 0
    present = np.flatnonzero(is_present)
    condition_values = np.unravel_index(present, sizes) if parts else ()
    by_part = list(map(_features_by_condition, parts, condition_values))
    keys = np.unique(np.concatenate([np.empty(0, np.int64), *(keys for keys, _ in by_part)]))

    *firsts, no_feature = np.cumsum([0, *(terms.size for terms in parts)])
    features = np.full((len(parts), len(keys)), no_feature, np.int32)
    for row, first, (part_keys, numbers) in zip(features, firsts, by_part, strict=True):
        row[np.searchsorted(keys, part_keys)] = first + numbers
    condition, word = Pairs.from_keys(keys)
    firing = (features < no_feature).sum(axis=0, dtype=np.int32)
    entries = ConditionEntries(starts_of(condition, len(present)), word, features, firing)
    return entries, (np.cumsum(is_present, dtype=np.int32) - 1)[combined]


def _features_by_condition(terms: ConditionTerms, values: Ints) -> tuple[Longs, Longs]:
    """Return the (condition, word) keys and the numbers of each condition's features."""
    begins = np.searchsorted(terms.pairs.context, values, "left")
    sizes = np.searchsorted(terms.pairs.context, values, "right") - begins
    numbers = np.arange(sizes.sum()) + np.repeat(begins - (np.cumsum(sizes) - sizes), sizes)
    conditions = np.repeat(np.arange(len(values), dtype=np.int32), sizes)
    return Pairs(conditions, terms.pairs.word[numbers]).keys(), numbers


def build_groups(
    tree: NgramTree, row_context: Ints, row_condition: Ints, entries: ConditionEntries
) -> tuple[ConditionGroups, Ints]:
    """Return the groups of rows that are sorted by history, and each row's longest group."""
    buffer = np.empty((3, len(row_context)), np.int32)
    row_group = np.full(len(row_context), -1, np.int32)
    by_level = []
    levels = [0]
    for contexts in _contexts_by_length(tree, row_context):
        newest = np.full(len(entries.starts), -1, np.int32)
        count = _add_groups(contexts, row_condition, levels[-1], newest, row_group, *buffer)
        by_level.append(buffer[:, :count].copy())
        levels.append(levels[-1] + count)
    context, condition, parent = np.concatenate(by_level, axis=1)
    starts = np.zeros(levels[-1] + 1, np.int64)
    no_terms = np.empty(0, np.int32)
    bounds = np.array(levels, np.int64)
    groups = ConditionGroups(context, condition, parent, bounds, starts, no_terms, no_terms)

    by_condition = sort_order([condition], len(condition))
    feature_starts, words = tree.feature_starts(), tree.feature_word
    for record in (False, True):
        if record:
            np.cumsum(starts, out=starts)
            term_feature, term_entry = np.empty((2, starts[-1]), np.int32)
            groups = groups._replace(term_feature=term_feature, term_entry=term_entry)
        entry_of = np.full(tree.feature_levels[1], -1, np.int32)
        _find_terms(by_condition, feature_starts, words, entries, entry_of, groups, record)
    return groups, row_group


def _contexts_by_length(tree: NgramTree, row_context: Ints) -> list[Ints]:
    """Return, for each length, every row's context of that length, or -1."""
    longest_first = []
    context_lengths = tree.level_lengths.astype(np.int8).repeat(np.diff(tree.context_levels))
    row_lengths = context_lengths[row_context]
    for length in range(tree.level_lengths[-1], -1, -1):
        is_long_enough = row_lengths >= length
        longest_first.append(np.where(is_long_enough, row_context, np.int32(-1)))
        row_context = np.where(is_long_enough, tree.context_parent[row_context], row_context)
    return longest_first[::-1]


@kernel(KernelUse.TRAINING)
def _add_groups(
    row_context: Ints,
    row_condition: Ints,
    first_group: int,
    newest: Ints,
    row_group: Ints,
    group_context: Ints,
    group_condition: Ints,
    group_parent: Ints,
) -> int:
    """List one level's groups, and return their count. `newest` is each condition's last group."""
    count = context_start = 0
    for row in range(len(row_context)):
        if row_context[row] < 0:
            continue
        if count and row_context[row] != group_context[count - 1]:
            context_start = count
        condition = row_condition[row]
        if newest[condition] < context_start:
            newest[condition] = count
            group_context[count] = row_context[row]
            group_condition[count] = condition
            group_parent[count] = row_group[row]
            count += 1
        row_group[row] = first_group + newest[condition]
    return count


@kernel(KernelUse.TRAINING)
def _find_terms(
    by_condition: Ints,
    feature_starts: Longs,
    feature_word: Ints,
    entries: ConditionEntries,
    entry_of: Ints,
    groups: ConditionGroups,
    record: bool,
) -> None:
    """Count each group's terms into `term_starts`; or, once that is summed, record them."""
    current = -1
    for group in by_condition:
        condition, context = groups.condition[group], groups.context[group]
        first_entry, end_entry = entries.starts[condition], entries.starts[condition + 1]
        if condition != current:
            current = condition
            for entry in range(first_entry, end_entry):
                entry_of[entries.word[entry]] = entry
        # Conditions come in ascending order, so a stale `entry_of` is below `first_entry`.
        begin, end = feature_starts[context], feature_starts[context + 1]
        if not record:
            count = end_entry - first_entry  # The empty context has a feature for every word.
            if context:
                count = 0
                for feature in range(begin, end):
                    count += entry_of[np.uint32(feature_word[feature])] >= first_entry
            groups.term_starts[group + 1] = count
            continue
        term, end_term = groups.term_starts[group], groups.term_starts[group + 1]
        feature = begin
        while term < end_term:
            if context == 0:
                feature = entries.word[end_entry - (end_term - term)]
            entry = entry_of[np.uint32(feature_word[feature])]
            groups.term_feature[term] = feature
            groups.term_entry[term] = entry
            term += entry >= first_entry  # No branch: the next feature overwrites a miss.
            feature += 1


def count_features(features: Pairs, rows: Pairs, counts: Floats, outcomes: int) -> Floats:
    """Return how often each feature of one template fires in the rows."""
    totals = np.zeros(len(features.word))
    by_value = sort_order([rows.context], len(counts))
    _count_features(features, by_value, rows, counts, np.full(outcomes, -1, np.int32), totals)
    return totals


@kernel(KernelUse.TRAINING)
def _count_features(
    features: Pairs, by_value: Ints, rows: Pairs, counts: Floats, feature_of: Ints, totals: Floats
) -> None:
    value = -1
    first = end = 0  # These bound the value's features, so a stale `feature_of` is below `first`.
    for row in by_value:
        if rows.context[row] != value:
            value = rows.context[row]
            while end < len(totals) and features.context[end] < value:
                end += 1
            first = end
            while end < len(totals) and features.context[end] == value:
                feature_of[features.word[end]] = end
                end += 1
        if feature_of[rows.word[row]] >= first:
            totals[feature_of[rows.word[row]]] += counts[row]

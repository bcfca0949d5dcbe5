"""One shard's sums by cluster expansion. `direct.DirectSum` gives the same by brute force.

Weights and results come in two parts: the *shared* features that the shard has, and its *own*
n-grams. Results for shared features are this shard's part of the total, less what `trunk` leaves
out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram import condition_sums, ngram_sums, window_sums
from daskmaxent.objective.ngram.condition_sums import build_groups, list_entries
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.ngram.word_window import WindowBuffers
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.terms import Pairs, SharedTerms
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.sorting import sort_order


class Expectations(NamedTuple):
    log_z: float
    """The sum of log Z over the tokens; NaN if rounding has spoilt it."""
    shared_reach: Floats
    shared: Floats
    local: Floats
    trunk_mass: Floats
    """The part of a shared n-gram's expectation for which it is the longest match."""


class Polynomials(NamedTuple):
    """Column M - 1 is the part of a feature's expectation in which M features fire."""

    log_partition: float
    trunk_reach: Floats
    shared: FloatRows
    own: FloatRows


class _Normalised(NamedTuple):
    log_partition: float
    trunk_reach: Floats
    strength: Floats
    gain: Floats
    entry_factor: Floats
    context_reach: Floats
    masses: window_sums.Masses


class ClusterExpansion:
    def __init__(self, shared: SharedTerms, in_trunk: Ints, tree: NgramTree, rows: Columns) -> None:
        """The rows are sorted by history, and have their longest `context`. `in_trunk` lists,
        ascending, the shared n-grams that the tree has. The tree and the rows number an outcome by
        its unigram's place in that list."""
        outcomes, self.tree = int(tree.feature_levels[1]), tree
        self.shared_ngram_count = len(in_trunk)
        """The tree's first own feature."""
        others = np.arange(shared.shared_ngram_count, shared.size, dtype=np.int32)
        self.shared_features = np.concatenate([in_trunk, others], dtype=np.int32)
        bigrams = slice(outcomes, self.shared_ngram_count)
        present = Pairs(
            tree.context_word[tree.feature_context[bigrams]], tree.feature_word[bigrams]
        )
        nested = replace(shared.ngrams, outcomes=outcomes, bigrams=present)
        self.shared = shared = SharedTerms(nested, *shared.parts[1:])
        """Those that the shard has."""
        self._groups = self._visits = None
        contexts, counts = rows["context"], np.asarray(rows["count"], np.float64)
        values = [rows[kind.column] for kind in shared.conditions]
        self._entries, condition = list_entries(shared.conditions, values)
        if shared.conditions:
            self._groups, group = build_groups(tree, contexts, condition, self._entries)
            group_count = len(self._groups.context)
        else:
            group, group_count = contexts, len(tree.context_parent)
            condition = np.zeros(len(group), np.int32)
        self._group_counts = np.bincount(group, counts, group_count).astype(float, copy=False)
        self.context_counts = self._group_counts
        """The tokens for which each context is the longest."""
        if self._groups is not None:
            self.context_counts = np.zeros(len(tree.context_parent))
            condition_sums.add_at(self._groups.context, self._group_counts, self.context_counts)

        if shared.window.size:
            order = sort_order([condition], len(condition))
            order = order[counts[order] > 0]
            per_row = (contexts, condition, group, rows["position"], rows["earlier"], counts)
            self._visits = window_sums.Visits._make(
                [*(each[order] for each in per_row), rows["stream"], tree.feature_starts()]
            )

        self.shared_counts = np.zeros(shared.size)
        """Those beyond the trunk stay 0 if the rows have no outcomes."""
        counted = [tree.feature_count[: shared.shared_ngram_count]]
        if (words := rows.get("word")) is not None:
            for kind, causes in zip(shared.conditions, values, strict=True):
                seen = Pairs(causes, words)
                counted.append(condition_sums.count_features(kind.pairs, seen, counts, outcomes))
            if self._visits is not None:
                counted += [window_sums.count_firing(shared.window, self._visits, words[order])]
        np.concatenate(counted, out=self.shared_counts[: sum(map(len, counted))])

    @property
    def local_counts(self) -> Floats:
        return self.tree.feature_count[self.shared_ngram_count :]

    def tree_in_alphabet(self) -> NgramTree:
        """The tree, with its outcomes numbered as the whole model numbers them."""
        return self.tree._replace(feature_word=self.shared_features.take(self.tree.feature_word))

    def partial_sums(
        self, totals: list[float], reach: list[Floats], values: FloatRows
    ) -> PartialSums:
        """`values` has a row for each shared feature that the shard has."""
        is_used = np.zeros(len(values), np.bool_)
        for column in values.T:
            is_used |= column != 0
        used = np.flatnonzero(is_used)
        features = self.shared_features[used]
        return PartialSums(np.array(totals, float), np.array(reach), features, values.take(used, 0))

    @property
    def term_count(self) -> int:
        """About how many terms a pass adds up."""
        terms = len(self.tree.feature_word)
        if self._groups is not None:
            terms += len(self._groups.meeting_entry)
        if self._visits is not None:
            in_window = np.minimum(self._visits.earlier, self.shared.window.windows[-1])
            terms += int(in_window.sum(dtype=np.int64))
        return terms

    def expectations(
        self, shared_weights: SharedWeights, own_weights: Floats, hold_per_token: bool = False
    ) -> Expectations:
        """While all per-token features weigh 0, `hold_per_token` skips their costly terms and
        reports their counts as met."""
        tree, trunk = self.tree, self.shared.shared_ngram_count
        visits = None if hold_per_token else self._visits
        base = self._normalise(shared_weights, own_weights, 1, visits)
        mass = np.zeros(len(base.strength))
        entry_mass = np.zeros(len(base.entry_factor))
        if self._groups is not None:
            reach, excess = base.masses.reach, base.entry_factor - 1
            condition_sums.spread_reach(self._groups, reach, base.gain, excess, mass, entry_mass)
        ngram_sums.own_masses(tree, base.strength, base.context_reach, mass)
        if visits is not None:
            mass += base.masses.ngram[:, 0]
        else:
            base.masses.per_token[:, 0] = self.shared_counts[self.shared.per_token_span]
        trunk_mass, expected = mass[:trunk].copy(), mass
        ngram_sums.add_to_ancestors(tree.feature_parent, expected)
        base.masses.entry[:, 0] += entry_mass * base.entry_factor
        shared = self._join_shared(expected[:trunk, None], base.masses)[:, 0]
        return Expectations(*base[:2], shared, expected[trunk:], trunk_mass)

    def polynomials(self, shared_weights: SharedWeights, own_weights: Floats) -> Polynomials:
        tree, trunk, order = self.tree, self.shared.shared_ngram_count, self.shared.ngrams.order
        base = self._normalise(shared_weights, own_weights, self.shared.most_firing, self._visits)
        firing, size = self._entries.firing, len(base.strength)
        layers = 1 + int(firing.max(initial=0))
        masses = np.zeros((layers, size))
        if self._groups is not None:
            entry_mass = np.zeros((order, len(firing)))
            factors = base.masses.reach, base.strength, base.gain, firing, base.entry_factor
            condition_sums.spread_reach_by_degree(self._groups, *factors, masses, entry_mass)
            for length in range(order):
                terms = entry_mass[length] * base.entry_factor
                base.masses.entry[np.arange(len(firing)), length + firing] += terms
        coefficients = base.masses.ngram
        for conditions, mass in enumerate(masses):
            ngram_sums.own_masses(tree, base.strength, base.context_reach, mass)
            ngram_sums.add_to_degree(mass, tree.feature_levels, conditions, coefficients)
            base.context_reach.fill(0)  # The plain reach belongs to the first layer alone.
        ngram_sums.add_rows_to_ancestors(tree.feature_parent, coefficients)
        shared = self._join_shared(coefficients[:trunk], base.masses)
        return Polynomials(*base[:2], shared, coefficients[trunk:])

    def _normalise(
        self,
        shared_weights: SharedWeights,
        own_weights: Floats,
        columns: int,
        visits: window_sums.Visits | None,
    ) -> _Normalised:
        """Every partition function, and from them the reach of every group and context."""
        tree, groups, entries, shared = self.tree, self._groups, self._entries, self.shared
        size, contexts = len(tree.feature_word), len(tree.context_parent)
        strength, weights = np.empty(size), shared_weights.weights[self.shared_features]
        np.exp(weights[: shared.shared_ngram_count], out=strength[: shared.shared_ngram_count])
        np.exp(own_weights, out=strength[shared.shared_ngram_count :])
        gain, known = strength, shared_weights.z
        partition = context_partition = np.empty(contexts)
        ngram_sums.partition_functions_below(tree, strength, known, context_partition)
        of_conditions = np.append(weights[shared.condition_span], 0.0)
        entry_factor = np.exp(of_conditions[entries.features].sum(axis=0))
        if groups is not None:
            gain, partition = np.empty(size), np.empty(len(groups.context))
            ngram_sums.gains(tree.feature_parent, strength, gain)
            excess = entry_factor - 1
            condition_sums.partition_functions(groups, gain, excess, context_partition, partition)

        ngram_rows = size if visits is not None or columns == shared.most_firing else 0
        masses = window_sums.Masses(
            reach=np.empty(len(partition)),
            ngram=np.zeros((ngram_rows, columns)),
            entry=np.zeros((len(entry_factor), columns)),
            per_token=np.zeros((shared.window.size, columns)),
        )
        if visits is None:
            np.log(partition, out=masses.reach)
            log_partition = ngram_sums.weigh_histories(self._group_counts, partition, masses.reach)
        else:
            masses.reach.fill(0)
            window_factor = np.exp(weights[shared.per_token_span])
            factors = window_sums.Factors(strength, entry_factor, window_factor, partition)
            window = WindowBuffers.allocate(shared.window.table)
            work = window_sums.Workspace.fresh(shared.ngrams.outcomes, shared.ngrams.order)
            log_partition = window_sums.add_window_terms(
                tree, entries, shared.window.table, visits, factors, window, work, masses
            )

        if groups is None:
            context_reach = masses.reach
            ngram_sums.add_to_ancestors(tree.context_parent, context_reach)
        else:
            ngram_sums.add_to_ancestors(groups.parent, masses.reach)
            context_reach = np.zeros(contexts)
            condition_sums.add_at(groups.context, masses.reach, context_reach)
        trunk_reach = context_reach[: len(known)].copy()
        context_reach[: len(known)] = 0
        factors_by_term = strength, gain, entry_factor
        return _Normalised(log_partition, trunk_reach, *factors_by_term, context_reach, masses)

    def _join_shared(self, trunk: FloatRows, masses: window_sums.Masses) -> FloatRows:
        span, entries = self.shared.condition_span, self._entries
        size = span.stop - span.start
        conditions = np.zeros((trunk.shape[1], size + 1))
        for totals, column in zip(conditions, masses.entry.T.copy(), strict=True):
            for features in entries.features:
                condition_sums.add_at(features, column, totals)
        return np.concatenate([trunk, conditions.T[:size], masses.per_token])

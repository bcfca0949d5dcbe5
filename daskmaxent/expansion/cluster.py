"""One shard's sums by cluster expansion. `direct.DirectSum` gives the same by brute force.

Weights and results come in two parts: the *shared* features, laid out as `terms` says, and
the shard's *own* n-grams. Results for shared features are this shard's part of the total. Results
for own features live in the thread's scratch space: use them before the next pass.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import FloatRows, Floats
from daskmaxent.compiled import Scratch
from daskmaxent.expansion import condition_sums, ngram_sums, token_sums
from daskmaxent.expansion.condition_layout import build_groups, list_entries
from daskmaxent.expansion.suffix_tree import Matches, NgramTree, sort_order
from daskmaxent.expansion.terms import Pairs, SharedTerms
from daskmaxent.expansion.window import Window
from daskmaxent.storage.columns import Columns

BY_FEATURE = _STRENGTH, _GAIN, _MASS = Scratch(), Scratch(), Scratch()
"""Free between passes, when a solver may use them."""
_CONTEXT_PARTITION, _PARTITION, _CONTEXT_REACH, _REACH, _BY_DEGREE = (Scratch() for _ in range(5))


class Expectations(NamedTuple):
    log_partition: float
    """The sum of log Z over the tokens; NaN if rounding has spoilt it."""
    shared: Floats
    own: Floats
    trunk_mass: Floats
    """The part of a shared n-gram's expectation for which it is the longest match."""
    own_mass: Floats


class Polynomials(NamedTuple):
    """Column M - 1 is the part of a feature's expectation in which M features fire."""

    log_partition: float
    shared: FloatRows
    own: FloatRows


class _Normalised(NamedTuple):
    log_partition: float
    strength: Floats
    gain: Floats
    entry_factor: Floats
    context_reach: Floats
    masses: token_sums.Masses


class ClusterExpansion:
    def __init__(
        self, shared: SharedTerms, tree: NgramTree, matches: Matches, rows: Columns
    ) -> None:
        """The rows are sorted by history."""
        self.shared, self.tree = shared, tree
        self._groups = self._visits = None
        words, counts = rows["word"], rows["count"]
        values = [rows[kind.column] for kind in shared.conditioned]
        self._entries, condition = list_entries(shared.conditioned, values)
        if shared.conditioned:
            self._groups, group = build_groups(tree, matches.context, condition, self._entries)
            group_count = len(self._groups.context)
        else:
            group, group_count = matches.context, len(tree.context_parent)
            condition = np.zeros(len(group), np.int32)
        self._group_counts = np.bincount(group, counts, group_count).astype(float, copy=False)

        self.own_counts = tree.feature_count[shared.trunk :]
        counted = [tree.feature_count[: shared.trunk].astype(np.float64)]
        for kind, causes in zip(shared.conditioned, values, strict=True):
            seen, outcomes = Pairs(causes, words), shared.nested.outcomes
            counted.append(condition_sums.count_features(kind.pairs, seen, counts, outcomes))
        if shared.per_token.size:
            order = sort_order([condition], len(condition))
            order = order[counts[order] > 0]
            per_row = (matches.context, condition, group, rows["position"], rows["earlier"])
            self._visits = token_sums.Visits._make(
                [*(each[order] for each in per_row), rows["stream"], tree.feature_starts()]
            )
            counted.append(token_sums.count_firing(shared.per_token, self._visits, words[order]))
        self.shared_counts = np.concatenate(counted)

    @property
    def work(self) -> int:
        """About how many terms a pass adds up."""
        terms = len(self.tree.feature_word)
        if self._groups is not None:
            terms += len(self._groups.meeting_entry)
        if self._visits is not None:
            terms += int(np.minimum(self._visits.earlier, self.shared.per_token.windows[-1]).sum())
        return terms

    def expectations(
        self, shared_weights: Floats, own_weights: Floats, hold_per_token: bool = False
    ) -> Expectations:
        """While all per-token features weigh 0, `hold_per_token` skips their costly terms and
        reports their counts as met."""
        tree, trunk = self.tree, self.shared.trunk
        visits = None if hold_per_token else self._visits
        base = self._normalise(shared_weights, own_weights, 1, visits)
        mass = _MASS.zeros(len(base.strength))
        entry_mass = np.zeros(len(base.entry_factor))
        if self._groups is not None:
            reach, excess = base.masses.reach, base.entry_factor - 1
            condition_sums.spread_reach(self._groups, reach, base.gain, excess, mass, entry_mass)
        ngram_sums.own_masses(tree, base.strength, base.context_reach, mass)
        if visits is not None:
            mass += base.masses.ngram[:, 0]
        else:
            base.masses.per_token[:, 0] = self.shared_counts[self.shared.per_token_span]
        expected = base.strength
        np.copyto(expected, mass)
        ngram_sums.add_to_ancestors(tree.feature_parent, expected)
        base.masses.entry[:, 0] += entry_mass * base.entry_factor
        shared = self._join_shared(expected[:trunk, None], base.masses)[:, 0]
        return Expectations(
            base.log_partition, shared, expected[trunk:], mass[:trunk].copy(), mass[trunk:]
        )

    def polynomials(self, shared_weights: Floats, own_weights: Floats) -> Polynomials:
        tree, trunk, order = self.tree, self.shared.trunk, self.shared.nested.order
        base = self._normalise(shared_weights, own_weights, self.shared.most_firing, self._visits)
        firing, size = self._entries.firing, len(base.strength)
        layers = 1 + int(firing.max(initial=0))
        masses = _MASS.zeros(layers * size).reshape(layers, size)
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
        return Polynomials(base.log_partition, shared, coefficients[trunk:])

    def _normalise(
        self,
        shared_weights: Floats,
        own_weights: Floats,
        columns: int,
        visits: token_sums.Visits | None,
    ) -> _Normalised:
        """Every partition function, and from them the reach of every group and context."""
        tree, groups, entries, shared = self.tree, self._groups, self._entries, self.shared
        size, contexts = len(tree.feature_word), len(tree.context_parent)
        strength = gain = _STRENGTH.take(size)
        np.exp(shared_weights[: shared.trunk], out=strength[: shared.trunk])
        np.exp(own_weights, out=strength[shared.trunk :])
        partition = context_partition = _CONTEXT_PARTITION.take(contexts)
        ngram_sums.partition_functions(tree, strength, context_partition)
        weights = np.append(shared_weights[shared.condition_span], 0.0)
        entry_factor = np.exp(weights[entries.features].sum(axis=0))
        if groups is not None:
            gain, partition = _GAIN.take(size), _PARTITION.take(len(groups.context))
            ngram_sums.gains(tree.feature_parent, strength, gain)
            excess = entry_factor - 1
            condition_sums.partition_functions(groups, gain, excess, context_partition, partition)

        ngram_rows = size if visits is not None or columns == shared.most_firing else 0
        masses = token_sums.Masses(
            reach=_REACH.take(len(partition)),
            ngram=_BY_DEGREE.zeros(ngram_rows * columns).reshape(ngram_rows, columns),
            entry=np.zeros((len(entry_factor), columns)),
            per_token=np.zeros((shared.per_token.size, columns)),
        )
        if visits is None:
            np.log(partition, out=masses.reach)
            log_partition = ngram_sums.weigh_histories(self._group_counts, partition, masses.reach)
        else:
            masses.reach.fill(0)
            window_factor = np.exp(shared_weights[shared.per_token_span])
            factors = token_sums.Factors(strength, entry_factor, window_factor, partition)
            window = Window.fresh(shared.per_token.table)
            work = token_sums.Workspace.fresh(shared.nested.outcomes, shared.nested.order)
            log_partition = token_sums.add_window_terms(
                tree, entries, shared.per_token.table, visits, factors, window, work, masses
            )

        if groups is None:
            context_reach = masses.reach
            ngram_sums.add_to_ancestors(tree.context_parent, context_reach)
        else:
            ngram_sums.add_to_ancestors(groups.parent, masses.reach)
            context_reach = _CONTEXT_REACH.zeros(contexts)
            condition_sums.add_at(groups.context, masses.reach, context_reach)
        return _Normalised(log_partition, strength, gain, entry_factor, context_reach, masses)

    def _join_shared(self, trunk: FloatRows, masses: token_sums.Masses) -> FloatRows:
        span, entries = self.shared.condition_span, self._entries
        size = span.stop - span.start
        conditions = np.zeros((trunk.shape[1], size + 1))
        for totals, column in zip(conditions, masses.entry.T.copy(), strict=True):
            for features in entries.features:
                condition_sums.add_at(features, column, totals)
        return np.concatenate([trunk, conditions.T[:size], masses.per_token])

"""One shard's Σ log Z and expectations, by the cluster expansion.

A pass finds every Z, from short contexts to long, and then the expectations, from long to short.
This module orders the steps. The kernels, and their symbols, are in the three `*_sums.py` modules.

Weights and results come in two parts: the *shared* features that the shard has, and its *local*
n-grams. A shared feature's result is this shard's part of the total, less the mass that
`SharedNgrams` adds later.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram import condition_sums, ngram_sums, window_sums
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.ngram.window_sums import MassSums, WindowTokens
from daskmaxent.objective.ngram.word_window import WindowBuffers
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.terms import Pairs, SharedTerms
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.sorting import sort_order


class Expectations(NamedTuple):
    log_z: float
    """The sum of log Z over the tokens, or NaN if rounding has spoilt it."""
    shared_reach: Floats
    """R(c) for each shared context."""
    shared: Floats
    local: Floats
    shared_mass: Floats
    """X(f) for each shared n-gram. `polynomials` leaves it empty."""


class _ForwardPass(NamedTuple):
    log_z: float
    shared_reach: Floats
    context_reach: Floats
    """R(c), or 0 for a shared context, whose mass is the coordinator's to add."""
    strength: Floats
    gain: Floats
    factor: Floats
    """1 + φ for each entry."""
    masses: MassSums


class ClusterExpansion:
    def __init__(
        self, all_shared: SharedTerms, shared_ngrams: Ints, tree: NgramTree, rows: Columns
    ) -> None:
        """The rows are sorted by history, and have their longest `context`.

        `shared_ngrams` lists, ascending, the shared n-grams that the tree has. The tree and the
        rows number an outcome by its unigram's place in that list.
        """
        self.tree = tree
        self.shared_ngram_count = len(shared_ngrams)
        """The tree's local features begin here."""
        others = np.arange(all_shared.shared_ngram_count, all_shared.size, dtype=np.int32)
        self.shared_features = np.concatenate([shared_ngrams, others], dtype=np.int32)
        """The whole model's number for each shared feature that the shard has."""
        outcomes = int(tree.feature_levels[1])
        span = slice(outcomes, len(shared_ngrams))
        pairs = Pairs(tree.feature_context[span], tree.feature_word[span])
        ngrams = replace(all_shared.ngrams, outcomes=outcomes, pairs=pairs)
        self.shared = shared = SharedTerms(ngrams, *all_shared.parts[1:])
        """The terms, with only the shared n-grams that the tree has."""

        contexts = rows["context"]
        counts = np.asarray(rows["count"], np.float64)
        values = [rows[terms.column] for terms in shared.conditions]
        self.entries, condition = condition_sums.list_entries(shared.conditions, values)
        self.groups = None
        if shared.conditions:
            self.groups, group = condition_sums.build_groups(
                tree, contexts, condition, self.entries
            )
            group_count = len(self.groups.context)
        else:  # Each context is then a group.
            group = contexts
            group_count = len(tree.context_parent)
            condition = np.zeros(len(group), np.int32)
        self._group_counts = np.bincount(group, counts, group_count).astype(float, copy=False)
        self.context_counts = self._group_counts
        """The number of tokens for which each context is the longest."""
        if self.groups is not None:
            self.context_counts = np.zeros(len(tree.context_parent))
            condition_sums.add_at(self.groups.context, self._group_counts, self.context_counts)

        self._tokens = None
        if shared.window.size:
            order = sort_order([condition], len(condition))
            order = order[counts[order] > 0]
            self._tokens = WindowTokens(
                context=contexts[order],
                condition=condition[order],
                group=group[order],
                position=rows["position"][order],
                earlier=rows["earlier"][order],
                counts=counts[order],
                stream=rows["stream"],
                feature_starts=tree.feature_starts(),
            )

        self.shared_counts = np.zeros(shared.size)
        """How often each shared feature fires. Only n-grams do if the rows have no outcomes."""
        fired = [tree.feature_count[: shared.shared_ngram_count]]
        if (words := rows.get("word")) is not None:
            for terms, value in zip(shared.conditions, values, strict=True):
                seen = Pairs(value, words)
                fired.append(condition_sums.count_features(terms.pairs, seen, counts, outcomes))
            if self._tokens is not None:
                fired.append(window_sums.count_firing(shared.window, self._tokens, words[order]))
        np.concatenate(fired, out=self.shared_counts[: sum(map(len, fired))])

    @property
    def local_counts(self) -> Floats:
        return self.tree.feature_count[self.shared_ngram_count :]

    @property
    def term_count(self) -> int:
        """About how many terms a pass adds up."""
        terms = len(self.tree.feature_word)
        if self.groups is not None:
            terms += len(self.groups.term_entry)
        if self._tokens is not None:
            in_window = np.minimum(self._tokens.earlier, self.shared.window.windows[-1])
            terms += int(in_window.sum(dtype=np.int64))
        return terms

    def tree_in_vocabulary(self) -> NgramTree:
        """Return the tree, with its outcomes numbered as the whole model numbers them."""
        return self.tree._replace(feature_word=self.shared_features.take(self.tree.feature_word))

    def partial_sums(
        self, totals: list[float], reach: list[Floats], values: FloatRows
    ) -> PartialSums:
        """Pack a result to send. `values` has a row for each shared feature that the shard has."""
        is_used = np.zeros(len(values), np.bool_)
        for column in values.T:
            is_used |= column != 0
        used = np.flatnonzero(is_used)
        features = self.shared_features[used]
        return PartialSums(np.array(totals, float), np.array(reach), features, values.take(used, 0))

    def expectations(
        self, shared_weights: SharedWeights, local_weights: Floats, skip_window: bool = False
    ) -> Expectations:
        """While all window features weigh 0, `skip_window` leaves out their costly terms, and
        reports their counts as their expectations."""
        tokens = None if skip_window else self._tokens
        forward = self._forward_pass(shared_weights, local_weights, 1, tokens)
        log_z, shared_reach, context_reach, strength, gain, factor, masses = forward
        mass = np.zeros(len(strength))
        entry_mass = np.zeros(len(factor))
        if self.groups is not None:
            excess = factor - 1
            condition_sums.spread_reach(self.groups, masses.reach, gain, excess, mass, entry_mass)
        ngram_sums.fill_masses(self.tree, strength, context_reach, mass)
        if tokens is not None:
            mass += masses.ngram[:, 0]
        else:
            masses.window[:, 0] = self.shared_counts[self.shared.window_span]
        first_local = self.shared_ngram_count
        shared_mass = mass[:first_local].copy()

        # E(f)    = X(f) + Σ E of f's children
        # E(t, w) = (1 + φ(t, w)) · Σ R(c, t) · d(c, w)
        expected = mass
        ngram_sums.add_to_ancestors(self.tree.feature_parent, expected)
        masses.entry[:, 0] += entry_mass * factor
        shared = self._join_shared(expected[:first_local, None], masses)[:, 0]
        return Expectations(log_z, shared_reach, shared, expected[first_local:], shared_mass)

    def polynomials(self, shared_weights: SharedWeights, local_weights: Floats) -> Expectations:
        """Give each feature a row, for IIS. Column M - 1 is the part in which M features fire."""
        tree = self.tree
        degrees = self.shared.max_firing
        forward = self._forward_pass(shared_weights, local_weights, degrees, self._tokens)
        log_z, shared_reach, context_reach, strength, gain, factor, masses = forward
        firing = self.entries.firing
        # Layer k has the masses in which k condition features fire.
        layers = np.zeros((1 + int(firing.max(initial=0)), len(strength)))
        if self.groups is not None:
            entry_mass = np.zeros((self.shared.ngrams.order, len(firing)))
            condition_sums.spread_reach_by_degree(
                self.groups, masses.reach, strength, gain, firing, factor, layers, entry_mass
            )
            for length, mass in enumerate(entry_mass):
                masses.entry[np.arange(len(firing)), length + firing] += mass * factor
        coefficients = masses.ngram
        for conditions_firing, mass in enumerate(layers):
            ngram_sums.fill_masses(tree, strength, context_reach, mass)
            ngram_sums.add_by_degree(mass, tree, conditions_firing, coefficients)
            context_reach.fill(0)  # R(c) belongs to the first layer alone.
        ngram_sums.add_rows_to_ancestors(tree.feature_parent, coefficients)
        shared = self._join_shared(coefficients[: self.shared_ngram_count], masses)
        local = coefficients[self.shared_ngram_count :]
        return Expectations(log_z, shared_reach, shared, local, shared_mass=np.empty(0))

    def _forward_pass(
        self, sent: SharedWeights, local_weights: Floats, columns: int, tokens: WindowTokens | None
    ) -> _ForwardPass:
        """Find every Z, and from them the reach of every group and context."""
        tree, groups, entries, shared = self.tree, self.groups, self.entries, self.shared
        features, contexts = len(tree.feature_word), len(tree.context_parent)

        # s(f) and Z(c)
        strength = np.empty(features)
        weights = sent.weights[self.shared_features]
        np.exp(weights[: self.shared_ngram_count], out=strength[: self.shared_ngram_count])
        np.exp(local_weights, out=strength[self.shared_ngram_count :])
        context_z = np.empty(contexts)
        ngram_sums.fill_z(tree, strength, sent.z, context_z)

        # 1 + φ(t, w) and Z(c, t). The appended weight stands for no feature.
        condition_weights = np.append(weights[shared.condition_span], 0.0)
        factor = np.exp(condition_weights[entries.features].sum(axis=0))
        if groups is None:
            gain = strength  # Nothing reads it.
            group_z = context_z
        else:
            gain = np.empty(features)
            group_z = np.empty(len(groups.context))
            ngram_sums.fill_gains(tree.feature_parent, strength, gain)
            excess = factor - 1
            condition_sums.fill_group_z(groups, gain, excess, context_z, group_z)

        # Σ count · log Z, and count / Z for each group
        needs_ngram_rows = tokens is not None or columns == shared.max_firing
        masses = MassSums(
            reach=np.empty(len(group_z)),
            ngram=np.zeros((features if needs_ngram_rows else 0, columns)),
            entry=np.zeros((len(factor), columns)),
            window=np.zeros((shared.window.size, columns)),
        )
        if tokens is None:
            np.log(group_z, out=masses.reach)
            log_z = ngram_sums.weigh_histories(self._group_counts, group_z, masses.reach)
        else:
            masses.reach.fill(0)
            window_factor = np.exp(weights[shared.window_span])
            inputs = window_sums.WindowInputs(strength, factor, window_factor, group_z)
            window = WindowBuffers.allocate(shared.window.table)
            scratch = window_sums.TokenScratch.allocate(shared.ngrams.outcomes, shared.ngrams.order)
            log_z = window_sums.add_window_terms(
                tree, entries, shared.window.table, tokens, inputs, window, scratch, masses
            )

        # R(c, t), and R(c) = Σ R(c, t) over the conditions
        if groups is None:
            context_reach = masses.reach
            ngram_sums.add_to_ancestors(tree.context_parent, context_reach)
        else:
            ngram_sums.add_to_ancestors(groups.parent, masses.reach)
            context_reach = np.zeros(contexts)
            condition_sums.add_at(groups.context, masses.reach, context_reach)
        shared_contexts = len(sent.z)
        shared_reach = context_reach[:shared_contexts].copy()
        context_reach[:shared_contexts] = 0
        return _ForwardPass(log_z, shared_reach, context_reach, strength, gain, factor, masses)

    def _join_shared(self, ngram_rows: FloatRows, masses: MassSums) -> FloatRows:
        """Return a row for each shared feature. A condition feature's is the sum of its entries."""
        span = self.shared.condition_span
        size = span.stop - span.start
        conditions = np.zeros((ngram_rows.shape[1], size + 1))
        for totals, column in zip(conditions, masses.entry.T.copy(), strict=True):
            for features in self.entries.features:
                condition_sums.add_at(features, column, totals)
        return np.concatenate([ngram_rows, conditions.T[:size], masses.window])

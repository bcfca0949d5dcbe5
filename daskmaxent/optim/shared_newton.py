"""Newton's step for the shared weights, allowing for the local weights' answer to it.

The features of each word are solved together, by the up and down passes of `tree_newton.py`,
whose symbols these are. Its shared n-grams form a tree. Each of its *other* features,
those of conditions and windows, acts as an ancestor of the unigram, by the share of the word's
expectation in which it fires.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.terms import SharedTerms
from daskmaxent.optim.penalties import MIN_PRECISION, is_free, secant_factor
from daskmaxent.optim.solver import WeightLayout
from daskmaxent.util.array_types import Floats

_TINY = 1e-20
_MIN_RATIO = 0.3
"""Newton's step falls short where an expectation must shrink. It is lengthened up to this ratio."""
_DAMPING = 0.03
"""κ is at least this share of the expectation, up to `_MAX_DAMPING`. Under a weak Gaussian penalty,
weights that cancel each other would otherwise drift apart."""
_MAX_DAMPING = 0.1
_OTHER_CURVATURE_LEFT = 0.8
"""About this share of the other features' curvature is left once the n-grams have adjusted."""


class SharedStatistics(NamedTuple):
    """What a sweep tells of the shared features, as if the branches had taken their steps."""

    expected: Floats
    curvature: Floats
    """For each shared n-gram, its mass plus the curvature of the branches below it."""
    share: Floats
    """For each other feature, the part of its word's expectation in which it fires."""

    @classmethod
    def of(
        cls, shared: SharedTerms, ngrams: SharedNgrams, weights: Floats, sums: PartialSums
    ) -> "SharedStatistics":
        expected, curvature, *proposed = sums.dense(shared.size).T.copy()
        size = ngrams.size
        other_words = shared.other_outcomes()
        mass = ngrams.backoff_mass(weights, sums.reach[0])
        expected[:size] += ngrams.sum_subtrees(mass)
        share = np.clip(expected[size:] / np.maximum(expected[other_words], _TINY), 0, 1)
        if proposed:
            mass_change = proposed[0][:size] + ngrams.backoff_mass(weights, sums.reach[1])
            change = ngrams.sum_subtrees(mass_change)
            expected[:size] += change
            expected[size:] += share * change[other_words]
        return cls(expected, np.maximum(curvature[:size] + mass, 0), share)


class SharedNewton:
    """An `InverseHessian`. It finds each weight's h and 1 / (h + κ) once, for all its solves."""

    def __init__(
        self,
        shared: SharedTerms,
        ngrams: SharedNgrams,
        layout: WeightLayout,
        statistics: SharedStatistics,
        weights: Floats,
        slope: Floats,
        l1: Floats,
        precision: Floats,
    ) -> None:
        self._ngrams = ngrams
        self._layout = layout
        self._other_words = shared.other_outcomes()
        self._share = share = statistics.share
        size, words = ngrams.size, ngrams.outcomes
        damping = (_DAMPING * layout.gather(statistics.expected)).clip(MIN_PRECISION, _MAX_DAMPING)
        free = is_free(weights, slope, l1)
        precision = np.maximum(precision, damping, out=damping)
        self._curvature = curvature = statistics.curvature.copy()
        self._inverse = inverse = np.zeros(len(weights))

        def invert(level: slice, growth: Floats) -> None:
            """`growth` is what each feature's expectation must gain."""
            ratio = np.maximum(1 + growth / np.maximum(curvature[level], _TINY), _MIN_RATIO)
            curvature[level] *= secant_factor(ratio)
            inverse[level] = free[level] / (curvature[level] + precision[level])

        # A parent has h = X + Σ h·(1 - q) and a = Σ (a + q·r), over its children.
        absorbed = np.zeros(size)
        for level in reversed(ngrams.levels):
            residual = -slope[level] - absorbed[level]
            invert(level, residual)
            sensitivity = curvature[level] * inverse[level]
            ngrams.add_to_parents(level, curvature[level] * (1 - sensitivity), curvature)
            ngrams.add_to_parents(level, absorbed[level] + sensitivity * residual, absorbed)
        invert(slice(words), -slope[:words] - absorbed[:words])
        del absorbed

        # Other features have h = 0.8·E·(1 - share) + share²·h·(1 - q), by their unigram's h and q.
        unigram_curvature = curvature[self._other_words]
        sensitivity = unigram_curvature * inverse[self._other_words]
        expected = np.maximum(statistics.expected[size:], 0)
        other_curvature = expected * (1 - share) * _OTHER_CURVATURE_LEFT
        other_curvature += share**2 * unigram_curvature * (1 - sensitivity)
        shortfall = np.maximum(-slope[size:], 0) / np.maximum(self._gather_others(expected), _TINY)
        # Features that fire together each make the whole correction, so their steps are shortened.
        overlap = np.broadcast_to(layout.overlap, len(weights))[size:]
        by_weight = self._gather_others(other_curvature) * secant_factor(1 + shortfall) * overlap
        inverse[size:] = free[size:] / (by_weight + precision[size:])

    def __call__(self, vector: Floats) -> Floats:
        ngrams, curvature, inverse = self._ngrams, self._curvature, self._inverse
        size, words = ngrams.size, ngrams.outcomes
        share, other_words = self._share, self._other_words

        # Up, from the longest n-grams to the unigrams to the other features: δ = (g - a) / (h + κ)
        step = vector * inverse
        absorbed = np.zeros(size)
        for level in (*reversed(ngrams.levels), slice(words)):
            step[level] -= absorbed[level] * inverse[level]
            absorbed[level] += curvature[level] * step[level]
            if level.start:
                ngrams.add_to_parents(level, absorbed[level].copy(), absorbed)
        step[size:] -= self._gather_others(share * absorbed[other_words]) * inverse[size:]

        # Down again: δ -= q · u(parent)
        above_unigram = np.bincount(other_words, share * self._layout.spread(step)[size:], words)
        step[:words] -= curvature[:words] * inverse[:words] * above_unigram
        cumulative = absorbed  # This buffer is free after the up pass.
        cumulative[:words] = step[:words] + above_unigram
        for level in ngrams.levels:
            above = cumulative[ngrams.tree.feature_parent[level]]
            step[level] -= curvature[level] * inverse[level] * above
            cumulative[level] = above + step[level]
        return step

    def _gather_others(self, by_feature: Floats) -> Floats:
        """Add up the other features' values over those that are tied to each weight."""
        size = self._ngrams.size
        return self._layout.gather(np.pad(by_feature, (size, 0)))[size:]

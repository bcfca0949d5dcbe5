"""Newton's step for the shared weights, allowing for the shards' own weights giving way."""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.terms import SharedTerms
from daskmaxent.optim.penalties import LEAST_PRECISION, is_free, secant
from daskmaxent.optim.solver import WeightLayout
from daskmaxent.util.array_types import Floats

_TINY = 1e-20
_LEAST_RATIO = 0.3
"""Newton's step falls short where a count must shrink; it is lengthened up to this ratio."""
_DAMPING, _MOST_DAMPING = 0.03, 0.1
"""Stands in for a weak Gaussian penalty, or weights that cancel each other would drift apart."""
_OTHERS_GIVING_WAY = 0.8
"""About what is left of the curvature of a feature beyond the trunk, once n-grams give way."""


class Local(NamedTuple):
    """What a sweep tells of the shared features, once the branches have taken their steps."""

    expected: Floats
    curvature: Floats
    """By trunk feature: its own mass, and the stiffness of the branches below it."""
    share: Floats
    """By other feature: the part of its outcome's expectation in which it fires."""

    @classmethod
    def of(
        cls, shared: SharedTerms, trunk: SharedNgrams, weights: Floats, sums: PartialSums
    ) -> "Local":
        expected, curvature, *proposed = sums.dense(shared.size).T.copy()
        size, outcomes = trunk.size, shared.other_outcomes()
        mass = trunk.backed_off(weights, sums.reach[0])
        expected[:size] += trunk.expected(mass)
        share = np.clip(expected[size:] / np.maximum(expected[outcomes], _TINY), 0, 1)
        for each in proposed:
            change = trunk.expected(each[:size] + trunk.backed_off(weights, sums.reach[1]))
            expected[:size] += change
            expected[size:] += share * change[outcomes]
        return cls(expected, np.maximum(curvature[:size] + mass, 0), share)


class Newton:
    """Each outcome's features are solved together. Its shared n-grams form a tree. Each of its
    other features acts as an ancestor of that tree, by the share in which it fires."""

    def __init__(
        self,
        shared: SharedTerms,
        trunk: SharedNgrams,
        layout: WeightLayout,
        local: Local,
        weights: Floats,
        slope: Floats,
        l1: Floats,
        precision: Floats,
    ) -> None:
        self._trunk, self._layout, self._outcomes = trunk, layout, shared.other_outcomes()
        size, words = trunk.size, trunk.outcomes
        damping = np.clip(_DAMPING * layout.gather(local.expected), LEAST_PRECISION, _MOST_DAMPING)
        free, precision = is_free(weights, slope, l1), np.maximum(precision, damping, out=damping)
        self._hessian = hessian = local.curvature.copy()
        self._inverse = inverse = np.zeros(len(weights))

        def eliminate(part: slice, growth: Floats) -> None:
            hessian[part] *= secant(
                np.maximum(1 + growth / np.maximum(hessian[part], _TINY), _LEAST_RATIO)
            )
            inverse[part] = free[part] / (hessian[part] + precision[part])

        eliminate(slice(words, size), -slope[words:size])
        hessian[:words] += trunk.of_children(hessian * (1 - hessian * inverse[:size]))
        eliminate(
            slice(words),
            -slope[:words] + trunk.of_children(slope[:size] * hessian * inverse[:size]),
        )

        above, share = hessian[self._outcomes], local.share
        yielding = above * inverse[self._outcomes]
        self._share = share
        expected = np.maximum(local.expected[size:], 0)
        mass = expected * (1 - share) * _OTHERS_GIVING_WAY + share**2 * above * (1 - yielding)
        lacking = np.maximum(-slope[size:], 0) / np.maximum(self._gathered(expected), _TINY)
        mass = (
            self._gathered(mass)
            * secant(1 + lacking)
            * np.broadcast_to(layout.overlap, len(weights))[size:]
        )
        inverse[size:] = free[size:] / (mass + precision[size:])

    def _gathered(self, of_others: Floats) -> Floats:
        size = self._trunk.size
        return self._layout.gather(np.pad(of_others, (size, 0)))[size:]

    def solve(self, right: Floats) -> Floats:
        trunk, hessian, inverse = self._trunk, self._hessian, self._inverse
        size, words = trunk.size, trunk.outcomes
        step = right * inverse
        pull = trunk.of_children(hessian * step[:size])
        step[:words] = (right[:words] - pull) * inverse[:words]
        pull = pull + hessian[:words] * step[:words]
        step[size:] -= self._gathered(self._share * pull[self._outcomes]) * inverse[size:]
        raised = np.bincount(self._outcomes, self._share * self._layout.spread(step)[size:], words)
        step[:words] -= hessian[:words] * inverse[:words] * raised
        above = (step[:words] + raised)[trunk.tree.feature_word[words:]]
        step[words:size] -= hessian[words:] * inverse[words:size] * above
        return step

"""The default solver: a descent whose shards solve their branches, and whose initial matrix is a
solve on the tree of the shared features."""

from typing import Any

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.expansion.trunk import PartialSums
from daskmaxent.solvers import tree_visit
from daskmaxent.solvers.descent import LONG, Descent, InverseHessian
from daskmaxent.solvers.penalties import Penalties
from daskmaxent.solvers.shared_newton import Local, Newton
from daskmaxent.solvers.solver import NgramSolver

_WARM_UP_SWEEPS = 3


class TreeSolver(Descent, NgramSolver):
    visit = tree_visit.visit
    _is_warming = False

    def warm_up(self, penalties: Penalties) -> None:
        """Fit the other features first: without per-token terms, a sweep costs a tenth."""
        self._is_warming = True
        for _ in range(_WARM_UP_SWEEPS):
            self.iterate(penalties)
        self._is_warming, self.json_state = False, {}

    def _trial(self, length: float) -> tuple[Floats, tree_visit.Details]:
        weights, change = self._moved(length), np.empty(0)
        if length:
            step, size = self.layout.spread(weights - self.weights), self.shared_ngrams.size
            change, outcomes = step[:size], self.shared_ngrams.outcomes
            others = step[size:] * self.tables["shares"]["share"]
            change[:outcomes] += np.bincount(self.shared.other_outcomes(), others, outcomes)
            change[outcomes:] += change[self.shared.ngrams.bigrams.word]
        least_gain = self._least_gain(
            float(self.layout.counts[: self.shared_ngrams.outcomes].sum())
        )
        is_nested = not self.layout.feature_weights(weights)[self.shared_ngrams.size :].any()
        corrects = self.json_state["slack"] < 1 and length in LONG and bool(change.any())
        details = change, least_gain, is_nested, self._is_warming, corrects
        return weights, tree_visit.Details(*details)

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        local = Local.of(
            self.shared, self.shared_ngrams, self.layout.feature_weights(weights), sums
        )
        if self._is_warming:
            held = self.shared.per_token_span
            local.expected[held] = self.layout.counts[held]
            local.share[held.start - self.shared_ngrams.size :] = 0
        self.tables["shares"] = {"share": local.share}

        def inverse_at(*point: Any) -> InverseHessian:
            return Newton(self.shared, self.shared_ngrams, self.layout, local, *point).solve

        self._descend(weights, local.expected, sums, inverse_at)

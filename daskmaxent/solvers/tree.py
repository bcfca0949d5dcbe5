"""The default solver. Shards solve their own weights, which leaves the objective a function of the
shared ones; the coordinator minimises that by L-BFGS. docs/method.md has the mathematics.
"""

from collections.abc import Iterator

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.expansion.trunk import PartialSums
from daskmaxent.solvers import tree_visit
from daskmaxent.solvers.penalties import Penalties, Segments
from daskmaxent.solvers.shared_newton import Local, Newton
from daskmaxent.solvers.solver import Solver
from daskmaxent.solvers.steps import steepest, stepped

_MEMORY = 5
_WARM_UP_SWEEPS = 3
_LONG, _SHORT = (1.0, 0.4), (0.1, 0.01, 1e-3, 1e-4)
_LEAST_GAINS = (2e-3, 4e-4, 2e-4)
"""In nats a token, for a branch in the first sweeps. It halves in each later one."""
_USUAL_OBJECTIVE = 3.0
"""In nats a token. On text that is easier to predict, the least gain shrinks in proportion."""
_TIGHTENING, _TIGHTEST = 0.03, 1e-12
"""Of the *slack*, a factor on the least gain that shrinks whenever the long steps fail."""


def _dot(left: Floats, right: Floats) -> float:
    """Not by BLAS, whose sums depend on its number of threads."""
    return float(np.einsum("i,i", left, right, dtype=np.float64))


class TreeSolver(Solver):
    visit = tree_visit.visit
    _is_warming = False

    def warm_up(self, penalties: Penalties) -> None:
        """Fit the other features first: without per-token terms, a sweep costs a tenth."""
        self._is_warming = True
        for _ in range(_WARM_UP_SWEEPS):
            self.iterate(penalties)
        self._is_warming, self.memory = False, {}

    def _begin(self) -> float:
        self.tables = {"shared": {"weight": self.weights}}
        self.memory |= {"sweeps": 0, "pairs": [], "slack": 1.0}
        super()._begin()
        return self.memory["gain"]

    def _lengths(self) -> Iterator[float]:
        memory, shared = self.memory, self.tables["shared"]
        if memory["pairs"]:
            yield from _LONG
            memory["pairs"], shared["direction"] = [], shared["newton"]
        yield from _LONG
        short = () if memory["has_moved"] else _SHORT
        yield from short
        # The step is sure to lead downhill only from solved branches, so let them move alone.
        shared["direction"] = np.zeros_like(shared["newton"])
        memory["slack"] *= _TIGHTENING
        yield from (*_LONG, *short)
        if memory["has_moved"] or memory["slack"] > _TIGHTEST:
            yield 0.0

    def _by_weight(self) -> tuple[Floats, Floats]:
        bounds, l1, precision = Segments.of(self.layout.groups, self._penalties)
        return l1.repeat(np.diff(bounds)), precision.repeat(np.diff(bounds))

    def _trial(self, length: float) -> tuple[Floats, tree_visit.Details]:
        shared, weights, change = self.tables["shared"], self.weights, np.empty(0)
        if length:
            l1 = self._by_weight()[0]
            slope = steepest(weights, shared["gradient"], l1)
            weights = stepped(weights, length * shared["direction"], slope, l1)
            step, size = self.layout.spread(weights - self.weights), self.trunk.size
            change, outcomes = step[:size], self.trunk.outcomes
            others = step[size:] * self.tables["shares"]["share"]
            change[:outcomes] += np.bincount(self.shared.other_outcomes(), others, outcomes)
            change[outcomes:] += change[self.shared.nested.bigrams.word]
        later = max(self.memory["sweeps"] + 1 - len(_LEAST_GAINS), 0)
        least_gain = _LEAST_GAINS[self.memory["sweeps"] - later] * 0.5**later
        tokens = float(self.layout.counts[: self.trunk.outcomes].sum())
        ease = min(self.memory["objective"] / (_USUAL_OBJECTIVE * tokens), 1.0)
        least_gain *= self.memory["slack"] * ease
        is_nested = not self.layout.feature_weights(weights)[self.trunk.size :].any()
        corrects = self.memory["slack"] < 1 and length in _LONG and bool(change.any())
        details = change, least_gain, is_nested, self._is_warming, corrects
        return weights, tree_visit.Details(*details)

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        former, (l1, precision) = self.tables["shared"], self._by_weight()
        local = Local.of(self.shared, self.trunk, self.layout.feature_weights(weights), sums)
        if self._is_warming:
            held = self.shared.per_token_span
            local.expected[held] = self.layout.counts[held]
            local.share[held.start - self.trunk.size :] = 0
        gradient = self.layout.gather(local.expected - self.layout.counts) + precision * weights
        slope = steepest(weights, gradient, l1)
        pairs = self.memory["pairs"]
        self.memory["has_moved"] = not np.array_equal(weights, former["weight"])
        if self.memory["sweeps"] > 1:  # The first step is too long to tell the curvature.
            step = (weights - former["weight"]).astype(np.float32)
            change = (gradient - former["gradient"]).astype(np.float32)
            if _dot(step, change) > 0:
                pairs = [*pairs[1 - _MEMORY :], self.memory["sweeps"]]
                former |= {f"step_{pairs[-1]}": step, f"change_{pairs[-1]}": change}
        remembered = {name: former[name] for n in pairs for name in (f"step_{n}", f"change_{n}")}
        self.tables["shared"] = shared = {"weight": weights, "gradient": gradient, **remembered}
        self.tables["shares"] = {"share": local.share}
        del former

        newton = Newton(self.shared, self.trunk, self.layout, local, weights, slope, l1, precision)
        shared["newton"] = direction = newton.solve(-slope)
        if pairs:
            direction = _two_loops([*remembered.values()], -slope, newton)
        shared["direction"] = direction
        gain, proposed = sums.totals[1:].tolist()
        forecast = proposed - 0.5 * _dot(slope, direction)
        self.memory |= {"sweeps": self.memory["sweeps"] + 1, "pairs": pairs}
        self.memory |= {"gain": gain, "forecast": forecast}


def _two_loops(remembered: list[Floats], right: Floats, newton: Newton) -> Floats:
    """`remembered` holds each step and then its change of the gradient, oldest first."""
    pairs = [(s, c, _dot(s, c)) for s, c in zip(remembered[::2], remembered[1::2], strict=True)]
    multiples = []
    for step, change, product in reversed(pairs):
        multiples.append(_dot(step, right) / product)
        right -= multiples[-1] * change
    direction = newton.solve(right)
    for step, change, product in pairs:
        direction += (multiples.pop() - _dot(change, direction) / product) * step
    return direction

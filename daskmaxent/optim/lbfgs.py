"""Shards solve their own weights, which leaves the objective a function of the shared ones. The
coordinator minimises that by L-BFGS. docs/method.md has the mathematics.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.penalties import Segments, steepest, stepped
from daskmaxent.optim.solver import Solver
from daskmaxent.util.array_types import Floats

_MEMORY = 5
LONG, _SHORT = (1.0, 0.4), (0.1, 0.01, 1e-3, 1e-4)
_USUAL_OBJECTIVE = 3.0
"""In nats a token. On text that is easier to predict, the least gain shrinks in proportion."""
_TIGHTENING, _TIGHTEST = 0.03, 1e-12
"""Of the *slack*, a factor on the least gain that shrinks whenever the long steps fail."""

InverseHessian = Callable[[Floats], Floats]
"""Multiplies by about the inverse of the Hessian."""


def dot(left: Floats, right: Floats) -> float:
    """Not by BLAS, whose sums depend on its number of threads."""
    return float(np.einsum("i,i", left, right, dtype=np.float64))


def lbfgs_direction(remembered: list[Floats], right: Floats, inverse: InverseHessian) -> Floats:
    """`remembered` holds each step and then its change of the gradient, oldest first."""
    pairs = [(s, c, dot(s, c)) for s, c in zip(remembered[::2], remembered[1::2], strict=True)]
    multiples = []
    for step, change, product in reversed(pairs):
        multiples.append(dot(step, right) / product)
        right -= multiples[-1] * change
    direction = inverse(right)
    for step, change, product in pairs:
        direction += (multiples.pop() - dot(change, direction) / product) * step
    return direction


class Descent(Solver):
    """A visit's totals are the objective, what the shard has gained, and what it would gain."""

    least_gains: tuple[float, ...] = (2e-3, 4e-4, 2e-4)
    """In nats a token, for a shard's own steps in the first sweeps. It halves in each later one."""

    def _begin(self) -> float:
        self.tables["shared"] = {"weight": self.weights}
        self.json_state |= {"sweeps": 0, "pairs": [], "slack": 1.0}
        super()._begin()
        return self.json_state["gain"]

    def _lengths(self) -> Iterator[float]:
        memory, shared = self.json_state, self.tables["shared"]
        if memory["pairs"]:
            yield from LONG
            memory["pairs"], shared["direction"] = [], shared["newton"]
        yield from LONG
        short = () if memory["has_moved"] else _SHORT
        yield from short
        # The step is sure to lead downhill only from solved branches, so let them move alone.
        shared["direction"] = np.zeros_like(shared["newton"])
        memory["slack"] *= _TIGHTENING
        yield from (*LONG, *short)
        if memory["has_moved"] or memory["slack"] > _TIGHTEST:
            yield 0.0

    def _by_weight(self) -> tuple[Floats, Floats]:
        bounds, l1, precision = Segments.of(self.layout.groups, self._penalties)
        return l1.repeat(np.diff(bounds)), precision.repeat(np.diff(bounds))

    def _moved(self, length: float) -> Floats:
        if not length:
            return self.weights
        shared, l1 = self.tables["shared"], self._by_weight()[0]
        slope = steepest(self.weights, shared["gradient"], l1)
        return stepped(self.weights, length * shared["direction"], slope, l1)  # type: ignore[no-any-return]

    def _least_gain(self, tokens: float) -> float:
        later = max(self.json_state["sweeps"] + 1 - len(self.least_gains), 0)
        least_gain = self.least_gains[self.json_state["sweeps"] - later] * 0.5**later
        ease = min(self.json_state["objective"] / (_USUAL_OBJECTIVE * tokens), 1.0)
        return float(least_gain * (self.json_state["slack"] * ease))

    def _descend(
        self, weights: Floats, expected: Floats, sums: PartialSums, inverse_at: Callable[..., Any]
    ) -> None:
        """`inverse_at(weights, slope, l1, precision)` gives an `InverseHessian`."""
        former, (l1, precision) = self.tables["shared"], self._by_weight()
        gradient = self.layout.gather(expected - self.layout.counts) + precision * weights
        slope = steepest(weights, gradient, l1)
        pairs = self.json_state["pairs"]
        self.json_state["has_moved"] = not np.array_equal(weights, former["weight"])
        if self.json_state["sweeps"] > 1:  # The first step is too long to tell the curvature.
            step = (weights - former["weight"]).astype(np.float32)
            change = (gradient - former["gradient"]).astype(np.float32)
            if dot(step, change) > 0:
                pairs = [*pairs[1 - _MEMORY :], self.json_state["sweeps"]]
                former |= {f"step_{pairs[-1]}": step, f"change_{pairs[-1]}": change}
        remembered = {name: former[name] for n in pairs for name in (f"step_{n}", f"change_{n}")}
        self.tables["shared"] = shared = {"weight": weights, "gradient": gradient, **remembered}
        del former

        inverse = inverse_at(weights, slope, l1, precision)
        shared["newton"] = direction = inverse(-slope)
        if pairs:
            direction = lbfgs_direction([*remembered.values()], -slope, inverse)
        shared["direction"] = direction
        gain, proposed = sums.totals[1:].tolist()
        forecast = proposed - 0.5 * dot(slope, direction)
        self.json_state |= {"sweeps": self.json_state["sweeps"] + 1, "pairs": pairs}
        self.json_state |= {"gain": gain, "forecast": forecast}

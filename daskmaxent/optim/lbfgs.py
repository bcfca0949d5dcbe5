"""The coordinator's L-BFGS over the shared weights, with one sweep for each evaluation.

Each visit solves for its local weights, which leaves the objective a function of the shared ones.
A subclass supplies the visit and the initial matrix.
"""

from collections.abc import Callable, Iterator

import numpy as np

from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.penalties import PenaltyTable, pseudo_gradient, take_step
from daskmaxent.optim.solver import Solver
from daskmaxent.util.array_types import Floats

_MAX_PAIRS = 5
"""L-BFGS remembers this many steps, each with its change of the gradient."""
LONG_STEPS = (1.0, 0.4)
_SHORT_STEPS = (0.1, 0.01, 1e-3, 1e-4)
_USUAL_NATS_PER_TOKEN = 3.0
"""On text that is easier to predict than this, the minimum gain shrinks in proportion."""
_SLACK_DECAY = 0.03
"""The *slack* multiplies the minimum gain. It shrinks by this whenever the long steps fail."""
_MIN_SLACK = 1e-12

InverseHessian = Callable[[Floats], Floats]
"""Multiplies a vector by about the inverse of the Hessian."""
InverseHessianAt = Callable[[Floats, Floats, Floats], InverseHessian]
"""Takes each weight's slope, l1 and precision."""


def dot(left: Floats, right: Floats) -> float:
    """This avoids BLAS, whose sums depend on its number of threads."""
    return float(np.einsum("i,i", left, right, dtype=np.float64))


def lbfgs_direction(remembered: list[Floats], vector: Floats, initial: InverseHessian) -> Floats:
    """Multiply by L-BFGS's inverse Hessian, by the two-loop recursion. It overwrites `vector`.

    `remembered` holds each step and then its change of the gradient, oldest first.
    """
    pairs = zip(remembered[::2], remembered[1::2], strict=True)
    updates = [(step, change, dot(step, change)) for step, change in pairs]
    alphas = []
    for step, change, product in reversed(updates):
        alphas.append(dot(step, vector) / product)
        vector -= alphas[-1] * change
    direction = initial(vector)
    for step, change, product in updates:
        direction += (alphas.pop() - dot(change, direction) / product) * step
    return direction


class LbfgsSolver(Solver):
    """A visit's totals are the objective, what the shard has gained, and what it would gain."""

    _min_gains: tuple[float, ...] = (4e-3, 5e-4, 2e-4)
    """A local problem is left when a step gains less than this, in nats a token. These are for the
    first sweeps, and it halves in each later one."""

    def _first_sweep(self) -> float:
        self.tables["shared"] = {"weight": self.weights}
        self.json_state |= {"sweeps": 0, "pairs": [], "slack": 1.0}
        super()._first_sweep()
        return self.json_state["gain"]

    def _step_lengths(self) -> Iterator[float]:
        state, shared = self.json_state, self.tables["shared"]
        if state["pairs"]:
            yield from LONG_STEPS
            # Forget the pairs, and try the initial matrix alone.
            state["pairs"] = []
            shared["direction"] = shared["newton"]
        yield from LONG_STEPS
        short_steps = () if state["has_moved"] else _SHORT_STEPS
        yield from short_steps
        # The step is sure to lead downhill only from solved local problems, so they move alone.
        shared["direction"] = np.zeros_like(shared["newton"])
        state["slack"] *= _SLACK_DECAY
        yield from (*LONG_STEPS, *short_steps)
        if state["has_moved"] or state["slack"] > _MIN_SLACK:
            yield 0.0

    def _l1_and_precision(self) -> tuple[Floats, Floats]:
        bounds, l1, precision = PenaltyTable.of(self.layout.groups, self._penalties)
        return l1.repeat(np.diff(bounds)), precision.repeat(np.diff(bounds))

    def _weights_after(self, length: float) -> Floats:
        if not length:
            return self.weights
        shared = self.tables["shared"]
        l1 = self._l1_and_precision()[0]
        slope = pseudo_gradient(self.weights, shared["gradient"], l1)
        return take_step(self.weights, length * shared["direction"], slope, l1)

    def _min_gain(self, tokens: float) -> float:
        state = self.json_state
        stage = min(state["sweeps"], len(self._min_gains) - 1)
        min_gain = self._min_gains[stage] * 0.5 ** (state["sweeps"] - stage)
        difficulty = min(state["objective"] / (_USUAL_NATS_PER_TOKEN * tokens), 1.0)
        return float(min_gain * (state["slack"] * difficulty))

    def _plan_step(
        self, weights: Floats, expected: Floats, sums: PartialSums, initial_at: InverseHessianAt
    ) -> None:
        """Move to these weights, remember the step that led here, and find the next direction."""
        state, previous = self.json_state, self.tables["shared"]
        l1, precision = self._l1_and_precision()
        gradient = self.layout.gather(expected - self.layout.counts) + precision * weights
        slope = pseudo_gradient(weights, gradient, l1)
        state["has_moved"] = not np.array_equal(weights, previous["weight"])

        pairs = state["pairs"]  # A pair is known by the number of its sweep.
        if state["sweeps"] > 1:  # The first step is too long to tell the curvature.
            step = (weights - previous["weight"]).astype(np.float32)
            change = (gradient - previous["gradient"]).astype(np.float32)
            if self._curvature(step, change, sums) > 0:
                pairs = [*pairs[1 - _MAX_PAIRS :], state["sweeps"]]
                previous |= {f"step_{pairs[-1]}": step, f"change_{pairs[-1]}": change}
        names = [f"{half}_{sweep}" for sweep in pairs for half in ("step", "change")]
        remembered = {name: previous[name] for name in names}
        self.tables["shared"] = {"weight": weights, "gradient": gradient, **remembered}
        del previous

        descent = self._set_directions(pairs, slope, initial_at(slope, l1, precision), sums)

        # The next gain is what the shards' next steps would gain, plus half the slope along ours.
        _, gain, local_gain = sums.totals.tolist()
        forecast = self._calibrated(local_gain + 0.5 * descent)
        state |= {"sweeps": state["sweeps"] + 1, "pairs": pairs, "gain": gain, "forecast": forecast}

    def _curvature(self, step: Floats, change: Floats, sums: PartialSums) -> float:
        return dot(step, change)

    def _set_directions(
        self, pairs: list[int], slope: Floats, initial: InverseHessian, sums: PartialSums
    ) -> float:
        """Store the direction and the one without pairs. Return how steeply the first falls."""
        shared = self.tables["shared"]
        shared["newton"] = shared["direction"] = initial(-slope)
        if pairs:
            halves = [shared[f"{half}_{sweep}"] for sweep in pairs for half in ("step", "change")]
            shared["direction"] = lbfgs_direction(halves, -slope, initial)
        return -dot(slope, shared["direction"])

    def _calibrated(self, next_gain: float) -> float:
        """Raise the estimate by the factor by which the last one fell short."""
        state = self.json_state
        last_objective, last_estimate = state.get("last_estimate", (0.0, 0.0))
        state["last_estimate"] = [state["objective"], next_gain]
        if last_estimate <= 0:
            return next_gain
        return float(next_gain * max((last_objective - state["objective"]) / last_estimate, 1.0))

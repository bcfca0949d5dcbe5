"""Moving the weights of a split subproblem's head, by one step in each sweep.

`objective/classes/parts.py` defines heads and parts. A sweep has three rounds for them. Each head
*proposes* its next weights. Each part solves for its own under those, and takes the sums of the
heads' features. Each head then works out its share of the next step, as in `joint_lbfgs.py`.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.parts import Head
from daskmaxent.objective.classes.subproblem import SubproblemContexts, SubproblemFeatures
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.classes.joint_lbfgs import (
    BASIS_SIZE,
    NEWTON_ALONE,
    SLOTS,
    basis_and_products,
    combine,
)
from daskmaxent.optim.classes.subproblems import level_penalties, start_roots
from daskmaxent.optim.lbfgs import InverseHessian
from daskmaxent.optim.penalties import (
    MIN_PRECISION,
    Penalties,
    PenaltyTable,
    is_free,
    penalty_less_score,
    pseudo_gradient,
    secant_factor,
    take_step,
)
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Bools, Float32s, Floats

_UNABSORBED_SHARE = 0.1
"""Local children absorb less of their parent's step than they could, since l1 stops some at 0."""
_DAMPING = 0.15
_MAX_DAMPED_CURVATURE = 10.0
"""These two are as in `tree_newton.py`."""
_BACKOFF_SHARE = 0.6
"""This is as in `backoff_step.py`."""


class HeadStep(NamedTuple):
    length: float
    coefficients: Floats
    slot: int
    """Where the pair of this sweep goes."""


NO_STEP = HeadStep(0.0, NEWTON_ALONE, 0)


class HeadVisit:
    """A head's weights in one sweep. Both of its rounds find the same ones from its last state."""

    def __init__(
        self,
        factorization: ClassFactorization,
        head: Head,
        state: Columns,
        penalties: Penalties,
        step: HeadStep,
    ) -> None:
        features = head.features
        self._features = features
        self._state = state
        self._step = step
        l1, precision = level_penalties(factorization, head.number, penalties)
        self._penalties = PenaltyTable(np.append(0, features.levels), l1, precision)
        self._l1 = l1.repeat(np.diff(self._penalties.bounds))
        self._precision = precision.repeat(np.diff(self._penalties.bounds))

        weights = state["weight"].copy()
        if step.length:
            slope = pseudo_gradient(weights, state["gradient"], self._l1)
            basis = [state[f"basis_{index}"] for index in range(BASIS_SIZE)]
            direction = combine(basis, step.coefficients)
            weights = take_step(weights, step.length * direction, slope, self._l1)
        elif not weights.any():
            start_roots(features, factorization.base_strength(head.number), weights)
        weights[features.dropped] = 0
        self.weights: Floats = weights

    def proposal(self) -> Columns:
        """Return each feature's exp(weight), and how far it and its ancestors have just moved."""
        steps = self.weights - self._state["weight"]
        for level in _levels(self._features):
            steps[level] += steps.take(self._features.parent[level])
        return {"factor": np.exp(self.weights), "step": steps.astype(np.float32)}

    def last_expected(self) -> Floats:
        """Return the expectations under the weights that the last sweep left."""
        gradient: Floats = self._state["gradient"]
        return gradient + self._features.observed - self._precision * self._state["weight"]

    def plan_step(self, expected: Floats, curvature: Floats) -> tuple[Columns, PartialSums]:
        """Return the next state, and the head's terms of the objective and of the products.

        A feature's `curvature` is its expectation, less the share that its local children absorb by
        moving against it (see `stand_ins.py`). Both arrays are overwritten.
        """
        features, weights, l1 = self._features, self.weights, self._l1
        expected[features.dropped] = curvature[features.dropped] = 0
        gradient = expected - features.observed + self._precision * weights
        slope = pseudo_gradient(weights, gradient, l1)

        # mass = the curvature of f - Σ E of its children in the head
        curvature += _UNABSORBED_SHARE * (expected - curvature)
        mass = np.maximum(curvature - np.bincount(features.parent, expected, features.size), 0)
        mass *= secant_factor(1 + np.maximum(-slope, 0) / np.maximum(expected, 1e-20))
        is_movable = is_free(weights, slope, l1)
        is_movable[0] = is_movable[features.dropped] = False
        precision = np.maximum(self._precision, MIN_PRECISION)
        tree_step = _tree_step(features, mass, precision, is_movable)
        backoff_step = _backoff_step(features.contexts, expected, precision, is_movable)

        def initial(right_side: Floats) -> Floats:
            return tree_step(right_side) + backoff_step(right_side)

        steps, changes = self._pairs(gradient)
        basis, products = basis_and_products(slope, steps, changes, initial)
        state = {"weight": weights, "gradient": gradient}
        state |= {f"basis_{index}": vector for index, vector in enumerate(basis)}
        state |= {f"change_{slot}": change for slot, change in enumerate(changes)}
        objective = penalty_less_score(self._penalties, weights, features.observed)
        totals = np.array([objective, 0.0, 0.0])
        return state, PartialSums(totals, products, np.empty(0, np.int32), np.empty((0, 2)))

    def _pairs(self, gradient: Floats) -> tuple[list[Float32s], list[Float32s]]:
        """Return each slot's step, and each slot's change of the gradient."""
        state = self._state
        if "gradient" not in state:
            zeros = [np.zeros(len(gradient), np.float32)] * SLOTS
            return zeros, zeros
        steps = [state[f"basis_{1 + SLOTS + slot}"] for slot in range(SLOTS)]
        changes = [state[f"change_{slot}"] for slot in range(SLOTS)]
        slot = self._step.slot
        steps[slot] = (self.weights - state["weight"]).astype(np.float32)
        changes[slot] = (gradient - state["gradient"]).astype(np.float32)
        return steps, changes


def _levels(features: SubproblemFeatures) -> list[slice]:
    return [slice(first, end) for first, end in pairwise(features.levels)]


def _tree_step(
    features: SubproblemFeatures, mass: Floats, precision: Floats, is_movable: Bools
) -> InverseHessian:
    """Return the two passes that `tree_newton.py` describes. `mass` is its X."""
    parent = features.parent
    curvature = mass.copy()
    inverse = np.zeros_like(mass)
    for level in reversed(_levels(features)):
        own = curvature[level]
        damping = _DAMPING * np.minimum(own, _MAX_DAMPED_CURVATURE)
        inverse[level] = is_movable[level] / (own + precision[level] + damping)
        np.add.at(curvature, parent[level], own * (1 - own * inverse[level]))

    def multiply(right_side: Floats) -> Floats:
        absorbed, step, cumulative = np.zeros((3, features.size))
        for level in reversed(_levels(features)):
            step[level] = (right_side[level] - absorbed[level]) * inverse[level]
            np.add.at(absorbed, parent[level], absorbed[level] + curvature[level] * step[level])
        for level in _levels(features):
            above = cumulative.take(parent[level])
            step[level] -= curvature[level] * inverse[level] * above
            cumulative[level] = above + step[level]
        return step

    return multiply


def _backoff_step(
    contexts: SubproblemContexts, expected: Floats, precision: Floats, is_movable: Bools
) -> InverseHessian:
    """Return the step that moves a context's weights together, as if no other context moved."""
    context = contexts.of_features()

    def by_context(values: Floats) -> Floats:
        return np.bincount(context, values * is_movable, len(contexts.tokens))

    backs_off = np.maximum(contexts.tokens - by_context(expected), 0)
    inverse = _BACKOFF_SHARE / np.maximum(backs_off + by_context(precision), MIN_PRECISION)
    return lambda right_side: is_movable * (inverse * by_context(right_side)).take(context)

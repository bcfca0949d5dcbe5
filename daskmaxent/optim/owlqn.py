"""OWL-QN on one *local problem*: a branch, or a subproblem of a model with classes.

This is L-BFGS that treats l1 as OWL-QN does, in arrays small enough to stay in the processor's
cache. The features form a forest, numbered parents first, and the *roots* have no parent in it.

The initial matrix comes from bounding log Z by its tangent, as IIS does, without going on to
decouple the features. The bound's Hessian has the shape of the forest, and two passes solve it for
a right-hand side g. With the mass X(f) and the precision κ = 1 / sigma2:

    up:    curvature    h(f) = X(f) + Σ q·κ of the children      sensitivity  q = h / (h + κ)
           absorbed     a(f) = Σ (a + q·r) of the children       residual     r = g - a
    down:  step         δ(f) = (r - h·u(parent)) / (h + κ)       u(f) = u(parent) + δ(f)

A weight that l1 holds at zero has q = 0, and passes all of h up. The bound and single precision
only shape the direction, so they change the speed and not the optimum. The bound is too stiff, and
the steps short, under weak penalties and where a few outcomes take nearly all the probability.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.optim.penalties import (
    MIN_PRECISION,
    is_free,
    pseudo_gradient,
    secant_factor,
    take_step,
)
from daskmaxent.util.array_types import Float32Rows, Float32s, Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper

_MIN_BUFFER_SIZE = 256
"""A vectorised loop sums in another order if its arrays lie close together, as tiny ones may."""
_MAX_PAIRS = 4
"""L-BFGS remembers this many steps, each with its change of the gradient."""
_FORGOTTEN_STEPS = 3
"""From zero, the first steps are too long to say anything about the curvature where they end."""
_DAMPING = 0.15
"""κ is raised by this share of h. That shortens the steps in which a parent and its child cancel,
since l1 may stop one of them at zero."""


class ProblemSize(NamedTuple):
    roots: int
    features: int
    contexts: int


class LocalProblem(NamedTuple):
    """Buffers for one problem after another. A `ProblemSize` says how much of them is in use."""

    # By level, which is one length of context:
    levels: Longs
    """Where each level's features begin, and where the last level's end."""
    l1: Floats
    precision: Floats
    # By root:
    parent_strength: Floats
    # By context:
    context_parent: Ints
    context_count: Floats
    z: Floats
    reach: Floats
    # By feature:
    parent: Ints
    context: Ints
    observed: Floats
    offset: Floats
    """This is added to the weight, and is free of the penalty."""
    weights: Floats
    old_weights: Floats
    strength: Floats
    mass: Floats
    expected: Floats
    gradient: Float32s
    """The gradient of the objective without its l1 term."""
    slope: Float32s
    """The pseudo-gradient."""
    direction: Float32s
    curvature: Float32s
    absorbed: Float32s
    sensitivity: Float32s
    # By remembered pair:
    steps: Float32Rows
    gradient_changes: Float32Rows
    products: Floats
    """The dot product of the step and its change of the gradient."""
    alphas: Floats

    @classmethod
    def allocate(cls, size: ProblemSize, l1: Floats, precision: Floats) -> "LocalProblem":
        roots, features, contexts = (max(count, _MIN_BUFFER_SIZE) for count in size)
        shapes: dict[str, Any] = {
            "parent_strength": roots,
            **dict.fromkeys(("context_parent", "context_count", "z", "reach"), contexts),
            **dict.fromkeys(("steps", "gradient_changes"), (_MAX_PAIRS, features)),
            **dict.fromkeys(("products", "alphas"), _MAX_PAIRS),
        }
        arrays = {"levels": np.zeros(len(l1) + 1, np.int64), "l1": l1, "precision": precision}
        for name, annotation in cls.__annotations__.items():
            if name not in arrays:
                dtype, _ = annotation.__metadata__
                arrays[name] = np.empty(shapes.get(name, features), dtype)
        return cls(**arrays)


def make_minimiser(evaluate: Callable[..., float], max_passes: int) -> Any:
    """Return OWL-QN for the objective `evaluate(problem, size, argument)`, which must fill in
    `mass` and `expected`, end with `add_weight_terms`, and give infinity if rounding has spoilt it.

    This is a closure because a kernel that took `evaluate` as an argument could not be cached.
    """

    @jit_helper
    def minimise(
        problem: LocalProblem,
        size: ProblemSize,
        argument: Any,
        objective: float,
        min_gain: float,
        is_cold: bool,
    ) -> float:
        """Go from an evaluated point to a lower one, also evaluated, and return its objective.

        Stop after about `max_passes` evaluations, or when a step gains less than `min_gain`.
        """
        features = np.uint64(size.features)
        weights, old_weights = problem.weights, problem.old_weights
        old_slope = problem.absorbed  # This buffer is free during the line search.
        first = end = 0  # These bound the remembered pairs, which lie in a ring.
        passes = 0
        to_forget = _FORGOTTEN_STEPS * is_cold
        while passes < max_passes:
            _find_direction(problem, size, first, end)
            if not -_dot(problem.slope, problem.direction, size.features) > min_gain:
                break
            first = max(first, end - _MAX_PAIRS + 1)
            step = problem.steps[end % _MAX_PAIRS]
            change = problem.gradient_changes[end % _MAX_PAIRS]
            for index in range(features):
                old_weights[index], old_slope[index] = weights[index], problem.slope[index]
                change[index] = problem.gradient[index]

            # Backtrack until the objective falls. A length of 0 gives up, and restores the point.
            length = 1.0
            while True:
                for level in range(len(problem.levels) - 1):
                    l1 = problem.l1[level]
                    begin = np.uint64(problem.levels[level])
                    for index in range(begin, np.uint64(problem.levels[level + 1])):
                        move = length * problem.direction[index]
                        weights[index] = take_step(old_weights[index], move, old_slope[index], l1)
                reached = evaluate(problem, size, argument)
                passes += 1
                if reached < objective or length == 0:
                    break
                min_length = 0.1 if end > first else 1e-3
                length = 0.3 * length if length > min_length else 0.0
            if length == 0 and end > first:  # Try again without the pairs.
                first = end
                continue
            gain = objective - reached
            objective = reached
            if not gain > min_gain:
                break

            for index in range(features):
                step[index] = weights[index] - old_weights[index]
                change[index] = problem.gradient[index] - change[index]
            product = _dot(step, change, size.features)
            problem.products[end % _MAX_PAIRS] = product
            end += product > 0 and to_forget <= 0
            to_forget -= 1
        return objective

    return minimise


@jit_helper
def add_weight_terms(problem: LocalProblem, log_z: float) -> float:
    """Return the objective, given Σ count · log Z. Fill in the gradient from the expectations."""
    # objective = Σ count · log Z + Σ (l1 · |w| + κ · w² / 2 - observed · w)
    # gradient  = expected - observed + κ · w
    total = log_z
    for level in range(len(problem.levels) - 1):
        l1, precision = problem.l1[level], problem.precision[level]
        for index in range(np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])):
            weight, observed = problem.weights[index], problem.observed[index]
            total += l1 * abs(weight) + weight * (0.5 * precision * weight - observed)
            gradient = problem.expected[index] - observed + precision * weight
            slope = pseudo_gradient(weight, gradient, l1)
            problem.gradient[index], problem.slope[index] = gradient, slope
    return total


@jit_helper
def _find_direction(problem: LocalProblem, size: ProblemSize, first: int, end: int) -> None:
    """Run L-BFGS's two-loop recursion over the remembered pairs from `first` to `end`."""
    direction, steps, changes = problem.direction, problem.steps, problem.gradient_changes
    features = size.features
    for index in range(np.uint64(features)):
        direction[index] = -problem.slope[index]
    for pair in range(end - 1, first - 1, -1):
        slot = pair % _MAX_PAIRS
        alpha = _dot(steps[slot], direction, features) / problem.products[slot]
        problem.alphas[slot] = alpha
        _add_multiple(-alpha, changes[slot], direction, features)

    eliminate(problem, size, _DAMPING)
    # The down pass: δ(f) = r / (h + κ) - q · u(parent), and u(f) = u(parent) + δ(f)
    cumulative = problem.curvature  # This buffer is free after the up pass.
    for index in range(np.uint64(size.roots)):
        cumulative[index] = direction[index]
    for index in range(np.uint64(size.roots), np.uint64(features)):
        above = cumulative[np.uint32(problem.parent[index])]
        direction[index] -= problem.sensitivity[index] * above
        cumulative[index] = above + direction[index]

    for pair in range(first, end):
        slot = pair % _MAX_PAIRS
        beta = _dot(changes[slot], direction, features) / problem.products[slot]
        _add_multiple(problem.alphas[slot] - beta, steps[slot], direction, features)


@jit_helper
def eliminate(problem: LocalProblem, size: ProblemSize, damping: float) -> None:
    """Make the up pass, which turns `direction` from g into r / (h + κ).

    It leaves in `curvature` and `absorbed` what each feature adds to its parent's h and a. With no
    `damping` it uses the bound's Hessian unchanged.
    """
    direction, curvature, absorbed = problem.direction, problem.curvature, problem.absorbed
    zero, one = np.float32(0), np.float32(1)
    damping_share = np.float32(damping)
    # To keep the full step acceptable, X is raised where an expectation must grow by a large ratio.
    for index in range(np.uint64(size.features)):
        shortfall = max(-problem.slope[index], zero) if damping else zero
        ratio = one + shortfall / max(np.float32(problem.expected[index]), np.float32(1e-20))
        curvature[index] = max(np.float32(problem.mass[index]), zero) * secant_factor(ratio)
        absorbed[index] = zero
    for level in range(len(problem.levels) - 2, -1, -1):
        begin, end = np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])
        l1 = problem.l1[level]
        undamped = np.float32(max(problem.precision[level], MIN_PRECISION))
        # q = h / (h + κ), and the parent is to get q·κ and a + q·r
        for index in range(begin, end):
            h, a = curvature[index], absorbed[index]
            free = is_free(problem.weights[index], problem.slope[index], l1)
            precision = undamped + damping_share * h
            inverse = one / (h + precision) if free else zero
            direction[index] = step = (direction[index] - a) * inverse
            curvature[index] = h * (precision * inverse if free else one)
            absorbed[index] = a + h * step
            problem.sensitivity[index] = h * inverse
        for index in range(max(begin, np.uint64(size.roots)), end):
            parent = np.uint32(problem.parent[index])
            curvature[parent] += curvature[index]
            absorbed[parent] += absorbed[index]


@jit_helper
def _dot(left: Float32s, right: Float32s, size: int) -> float:
    total = np.float32(0)
    for index in range(np.uint64(size)):
        total += left[index] * right[index]
    return np.float64(total)


@jit_helper
def _add_multiple(multiple: float, row: Float32s, vector: Float32s, size: int) -> None:
    for index in range(np.uint64(size)):
        vector[index] += np.float32(multiple) * row[index]

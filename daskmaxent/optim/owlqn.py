"""OWL-QN on one local problem. This is L-BFGS in which no weight under l1 crosses zero in a step.

The initial matrix is that of `tree_newton.py`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from daskmaxent.optim.local_problem import MAX_PAIRS, LocalProblem, ProblemSize
from daskmaxent.optim.penalties import take_step
from daskmaxent.optim.tree_newton import newton_step
from daskmaxent.util.array_types import Float32s
from daskmaxent.util.jit import jit_helper

_FORGOTTEN_STEPS = 2
"""From zero, the first steps are too long to say anything about the curvature where they end."""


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
    ) -> tuple[float, float]:
        """Go from an evaluated point to a lower one, also evaluated. Return its objective, and
        about what another step would gain.

        Stop after about `max_passes` evaluations, or when a step gains less than `min_gain`.
        """
        features = np.uint64(size.features)
        weights, old_weights = problem.weights, problem.old_weights
        old_slope = problem.absorbed  # This buffer is free during the line search.
        first = end = 0  # These bound the remembered pairs, which lie in a ring.
        passes = 0
        to_forget = _FORGOTTEN_STEPS * is_cold
        gain = 0.0
        while passes < max_passes:
            _find_direction(problem, size, first, end)
            descent = -_dot(problem.slope, problem.direction, size.features)
            if not descent > min_gain:
                return objective, 0.5 * descent if descent > 0 else 0.0
            first = max(first, end - MAX_PAIRS + 1)
            step = problem.steps[end % MAX_PAIRS]
            change = problem.gradient_changes[end % MAX_PAIRS]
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
            problem.products[end % MAX_PAIRS] = product
            end += product > 0 and to_forget <= 0
            to_forget -= 1
        return objective, 0.5 * gain if 0 < gain < np.inf else 0.0

    return minimise


@jit_helper
def _find_direction(problem: LocalProblem, size: ProblemSize, first: int, end: int) -> None:
    """Run L-BFGS's two-loop recursion over the remembered pairs from `first` to `end`."""
    direction, steps, changes = problem.direction, problem.steps, problem.gradient_changes
    features = size.features
    for index in range(np.uint64(features)):
        direction[index] = -problem.slope[index]
    for pair in range(end - 1, first - 1, -1):
        slot = pair % MAX_PAIRS
        alpha = _dot(steps[slot], direction, features) / problem.products[slot]
        problem.alphas[slot] = alpha
        _add_multiple(-alpha, changes[slot], direction, features)
    newton_step(problem, size)
    for pair in range(first, end):
        slot = pair % MAX_PAIRS
        beta = _dot(changes[slot], direction, features) / problem.products[slot]
        _add_multiple(problem.alphas[slot] - beta, steps[slot], direction, features)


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

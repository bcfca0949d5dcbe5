"""One branch's own problem, in arrays small enough to stay in cache (see docs/method.md).

A *branch* is a context just outside the trunk, with all the longer contexts that end in it. Given
the trunk's weights, no two branches have a term in common. This is L-BFGS on one of them, whose
initial matrix is an exact solve on its tree. Features and contexts are numbered from 0, short
before long; the *roots* are the features of the first context.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import CANCELLED
from daskmaxent.optim.penalties import LEAST_PRECISION, is_free, secant, steepest, stepped
from daskmaxent.util.array_types import Float32Rows, Float32s, Floats, Ints, Longs
from daskmaxent.util.fastmath import exp, log
from daskmaxent.util.jit import jit_helper

_LEAST_ROOM = 256
"""A vectorised loop sums in another order if its arrays lie close together, as tiny ones may."""
MEMORY = 4
_MOST_PASSES = 16
_FORGOTTEN_STEPS = 3
"""From zero, the first steps are too long to say anything about the curvature where they end."""
_DAMPING = 0.15
"""Shortens steps in which a parent and its child cancel: l1 may stop one of them at zero."""


class Size(NamedTuple):
    roots: int
    features: int
    contexts: int


class Branch(NamedTuple):
    """Room for the largest branch. Single precision shapes the direction, not the optimum."""

    levels: Longs
    """Where the features with each length of context begin, and where the last end."""
    l1: Floats
    """By level."""
    precision: Floats
    inherited: Floats
    """For each root, its parent's strength."""
    context_parent: Ints
    context_count: Floats
    partition: Floats
    reach: Floats
    parent: Ints
    context: Ints
    observed: Floats
    offset: Floats
    """Added to the weight, and free of the penalty."""
    weights: Floats
    former_weights: Floats
    strength: Floats
    mass: Floats
    expected: Floats
    gradient: Float32s
    """Of the objective without its l1 term."""
    slope: Float32s
    """The pseudo-gradient."""
    direction: Float32s
    stiffness: Float32s
    pull: Float32s
    yielding: Float32s
    steps: Float32Rows
    changes: Float32Rows
    products: Floats
    """Of each remembered step with its change of the gradient."""
    multiples: Floats

    @classmethod
    def room(cls, size: Size, l1: Floats, precision: Floats) -> "Branch":
        size = Size._make(max(count, _LEAST_ROOM) for count in size)
        by_context = "context_parent", "context_count", "partition", "reach"
        shapes: dict[str, Any] = {
            "inherited": size.roots,
            **dict.fromkeys(by_context, size.contexts),
            **dict.fromkeys(("steps", "changes"), (MEMORY, size.features)),
            **dict.fromkeys(("products", "multiples"), MEMORY),
        }
        types = [(name, each.__metadata__[0]) for name, each in cls.__annotations__.items()][3:]
        arrays = (np.empty(shapes.get(name, size.features), dtype) for name, dtype in types)
        return cls(np.zeros(len(l1) + 1, np.int64), l1, precision, *arrays)


@jit_helper
def penalised(branch: Branch, total: float) -> float:
    """From the sum of count * ln Z and the expectations: the objective, and its gradient."""
    for level in range(len(branch.levels) - 1):
        l1, precision = branch.l1[level], branch.precision[level]
        for index in range(np.uint64(branch.levels[level]), np.uint64(branch.levels[level + 1])):
            weight, observed = branch.weights[index], branch.observed[index]
            total += l1 * abs(weight) + weight * (0.5 * precision * weight - observed)
            gradient = branch.expected[index] - observed + precision * weight
            branch.gradient[index], branch.slope[index] = gradient, steepest(weight, gradient, l1)
    return total


@jit_helper
def evaluate(branch: Branch, size: Size, above: float) -> float:
    """The objective, and with it the masses, expectations and gradient. `above` is the partition
    function of the first context's parent."""
    roots, features, contexts = np.uint64(size.roots), np.uint64(size.features), size.contexts
    strength, partition, reach = branch.strength, branch.partition, branch.reach
    parent, context, mass, expected = branch.parent, branch.context, branch.mass, branch.expected
    weights, offset, count = branch.weights, branch.offset, branch.context_count
    for index in range(features):
        strength[index] = exp(weights[index] + offset[index])
    for index in range(contexts):
        partition[index] = 0.0
    total = above
    for index in range(roots):
        strength[index] *= branch.inherited[index]
        total += strength[index] - branch.inherited[index]
    partition[0], is_sound = total, total > CANCELLED * above
    for index in range(roots, features):
        inherited = strength[np.uint32(parent[index])]
        strength[index] *= inherited
        partition[np.uint32(context[index])] += strength[index] - inherited
    for index in range(np.uint64(1), np.uint64(contexts)):
        inherited = partition[np.uint32(branch.context_parent[index])]
        partition[index] += inherited
        is_sound &= partition[index] > CANCELLED * inherited
    total = 0.0
    for index in range(contexts):
        total += count[index] * log(partition[index])
        reach[index] = count[index] / partition[index]
    for signed in range(contexts - 1, 0, -1):
        reach[np.uint32(branch.context_parent[np.uint64(signed)])] += reach[np.uint64(signed)]

    for index in range(features):
        mass[index] = expected[index] = 0.0
    for signed in range(size.features - 1, size.roots - 1, -1):
        child = np.uint64(signed)
        above_it, share = np.uint32(parent[child]), reach[np.uint32(context[child])]
        mass[child] = (mass[child] + share) * strength[child]
        expected[child] += mass[child]
        mass[above_it] -= share
        expected[above_it] += expected[child]
    for index in range(roots):
        mass[index] = (mass[index] + reach[0]) * strength[index]
        expected[index] += mass[index]
    total = penalised(branch, total)
    return total if is_sound else np.inf


@jit_helper
def eliminate(branch: Branch, size: Size, damping: float) -> None:
    """Children before parents. `direction` comes in as the right-hand side. A weight's step is
    then `direction - yielding * (its ancestors' steps)`, and `stiffness` is its parent's share."""
    direction, stiffness, pull = branch.direction, branch.stiffness, branch.pull
    zero, one, damp = np.float32(0), np.float32(1), np.float32(damping)
    for index in range(np.uint64(size.features)):
        lacking = max(-branch.slope[index], zero) if damping else zero
        ratio = one + lacking / max(np.float32(branch.expected[index]), np.float32(1e-20))
        stiffness[index] = max(np.float32(branch.mass[index]), zero) * secant(ratio)
        pull[index] = zero
    for level in range(len(branch.levels) - 2, -1, -1):
        begin, end = np.uint64(branch.levels[level]), np.uint64(branch.levels[level + 1])
        l1, least = branch.l1[level], np.float32(max(branch.precision[level], LEAST_PRECISION))
        for index in range(begin, end):
            hessian, pulled = stiffness[index], pull[index]
            free = is_free(branch.weights[index], branch.slope[index], l1)
            precision = least + damp * hessian
            inverse = one / (hessian + precision) if free else zero
            direction[index] = step = (direction[index] - pulled) * inverse
            stiffness[index] = hessian * (precision * inverse if free else one)
            pull[index], branch.yielding[index] = pulled + hessian * step, hessian * inverse
        for index in range(max(begin, np.uint64(size.roots)), end):
            parent = np.uint32(branch.parent[index])
            stiffness[parent] += stiffness[index]
            pull[parent] += pull[index]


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


@jit_helper
def _find_direction(branch: Branch, size: Size, first: int, end: int) -> None:
    """The two-loop recursion, over the remembered steps from `first` to `end`."""
    direction, cumulative, features = branch.direction, branch.stiffness, size.features
    for index in range(np.uint64(features)):
        direction[index] = -branch.slope[index]
    for number in range(end - 1, first - 1, -1):
        slot = number % MEMORY
        multiple = _dot(branch.steps[slot], direction, features) / branch.products[slot]
        branch.multiples[slot] = multiple
        _add_multiple(-multiple, branch.changes[slot], direction, features)
    eliminate(branch, size, _DAMPING)
    for index in range(np.uint64(size.roots)):
        cumulative[index] = direction[index]
    for index in range(np.uint64(size.roots), np.uint64(features)):
        above = cumulative[np.uint32(branch.parent[index])]
        direction[index] -= branch.yielding[index] * above
        cumulative[index] = above + direction[index]
    for number in range(first, end):
        slot = number % MEMORY
        multiple = _dot(branch.changes[slot], direction, features) / branch.products[slot]
        _add_multiple(branch.multiples[slot] - multiple, branch.steps[slot], direction, features)


def minimiser(evaluate: Callable[[Branch, Size, Any], float], most_passes: int) -> Any:
    """For any objective whose features form a forest. A kernel that took `evaluate` as an
    argument could not be cached."""

    @jit_helper
    def minimise(
        branch: Branch, size: Size, given: Any, objective: float, least_gain: float, is_cold: bool
    ) -> float:
        """From an evaluated point to a lower one, also evaluated. Returns its objective."""
        features, weights, former = np.uint64(size.features), branch.weights, branch.former_weights
        former_slope = branch.pull
        first = end = passes = 0
        forgotten = _FORGOTTEN_STEPS * is_cold
        while passes < most_passes:
            _find_direction(branch, size, first, end)
            if not -_dot(branch.slope, branch.direction, size.features) > least_gain:
                break
            first = max(first, end - MEMORY + 1)
            step, change = branch.steps[end % MEMORY], branch.changes[end % MEMORY]
            for index in range(features):
                former[index], former_slope[index] = weights[index], branch.slope[index]
                change[index] = branch.gradient[index]
            length = 1.0
            while True:
                for level in range(len(branch.levels) - 1):
                    l1, begin = branch.l1[level], np.uint64(branch.levels[level])
                    for index in range(begin, np.uint64(branch.levels[level + 1])):
                        move = length * branch.direction[index]
                        weights[index] = stepped(former[index], move, former_slope[index], l1)
                reached, passes = evaluate(branch, size, given), passes + 1
                if reached < objective or length == 0:
                    break
                length = 0.3 * length if length > (0.1 if end > first else 1e-3) else 0.0
            if length == 0 and end > first:
                first = end
                continue
            gain, objective = objective - reached, reached
            if not gain > least_gain:
                break
            for index in range(features):
                step[index] = weights[index] - former[index]
                change[index] = branch.gradient[index] - change[index]
            branch.products[end % MEMORY] = product = _dot(step, change, size.features)
            end += product > 0 and forgotten <= 0
            forgotten -= 1
        return objective

    return minimise


minimise = minimiser(evaluate, _MOST_PASSES)

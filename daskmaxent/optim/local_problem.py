"""A *local problem*: a branch, or a subproblem of a model with classes.

It is solved in arrays small enough to stay in the processor's cache. Its features form a forest,
numbered parents first, and the *roots* have no parent in it.
"""

from typing import Any, NamedTuple

import numpy as np

from daskmaxent.optim.penalties import pseudo_gradient
from daskmaxent.util.array_types import Bools, Float32Rows, Float32s, Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper

MAX_PAIRS = 4
"""L-BFGS remembers this many steps, each with its change of the gradient."""
_MIN_BUFFER_SIZE = 256
"""A vectorised loop sums in another order if its arrays lie close together, as tiny ones may."""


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
    """How many tokens have this as their longest context. Only a branch uses it."""
    z: Floats
    reach: Floats
    tokens: Floats
    """The count of the context and of all the longer ones that end in it."""
    backoff_sums: Float32Rows
    """The rows are those of `backoff_step.py`."""
    relatives: Floats
    """This holds a sum over the context's descendants or its ancestors."""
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
    right_side: Float32s
    is_pinned: Bools
    """Whether the step takes the weight to zero, where l1 stops it."""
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
            **dict.fromkeys(("tokens", "relatives"), contexts),
            "backoff_sums": (3, contexts),
            **dict.fromkeys(("steps", "gradient_changes"), (MAX_PAIRS, features)),
            **dict.fromkeys(("products", "alphas"), MAX_PAIRS),
        }
        arrays = {"levels": np.zeros(len(l1) + 1, np.int64), "l1": l1, "precision": precision}
        for name, annotation in cls.__annotations__.items():
            if name not in arrays:
                dtype, _ = annotation.__metadata__
                arrays[name] = np.empty(shapes.get(name, features), dtype)
        return cls(**arrays)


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

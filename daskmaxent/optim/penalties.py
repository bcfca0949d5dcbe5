"""The penalty l1 * |w| + w^2 / (2 * sigma2), with one setting for each group of features.

When a model is adapted, w is the distance from the earlier model's weight.

The rules of a step for one weight. Kernels call them on numbers, and numpy on arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.util.array_types import Floats, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel


class Penalty(NamedTuple):
    l1: float
    sigma2: float


Penalties = dict[str, Penalty]


def override_penalties(defaults: Penalties, l1: float | None, sigma2: float | None) -> Penalties:
    """The user's numbers for every group, and each group's default where there is none."""
    given = {name: float(x) for name, x in {"l1": l1, "sigma2": sigma2}.items() if x is not None}
    return {group: default._replace(**given) for group, default in defaults.items()}


def to_json(penalties: Penalties) -> dict[str, dict[str, float | None]]:
    """JSON has no infinity, so a `sigma2` of infinity is null."""
    return {
        group: {"l1": l1, "sigma2": None if math.isinf(sigma2) else sigma2}
        for group, (l1, sigma2) in penalties.items()
    }


class Segments(NamedTuple):
    """Penalties as kernels read them: weights `bounds[k]` to `bounds[k + 1]` have the k-th."""

    bounds: Longs
    l1: Floats
    precision: Floats
    """1 / sigma2."""

    @classmethod
    def of(cls, groups: dict[str, int], penalties: Penalties) -> "Segments":
        """`groups` holds the number of weights in each, in order."""
        return cls(
            np.cumsum([0, *groups.values()], dtype=np.int64),
            np.array([penalties[name].l1 for name in groups], np.float64),
            np.array([1 / penalties[name].sigma2 for name in groups], np.float64),
        )


@kernel(KernelUse.TRAINING, reorder_sums=True)
def penalty_less_score(segments: Segments, weights: Floats, observed: Floats) -> float:
    """All of the objective but the partition functions."""
    total = 0.0
    for segment in range(len(segments.l1)):
        l1, precision = segments.l1[segment], segments.precision[segment]
        begin, end = np.uint64(segments.bounds[segment]), np.uint64(segments.bounds[segment + 1])
        for index in range(begin, end):
            weight = weights[index]
            total += l1 * abs(weight) + weight * (0.5 * precision * weight - observed[index])
    return total


LONGEST_STEP = 8.0
"""Unbounded steps can make the expansion's sums cancel to nothing."""
LARGEST_WEIGHT = 40.0
"""Without a penalty, some optimal weights are infinite."""
LEAST_PRECISION = 1e-3
"""Keeps the tree's Hessian invertible when there is no Gaussian penalty."""


@jit_helper
def clip(value: Any, limit: Any) -> Any:
    return np.minimum(np.maximum(value, -limit), limit)


@jit_helper
def steepest(weight: Any, gradient: Any, l1: Any) -> Any:
    """OWL-QN's pseudo-gradient: the smallest subgradient."""
    return gradient + l1 * (weight > 0) - l1 * (weight < 0) - (weight == 0) * clip(gradient, l1)


@jit_helper
def is_free(weight: Any, slope: Any, l1: Any) -> Any:
    """Whether l1 does not hold it at zero. `slope` is the pseudo-gradient."""
    return (weight != 0) | (slope != 0) | (l1 == 0)


@jit_helper
def stepped(weight: Any, step: Any, slope: Any, l1: Any) -> Any:
    """Under l1 no weight crosses zero, or leaves it uphill."""
    new = clip(weight + clip(step, LONGEST_STEP), LARGEST_WEIGHT)
    return new * ((l1 == 0) | (new * (weight - (weight == 0) * slope) > 0))


@jit_helper
def secant(ratio: Any) -> Any:
    """Newton's step overshoots where a count must grow by a large ratio r. Scaling the curvature
    by (r - 1) / ln r mends that; square roots give it without a logarithm."""
    root, one = np.sqrt(ratio), np.float32(1)  # Plain numbers would widen single precision.
    return (one + root) * (one + root + np.float32(4) * np.sqrt(root)) * np.float32(1 / 12)

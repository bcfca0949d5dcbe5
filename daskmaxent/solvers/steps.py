"""The rules of a step for one weight. Kernels call them on numbers, and numpy on arrays."""

from typing import Any

import numpy as np

from daskmaxent.compiled import jit_helper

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

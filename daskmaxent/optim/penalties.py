"""The penalty l1 · |w| + w² / (2 · sigma2), and the rules for one weight's step under it.

Each group of features has its own `Penalty`. When a model is adapted, w is the distance from the
prior's weight. The rules are arithmetic without branches, so kernels can call them on numbers and
other code on arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.util.array_types import Floats, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

MAX_STEP = 8.0
"""No step moves a weight further. Unbounded steps can make the expansion's sums cancel."""
MAX_WEIGHT = 40.0
"""Weights need a bound, since without a penalty some optimal ones are infinite."""
MIN_PRECISION = 1e-3
"""This floor on 1 / sigma2 keeps a Hessian invertible when there is no Gaussian penalty."""


class Penalty(NamedTuple):
    l1: float
    sigma2: float


Penalties = dict[str, Penalty]
NO_PENALTY = Penalty(l1=0.0, sigma2=math.inf)


def override_penalties(defaults: Penalties, l1: float | None, sigma2: float | None) -> Penalties:
    """Give every group the user's numbers, and its default for any that is None."""
    settings = {"l1": l1, "sigma2": sigma2}
    overrides = {name: float(value) for name, value in settings.items() if value is not None}
    return {group: default._replace(**overrides) for group, default in defaults.items()}


def to_json(penalties: Penalties) -> dict[str, dict[str, float | None]]:
    """JSON has no infinity, so a `sigma2` of infinity is null."""
    return {
        group: {"l1": l1, "sigma2": None if math.isinf(sigma2) else sigma2}
        for group, (l1, sigma2) in penalties.items()
    }


class PenaltyTable(NamedTuple):
    """Penalties as kernels read them. Group k has the weights `bounds[k]` to `bounds[k + 1]`."""

    bounds: Longs
    l1: Floats
    precision: Floats
    """1 / sigma2."""

    @classmethod
    def of(cls, groups: dict[str, int], penalties: Penalties) -> "PenaltyTable":
        """`groups` holds the number of weights in each group, in order."""
        return cls(
            np.cumsum([0, *groups.values()], dtype=np.int64),
            np.array([penalties[name].l1 for name in groups], np.float64),
            np.array([1 / penalties[name].sigma2 for name in groups], np.float64),
        )


@kernel(KernelUse.TRAINING, reorder_sums=True)
def penalty_less_score(table: PenaltyTable, weights: Floats, observed: Floats) -> float:
    # Σ (l1 · |w| + w² / (2 · sigma2) - count · w), which is all of the objective but Σ log Z
    total = 0.0
    for group in range(len(table.l1)):
        l1, precision = table.l1[group], table.precision[group]
        for index in range(np.uint64(table.bounds[group]), np.uint64(table.bounds[group + 1])):
            weight = weights[index]
            total += l1 * abs(weight) + weight * (0.5 * precision * weight - observed[index])
    return total


@jit_helper
def clip(value: Any, limit: Any) -> Any:
    return np.minimum(np.maximum(value, -limit), limit)


@jit_helper
def pseudo_gradient(weight: Any, gradient: Any, l1: Any) -> Any:
    """Return the smallest subgradient, as OWL-QN does. The solvers call it the *slope*."""
    return gradient + l1 * (weight > 0) - l1 * (weight < 0) - (weight == 0) * clip(gradient, l1)


@jit_helper
def is_free(weight: Any, slope: Any, l1: Any) -> Any:
    """Return False for a weight that l1 holds at zero."""
    return (weight != 0) | (slope != 0) | (l1 == 0)


@jit_helper
def take_step(weight: Any, step: Any, slope: Any, l1: Any) -> Any:
    """Return the new weight. Under l1 no weight crosses zero, or leaves it uphill."""
    new = clip(weight + clip(step, MAX_STEP), MAX_WEIGHT)
    return new * ((l1 == 0) | (new * (weight - (weight == 0) * slope) > 0))


@jit_helper
def secant_factor(ratio: Any) -> Any:
    """Return about (r - 1) / ln r, from square roots alone.

    Newton's step overshoots where an expectation must grow by a large ratio r. Scaling the
    curvature by this factor mends that.
    """
    root = np.sqrt(ratio)
    one = np.float32(1)  # Plain numbers would widen single precision.
    return (one + root) * (one + root + np.float32(4) * np.sqrt(root)) * np.float32(1 / 12)

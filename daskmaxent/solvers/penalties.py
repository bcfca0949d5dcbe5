"""The penalty l1 * |w| + w^2 / (2 * sigma2), with one setting for each group of features.

When a model is adapted, w is the distance from the earlier model's weight.
"""

import math
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, Longs
from daskmaxent.compiled import KernelUse, kernel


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

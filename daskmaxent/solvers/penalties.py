"""The penalty l1 * |w| + w^2 / (2 * sigma2), with one setting for each group of features.

When a model is adapted, w is the distance from the earlier model's weight.
"""

import math
from typing import NamedTuple

from daskmaxent.arrays import Floats, Longs


class Penalty(NamedTuple):
    l1: float
    sigma2: float


Penalties = dict[str, Penalty]


def choose(defaults: Penalties, l1: float | None, sigma2: float | None) -> Penalties:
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

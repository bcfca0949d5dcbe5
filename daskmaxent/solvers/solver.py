"""The weights that one owner solves for: a shard's own n-grams, or the coordinator's shared ones.

A solver's arithmetic is the same for both, so each solver is one subclass of `Block`, some
operations that run it on a `Shard`, and a `Solver` that drives them from the coordinator.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from daskmaxent.arrays import Floats, Ints
from daskmaxent.expansion.cluster import ClusterExpansion
from daskmaxent.runtime.base import Pool
from daskmaxent.solvers.penalties import Penalties, Segments

LONGEST_STEP = 8.0
"""Unbounded steps can make the expansion's sums cancel to nothing."""
LARGEST_WEIGHT = 40.0
"""Without a penalty, some optimal weights are infinite."""


class Layout(NamedTuple):
    groups: dict[str, int]
    """The number of weights in each group, in order."""
    counts: Any
    """How often each feature fires in the data."""
    parent: Ints
    """Each weight's parent in the n-gram tree, or -1."""
    first: int
    """The tree's number for the first weight."""
    centre: Floats | None = None
    """By feature: what its weight is when the solver's is 0."""
    tie: Ints | None = None
    """By feature: the weight that it uses, where some are shared."""
    overlap: Floats | float = 1.0
    """By weight: about how many of its kind fire together."""


class Block:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.observed = self.gather(layout.counts)
        self.weights = np.zeros(len(self.observed))
        self._former_weights = np.zeros(len(self.observed))
        self._centre_score = 0.0
        if layout.centre is not None:
            self._centre_score = float((layout.centre * layout.counts).sum())

    def set_penalties(self, penalties: Penalties) -> None:
        chosen = [penalties[group] for group in self.layout.groups]
        self.segments = Segments(
            np.cumsum([0, *self.layout.groups.values()], dtype=np.int64),
            np.array([each.l1 for each in chosen], np.float64),
            np.array([1 / each.sigma2 for each in chosen], np.float64),
        )

    def feature_weights(self) -> Floats:
        tie, centre = self.layout.tie, self.layout.centre
        weights = self.weights if tie is None else self.weights[tie]
        return weights if centre is None else weights + centre

    def gather(self, by_feature: Any) -> Any:
        """Add up values, or rows of them, over the features that share a weight."""
        tie = self.layout.tie
        if tie is None:
            return by_feature
        if by_feature.ndim == 1:
            return np.bincount(tie, by_feature)
        return np.stack([np.bincount(tie, column) for column in by_feature.T], axis=1)

    def swap(self) -> None:
        """Exchange the current point with the other one: a step, or its undoing."""
        self.weights, self._former_weights = self._former_weights, self.weights

    def stored(self) -> dict[str, Any]:
        """The arrays that a checkpoint holds. Restoring one writes into them."""
        return {"weight": self.weights}


B = TypeVar("B", bound=Block)


@dataclass
class Shard(Generic[B]):
    number: int
    expansion: ClusterExpansion
    block: B


class Solver(Generic[B]):
    """Minimises -log likelihood + penalty, which `objective` holds for the current weights."""

    block_type: ClassVar[type[Any]]

    def __init__(self, pool: Pool, shared: B, most_firing: int) -> None:
        self.pool, self.shared, self.most_firing = pool, shared, most_firing
        self.objective = np.inf
        self.memory: dict[str, Any] = {}
        """What a checkpoint holds besides the blocks, as JSON."""

    def warm_up(self, penalties: Penalties) -> None:
        """Improve on the initial weights of a model with per-token terms, if that is cheap."""

    def start(self, penalties: Penalties) -> None:
        """Evaluate the current weights under these penalties."""
        self.shared.set_penalties(penalties)
        self.pool.each(lambda shard: shard.block.set_penalties(penalties))
        self.objective, self._stuck = self._evaluate(), False

    def iterate(self) -> None:
        """Lower the objective, or leave everything as it is if no step does."""
        # Trying again from the same point would give the same result.
        self._stuck = self._stuck or not self._step()

    def _step(self) -> bool:
        raise NotImplementedError

    def _evaluate(self) -> float:
        raise NotImplementedError

    def _keep_if_lower(self, objective: float) -> bool:
        if objective < self.objective:  # Not so for NaN, the sign of cancelled sums.
            self.objective = objective
            return True
        self.shared.swap()
        self.pool.each(lambda shard: shard.block.swap())
        return False

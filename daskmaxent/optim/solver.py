"""What the solvers have in common. Each minimises -log likelihood + penalty by sweeps.

In a *sweep*, every shard is visited once: from its last state and the coordinator's `SweepRequest` come
its next state and its partial sums. The coordinator adds those up, and moves the shared weights.
A state holds the `weight` of each own n-gram, at which the sums were taken, and whatever else the
solver's next visit needs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams, SharedWeights
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.terms import SharedTerms
from daskmaxent.optim.penalties import Penalties, Segments, penalty_less_score, to_json
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Floats, Ints


class WeightLayout(NamedTuple):
    """Some features, and the weights that a solver finds for them."""

    groups: dict[str, int]
    """The number of weights in each group, in order."""
    counts: Floats
    """How often each feature fires in the data."""
    centre: Floats | None = None
    """By feature: what its weight is when the solver's is 0."""
    tie: Ints | None = None
    """By feature: the weight that it uses, where some are shared."""
    overlap: Floats | float = 1.0
    """By weight: about how many of its kind fire together."""

    def spread(self, by_weight: Floats) -> Floats:
        return by_weight if self.tie is None else by_weight[self.tie]

    def gather(self, by_feature: Any) -> Any:
        """Add up values, or rows of them, over the features that share a weight."""
        if self.tie is None:
            return by_feature
        if by_feature.ndim == 1:
            return np.bincount(self.tie, by_feature)
        return np.stack([np.bincount(self.tie, column) for column in by_feature.T], axis=1)

    def feature_weights(self, weights: Floats) -> Floats:
        return self.spread(weights) if self.centre is None else self.spread(weights) + self.centre

    def terms(self, penalties: Penalties, weights: Floats) -> float:
        """Of the objective: all but the partition functions."""
        segments = Segments.of(self.groups, penalties)
        at_centre = 0.0 if self.centre is None else float((self.centre * self.counts).sum())
        return penalty_less_score(segments, weights, self.gather(self.counts)) - at_centre


@dataclass(frozen=True)
class NgramShard:
    """As loaded. A visit changes nothing in it."""

    number: int
    expansion: ClusterExpansion
    groups: dict[str, int]
    centre: Floats | None
    shared_contexts: int
    """The empty one, and the split words that have bigrams."""

    @property
    def size(self) -> int:
        return len(self.expansion.local_counts)

    @property
    def layout(self) -> WeightLayout:
        return WeightLayout(self.groups, self.expansion.local_counts, self.centre)


class SweepRequest(NamedTuple):
    shared: Any
    """The shared weights, in the engine's form."""
    penalties: Penalties
    length: float
    """How much to take of the step that the last visit proposed."""
    details: Any
    """The solver's own."""


Visit = Callable[[Any, Columns, SweepRequest], tuple[Columns, PartialSums]]
"""The first of the totals is the shard's part of the objective."""


class Sweeper(Protocol):
    def sweep(self, visit: Visit, orders: SweepRequest) -> PartialSums:
        """Visit every shard, from the states that were last kept."""

    def keep(self) -> None:
        """Let the last sweep's states be those that the next starts from."""


class Solver:
    visit: ClassVar[Visit]

    def __init__(self, layout: WeightLayout, sweeper: Sweeper) -> None:
        self.layout, self._sweeper = layout, sweeper
        self.tables: dict[str, Columns] = {
            "shared": {"weight": np.zeros(sum(layout.groups.values()))}
        }
        self.json_state: dict[str, Any] = {}
        """With `tables` and the shards' states, all that the run's course depends on."""

    @property
    def weights(self) -> Floats:
        return self.tables["shared"]["weight"]

    @property
    def predicted_gain(self) -> float | None:
        """By how much further sweeps would lower the objective, if the solver can tell."""
        return self.json_state.get("forecast")

    def iterate(self, penalties: Penalties) -> tuple[float, float]:
        """Lower the objective, or leave all as it is if no step does. It before, and after."""
        self._penalties = penalties
        if self.json_state.get("penalties") != to_json(penalties):
            self.json_state = {
                "penalties": to_json(penalties),
                "objective": np.inf,
                "is_stuck": False,
            }
            if gain := self._begin():
                return self.json_state["objective"] + gain, self.json_state["objective"]
        before = self.json_state["objective"]
        # Trying again from the same point would give the same result.
        self.json_state["is_stuck"] = self.json_state["is_stuck"] or not any(
            map(self._try, self._lengths())
        )
        return before, self.json_state["objective"]

    def _begin(self) -> float:
        """The first sweep under new penalties. Returns what it gained, if it moved at all."""
        if not self._try(0.0):
            raise InputError(
                "The weights to start from are too extreme for the sums to be exact. Train the "
                "prior, or this model anew, with a smaller --sigma2."
            )
        return 0.0

    def _try(self, length: float) -> bool:
        weights, details = self._trial(length)
        shared = self.for_shards(weights)
        sums = self._sweeper.sweep(
            type(self).visit, SweepRequest(shared, self._penalties, length, details)
        )
        objective = float(sums.totals[0] + self.layout.terms(self._penalties, weights))
        # Without a step it can rise only by rounding. NaN is the sign of cancelled sums.
        if not objective < (self.json_state["objective"] if length else np.inf):
            return False
        self._sweeper.keep()
        self.json_state["objective"] = min(objective, self.json_state["objective"])
        self._accept(weights, sums)
        return True

    def for_shards(self, weights: Floats) -> Any:
        return weights

    def _lengths(self) -> Iterator[float]:
        """Of the steps to try, until one is accepted."""
        yield 1.0

    def _trial(self, length: float) -> tuple[Floats, Any]:
        """The shared weights after a step, and the details of the orders."""
        raise NotImplementedError

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        """Move to these weights, and plan the next step."""
        raise NotImplementedError


class NgramSolver(Solver):
    """Of one factor over words, whose shards are the cluster expansion's."""

    def __init__(self, shared: SharedTerms, layout: WeightLayout, sweeper: Sweeper) -> None:
        super().__init__(layout, sweeper)
        self.shared, self.shared_ngrams = shared, SharedNgrams(shared)

    def warm_up(self, penalties: Penalties) -> None:
        """Improve on the initial weights of a model with per-token terms, if that is cheap."""

    def for_shards(self, weights: Floats) -> SharedWeights:
        return self.shared_ngrams.shared_weights(self.layout.feature_weights(weights))

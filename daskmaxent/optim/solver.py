"""What the solvers have in common. Each minimises -log likelihood + penalty by sweeps.

A visit turns a shard's last state and a `SweepRequest` into its next state and its partial sums.
The coordinator gets their total, and moves the shared weights. A state holds the `weight` of each
local feature, at which the sums were taken, and whatever else the next visit needs.

A sweep that does not lower the objective is thrown away. A *gain* is a fall in the objective.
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
from daskmaxent.optim.penalties import Penalties, PenaltyTable, penalty_less_score, to_json
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Floats, Ints


class WeightLayout(NamedTuple):
    """How the weights that a solver moves map to features."""

    groups: dict[str, int]
    """The number of weights in each penalty group, in order."""
    counts: Floats
    """How often each feature fires in the data."""
    centre: Floats | None = None
    """Each feature's weight in the prior. The solver's weights are distances from these."""
    tie: Ints | None = None
    """The weight that each feature uses, if some features are tied to one weight."""
    overlap: Floats | float = 1.0
    """For each weight, about how many of its group fire together."""

    def spread(self, by_weight: Floats) -> Floats:
        """Give each feature the value of the weight that it uses."""
        return by_weight if self.tie is None else by_weight[self.tie]

    def gather(self, by_feature: Any) -> Any:
        """Add up values, or rows of them, over the features that are tied to each weight."""
        if self.tie is None:
            return by_feature
        if by_feature.ndim == 1:
            return np.bincount(self.tie, by_feature)
        return np.stack([np.bincount(self.tie, column) for column in by_feature.T], axis=1)

    def feature_weights(self, weights: Floats) -> Floats:
        return self.spread(weights) if self.centre is None else self.spread(weights) + self.centre

    def objective_without_z(self, penalties: Penalties, weights: Floats) -> float:
        """Return the penalty, less Σ count · weight over the features."""
        table = PenaltyTable.of(self.groups, penalties)
        centre_score = 0.0 if self.centre is None else float((self.centre * self.counts).sum())
        return penalty_less_score(table, weights, self.gather(self.counts)) - centre_score


@dataclass(frozen=True)
class NgramShard:
    """A loaded shard of a model over words. A visit changes nothing in it."""

    number: int
    expansion: ClusterExpansion
    groups: dict[str, int]
    centre: Floats | None

    @property
    def size(self) -> int:
        return len(self.expansion.local_counts)

    @property
    def layout(self) -> WeightLayout:
        return WeightLayout(self.groups, self.expansion.local_counts, self.centre)


class SweepRequest(NamedTuple):
    shared: Any
    """The shared weights, as `Solver.for_shards` gives them."""
    penalties: Penalties
    step_length: float
    """How much to take of the step that the last visit proposed."""
    details: Any
    """Whatever else this solver's visit needs."""


Visit = Callable[[Any, Columns, SweepRequest], tuple[Columns, PartialSums]]
"""Takes a shard and its state. The first of the sums' totals is its part of the objective."""


class Sweeper(Protocol):
    def sweep(self, visit: Visit, request: SweepRequest, /) -> PartialSums:
        """Visit every shard, from the states that were last kept."""

    def keep(self) -> None:
        """Let the last sweep's states be those that the next starts from."""


class Solver:
    """The coordinator's side of a solver. Later iterations depend only on `tables`, `json_state`
    and the shards' states, which a checkpoint stores under their keys."""

    visit: ClassVar[Visit]

    def __init__(self, layout: WeightLayout, sweeper: Sweeper) -> None:
        self.layout = layout
        self._sweeper = sweeper
        weights = np.zeros(sum(layout.groups.values()))
        self.tables: dict[str, Columns] = {"shared": {"weight": weights}}
        self.json_state: dict[str, Any] = {}

    @property
    def weights(self) -> Floats:
        return self.tables["shared"]["weight"]

    @property
    def predicted_gain(self) -> float | None:
        """By how much further sweeps would lower the objective, if the solver can tell."""
        return self.json_state.get("forecast")

    def iterate(self, penalties: Penalties) -> tuple[float, float]:
        """Take a step if any lowers the objective. Return the objective before and after."""
        self._penalties = penalties
        as_json = to_json(penalties)
        if self.json_state.get("penalties") != as_json:
            self.json_state = {"penalties": as_json, "objective": np.inf, "is_stuck": False}
            if gain := self._first_sweep():
                return self.json_state["objective"] + gain, self.json_state["objective"]
        before = self.json_state["objective"]
        if not self.json_state["is_stuck"]:  # Otherwise the same steps would fail again.
            self.json_state["is_stuck"] = not any(map(self._try_step, self._step_lengths()))
        return before, self.json_state["objective"]

    def for_shards(self, weights: Floats) -> Any:
        """Return the shared weights in the form that a visit reads."""
        raise NotImplementedError

    def _first_sweep(self) -> float:
        """Take the sums under new penalties. Return the gain, if the shards moved at all."""
        if not self._try_step(0.0):
            raise InputError(
                "The weights to start from are too extreme for the sums to be exact. Train the "
                "prior, or this model anew, with a smaller --sigma2."
            )
        return 0.0

    def _try_step(self, length: float) -> bool:
        weights, details = self._propose(length)
        request = SweepRequest(self.for_shards(weights), self._penalties, length, details)
        sums = self._sweeper.sweep(type(self).visit, request)
        shared_part = self.layout.objective_without_z(self._penalties, weights)
        objective = float(sums.totals[0] + shared_part)
        # Without a step it can rise only by rounding. NaN, the sign of cancelled sums, fails too.
        limit = self.json_state["objective"] if length else np.inf
        if not objective < limit:
            return False
        self._sweeper.keep()
        self.json_state["objective"] = min(objective, self.json_state["objective"])
        self._accept(weights, sums)
        return True

    def _step_lengths(self) -> Iterator[float]:
        """Yield the lengths to try, until one is accepted."""
        yield 1.0

    def _propose(self, length: float) -> tuple[Floats, Any]:
        """Return the shared weights after a step, and the request's details."""
        raise NotImplementedError

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        """Move to these weights, and plan the next step."""
        raise NotImplementedError


class NgramSolver(Solver):
    """A solver of a model over words, whose shards are `NgramShard`s."""

    def __init__(self, shared: SharedTerms, layout: WeightLayout, sweeper: Sweeper) -> None:
        super().__init__(layout, sweeper)
        self.shared = shared
        self.shared_ngrams = SharedNgrams(shared)

    def warm_up(self, penalties: Penalties) -> None:
        """Improve on the initial weights of a model with window features, if that is cheap."""

    def for_shards(self, weights: Floats) -> SharedWeights:
        return self.shared_ngrams.shared_weights(self.layout.feature_weights(weights))

"""The solver of a model with classes.

A visit solves each of its subproblems for their local weights. The subproblems share a class's
weights after `w2`, `c2`, `c3` or a topic, which the coordinator moves by L-BFGS with a diagonal
initial matrix (see `stand_ins.py`). Without those, no two subproblems have a term in common.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.classes.stand_ins import shared_stand_ins, spanning_stand_ins
from daskmaxent.optim.classes.subproblems import solve_subproblem
from daskmaxent.optim.lbfgs import InverseHessian, LbfgsSolver
from daskmaxent.optim.penalties import MIN_PRECISION, Penalties, is_free, secant_factor
from daskmaxent.optim.solver import Sweeper, SweepRequest, WeightLayout
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Longs


class SpanningValues(NamedTuple):
    """What a part reads and writes for each of its spanning features. `heads.py` defines them."""

    factor: Floats
    step: Floats
    expected: Floats
    curvature: Floats


NO_SPANNING_VALUES = SpanningValues(*np.empty((4, 0)))


class _VisitDetails(NamedTuple):
    min_gain: float
    shared_step: Floats
    """How far the shared weights have moved since the last visit that was kept."""


def visit_subproblems(
    shard: ClassShard[Subproblem],
    state: Columns,
    request: SweepRequest,
    spanning: SpanningValues = NO_SPANNING_VALUES,
) -> tuple[Columns, PartialSums]:
    """The sums' columns are the expectation and the curvature."""
    factorization, penalties = shard.factorization, request.penalties
    min_gain, shared_step = request.details
    has_stepped = request.step_length or shared_step.any()
    values = np.zeros((2, *request.shared.shape))
    expected, curvature = values.reshape(2, -1)
    is_used = np.zeros(len(request.shared), np.bool_)
    objective = gain = next_gain = 0.0
    for subproblem, weights in shard.with_weights(state["weight"]):
        if has_stepped:
            for stand_ins in shared_stand_ins(factorization, subproblem, weights, penalties):
                stand_ins.follow(shared_step, weights)
            for stand_ins in spanning_stand_ins(factorization, subproblem, weights, penalties):
                stand_ins.follow(spanning.step, weights)
        solved = solve_subproblem(
            factorization, subproblem, weights, spanning.factor, request, min_gain
        )
        objective += solved.after
        next_gain += solved.next_gain
        if solved.after < solved.before < np.inf:
            gain += solved.before - solved.after
        if len(solved.shared):
            values[:, subproblem.shared_rows] += solved.shared
            is_used[subproblem.shared_rows] = True
        for stand_ins in shared_stand_ins(factorization, subproblem, weights, penalties):
            stand_ins.subtract(solved.slope, expected)
            stand_ins.subtract(solved.local, curvature)
        spanning.expected[:] = spanning.curvature[:] = solved.spanning
        for stand_ins in spanning_stand_ins(factorization, subproblem, weights, penalties):
            stand_ins.subtract(solved.local, spanning.curvature)
        del solved
    used = np.flatnonzero(is_used.repeat(factorization.classes))
    by_feature = np.stack([expected.take(used), curvature.take(used)], axis=1)
    return state, sweep_sums(objective, gain, next_gain, used, by_feature)


def sweep_sums(
    objective: float, gain: float, next_gain: float, features: Longs, values: FloatRows
) -> PartialSums:
    totals = np.array([objective, gain, next_gain])
    return PartialSums(totals, np.empty((0, 0)), features.astype(np.int32), values)


class ClassSolver(LbfgsSolver):
    visit = visit_subproblems
    _min_gains: tuple[float, ...] = (2e-2, 2e-3, 1e-3, 2e-4)
    """The first steps of the shared weights undo much of any closer solution."""

    def __init__(
        self, factorization: ClassFactorization, counts: Floats, tokens: float, sweeper: Sweeper
    ) -> None:
        chains = factorization.shared_chains
        groups = {chain.group_names[0]: chain.shared * factorization.classes for chain in chains}
        super().__init__(WeightLayout(groups, counts), sweeper)
        self.factorization = factorization
        self._tokens = tokens
        # A checkpoint keeps the classes, since another processor might round its way to others.
        self.tables["classes"] = {"class": factorization.class_of}
        self._kept = np.ones(len(counts), np.bool_)
        self._opening_step: Floats | float = 0.0
        if not groups:  # One sweep is then often enough, so it solves closely from the start.
            self._min_gains = self._min_gains[-1:]

    def prune(self, kept: Bools) -> None:
        """Hold the other shared weights at 0, and start afresh from what is left."""
        self._kept = kept
        self.json_state = {}
        self.tables["shared"] = {"weight": self.weights * kept}

    def add_rows(self, counts: Floats, penalties: Penalties) -> None:
        """Start afresh, now that the shards have a few more rows and the shared features have
        these counts. The first sweep takes the step that was planned."""
        self.layout = self.layout._replace(counts=counts)
        self._penalties = penalties
        if "direction" in self.tables["shared"]:
            self._opening_step = self._weights_after(1.0) - self.weights
        last_stage = len(self._min_gains) - 1
        self._min_gains = self._min_gains[min(self.json_state["sweeps"], last_stage) :]
        self.json_state = {}

    def for_shards(self, weights: Floats) -> FloatRows:
        return np.exp(weights).reshape(-1, self.factorization.classes)

    def _propose(self, length: float) -> tuple[Floats, _VisitDetails]:
        weights = (self._weights_after(length) + self._opening_step) * self._kept
        self._opening_step = 0.0
        step = (weights - self.weights).astype(np.float32)
        return weights, _VisitDetails(self._min_gain(self._tokens), step)

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        expected, curvature = sums.dense(len(weights)).T
        curvature = np.maximum(curvature, 0)
        expected = np.where(self._kept, expected, self.layout.counts)

        def diagonal_at(slope: Floats, l1: Floats, precision: Floats) -> InverseHessian:
            ratio = 1 + np.maximum(-slope, 0) / np.maximum(expected, 1e-20)
            diagonal = curvature * secant_factor(ratio) + np.maximum(precision, MIN_PRECISION)
            inverse = (is_free(weights, slope, l1) & self._kept) / diagonal
            return lambda vector: inverse * vector

        self._plan_step(weights, expected, sums, diagonal_at)

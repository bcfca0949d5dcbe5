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
from daskmaxent.optim.classes import joint_lbfgs
from daskmaxent.optim.classes.heads import HeadStep
from daskmaxent.optim.classes.joint_lbfgs import NEWTON_ALONE, NO_PRODUCTS, SLOTS
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.classes.stand_ins import shared_stand_ins, spanning_stand_ins
from daskmaxent.optim.classes.subproblems import solve_subproblem
from daskmaxent.optim.lbfgs import InverseHessian, LbfgsSolver, dot
from daskmaxent.optim.penalties import MIN_PRECISION, Penalties, is_free, secant_factor
from daskmaxent.optim.solver import Sweeper, SweepRequest, WeightLayout
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Bools, FloatRows, Floats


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
    head_step: HeadStep


def visit_subproblems(
    shard: ClassShard[Subproblem],
    state: Columns,
    request: SweepRequest,
    spanning: SpanningValues = NO_SPANNING_VALUES,
) -> tuple[Columns, PartialSums]:
    """The sums' columns are the expectation and the curvature. In place of the reach they have the
    heads' table of products."""
    factorization, penalties = shard.factorization, request.penalties
    min_gain, shared_step, head_step = request.details
    has_stepped = head_step.length > 0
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
    totals = np.array([objective, gain, next_gain])
    return state, PartialSums(totals, NO_PRODUCTS, used.astype(np.int32), by_feature)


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
        self._planned: tuple[Floats, _VisitDetails] | None = None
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
        self._planned = self._propose(1.0)
        last_stage = len(self._min_gains) - 1
        self._min_gains = self._min_gains[min(self.json_state["sweeps"], last_stage) :]
        self.json_state = {}

    def for_shards(self, weights: Floats) -> FloatRows:
        return np.exp(weights).reshape(-1, self.factorization.classes)

    def _propose(self, length: float) -> tuple[Floats, _VisitDetails]:
        planned, self._planned = self._planned, None
        if planned:
            return planned
        weights = self._weights_after(length) * self._kept
        step = (weights - self.weights).astype(np.float32)
        state = self.json_state
        coefficients = state.get("coefficients") if state["pairs"] else None
        slot = state["sweeps"] % SLOTS
        head_step = HeadStep(length, np.array(coefficients or NEWTON_ALONE), slot)
        return weights, _VisitDetails(self._min_gain(self._tokens), step, head_step)

    def _curvature(self, step: Floats, change: Floats, sums: PartialSums) -> float:
        slot = self.json_state["sweeps"] % SLOTS
        return dot(step, change) + joint_lbfgs.curvature(sums.reach, slot)

    def _set_directions(
        self, pairs: list[int], slope: Floats, initial: InverseHessian, sums: PartialSums
    ) -> float:
        shared = self.tables["shared"]
        in_slot = {each % SLOTS: each for each in pairs if each > self.json_state["sweeps"] - SLOTS}
        zeros = np.zeros(len(slope), np.float32)
        steps = [shared.get(f"step_{in_slot.get(slot)}", zeros) for slot in range(SLOTS)]
        changes = [shared.get(f"change_{in_slot.get(slot)}", zeros) for slot in range(SLOTS)]
        basis, products = joint_lbfgs.basis_and_products(slope, steps, changes, initial)
        products += sums.reach
        coefficients = joint_lbfgs.coefficients_of(products, list(in_slot))
        self.json_state["coefficients"] = coefficients.tolist()
        shared["newton"] = joint_lbfgs.combine(basis, NEWTON_ALONE)
        shared["direction"] = joint_lbfgs.combine(basis, coefficients)
        return -dot(products[0], coefficients)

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

"""The solver of a model with classes: a descent whose shards solve their problems.

A problem is solved as a branch is. Its sums come from a tour, and the initial matrix treats its
chains as trees that do not meet.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import CLASS, WORD, ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.classes.traversal import Trip, expectations
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.lbfgs import Descent, InverseHessian
from daskmaxent.optim.owlqn import Branch, Size, minimiser, penalised
from daskmaxent.optim.penalties import LEAST_PRECISION, is_free, secant
from daskmaxent.optim.solver import Sweeper, SweepRequest, WeightLayout
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Bools, FloatRows, Floats
from daskmaxent.util.fastmath import exp
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MOST_PASSES = 30
_MOST_CURVATURE = 8.0
"""About what one of a problem's own weights leaves of a shared one's, as it gives way."""
_NEVER_FIRES = 1.0, 1.0
"""The penalty of feature 0, which holds it at zero."""


@dataclass(frozen=True)
class ClassShard:
    """A shard, as loaded. Its weights are those of each problem in turn."""

    number: int
    factorization: ClassFactorization
    subproblems: list[Subproblem]

    @property
    def size(self) -> int:
        return sum(len(each.parent) for each in self.subproblems)

    def with_weights(self, weights: Floats) -> list[tuple[Subproblem, Floats]]:
        ends = pairwise(accumulate((len(each.parent) for each in self.subproblems), initial=0))
        return [(p, weights[a:b]) for p, (a, b) in zip(self.subproblems, ends, strict=True)]


@jit_helper
def _evaluate(branch: Branch, size: Size, trip: Trip) -> float:
    """`strength` holds each feature's own factor, and goes on with the shared ones."""
    features, mass, expected = np.uint64(size.features), branch.mass, branch.expected
    for index in range(features):
        branch.strength[index] = exp(branch.weights[index])
    total = expectations(trip, branch.strength, expected)
    for index in range(features):
        mass[index] = expected[index]
    for index in range(np.uint64(1), features):
        mass[np.uint32(branch.parent[index])] -= expected[index]
    return penalised(branch, total)


_minimise = minimiser(_evaluate, _MOST_PASSES)


@kernel(KernelUse(0), reorder_sums=True)
def _solve(branch: Branch, size: Size, trip: Trip, least_gain: float, is_cold: bool) -> tuple:
    """Returns the objective before and after."""
    before = _evaluate(branch, size, trip)
    return before, _minimise(branch, size, trip, before, least_gain, is_cold)


class Solved(NamedTuple):
    before: float
    after: float
    local: Floats
    """Expectations, which the next problem overwrites."""
    shared: FloatRows


class SolverBuffers:
    """Room for solving a shard's problems, one after another."""

    def __init__(self, shard: ClassShard, orders: SweepRequest) -> None:
        """The orders' details are the least gain for a token. If it is infinite, nothing moves."""
        self._crossed, self._orders = shard.factorization, orders
        own = max((len(each.parent) for each in shard.subproblems), default=0)
        self._room = Branch.room(Size(0, own, 0), np.empty(0), np.empty(0))
        self._sums = np.empty((2, own + shard.factorization.shared_size))

    def solve(self, problem: Subproblem, weights: Floats) -> Solved:
        orders, predicts = self._orders, self._crossed.predicted_by(problem.number)
        own, outcomes, is_cold = len(weights), len(problem.base_strength), not weights.any()
        if is_cold and predicts == WORD and orders.details < np.inf:
            unigrams = np.log(problem.observed[1 : 1 + outcomes] + 0.5)
            weights[1 : 1 + outcomes] = unigrams - unigrams.mean()
        groups = (group for chain in self._crossed.local_chains(predicts) for group in chain.groups)
        l1, sigma2 = np.array([_NEVER_FIRES, *map(orders.penalties.get, groups)]).T.copy()
        strength, expected = self._sums[:, : own + outcomes * len(problem.shared_rows)]
        strength[own:] = orders.shared[problem.shared_rows].ravel()
        branch = self._room._replace(
            levels=np.append(0, problem.levels),
            l1=l1,
            precision=1 / sigma2,
            parent=problem.parent,
            observed=problem.observed,
            weights=weights,
            strength=strength,
            expected=expected,
        )
        trip, tokens = (
            Trip.along(problem.traversal, problem.base_strength),
            problem.traversal.counts.sum(),
        )
        before, after = _solve(branch, Size(1, own, 0), trip, orders.details * tokens, is_cold)
        of_base, shared = problem.base_score, expected[own:].reshape(-1, outcomes)
        return Solved(before - of_base, after - of_base, expected[:own], shared)


def _giving_way(crossed: ClassFactorization) -> FloatRows:
    """For each row of the shared weights: 1 if a single own weight can stand in for each, and 0 if
    none can, as for a condition's. Otherwise more tokens bring more own weights."""
    firsts = {chain.columns[:1] for chain in crossed.local_chains(CLASS)}
    powers = [
        0 if c.is_conditioned else 1 if c.columns in firsts else 0.5 for c in crossed.shared_chains
    ]
    return np.repeat(powers, [chain.shared for chain in crossed.shared_chains])[:, None]


def visit(shard: ClassShard, state: Columns, orders: SweepRequest) -> tuple[Columns, PartialSums]:
    """The sums' columns are the expectation and the curvature."""
    bench, totals = SolverBuffers(shard, orders), np.zeros(3)
    is_sharing = any(len(each.shared_rows) for each in shard.subproblems)
    values = np.zeros((len(orders.shared) * is_sharing, shard.factorization.classes, 2))
    powers = _giving_way(shard.factorization)
    for problem, weights in shard.with_weights(state["weight"]):
        before, after, _, expected = bench.solve(problem, weights)
        totals[:2] += after, before - after if after < before < np.inf else 0.0
        if len(expected):
            curvature = expected / (1 + expected / _MOST_CURVATURE) ** powers[problem.shared_rows]
            values[problem.shared_rows] += np.stack([expected, curvature], axis=-1)
    features = np.arange(values.size // 2, dtype=np.int32)
    return state, PartialSums(totals, np.empty((0, 0)), features, values.reshape(-1, 2))


class ClassSolver(Descent):
    visit = visit

    def __init__(
        self, crossed: ClassFactorization, counts: Floats, tokens: float, sweeper: Sweeper
    ) -> None:
        groups = {
            chain.groups[0]: chain.shared * crossed.classes for chain in crossed.shared_chains
        }
        super().__init__(WeightLayout(groups, counts), sweeper)
        self.factorization, self._tokens = crossed, tokens
        # For a checkpoint, since another processor might round its way to other classes.
        self.tables["classes"] = {"class": crossed.class_of}
        self._kept = np.ones(len(counts), np.bool_)
        if not groups:  # Then one sweep is all that it takes.
            self.least_gains = self.least_gains[-1:]

    def prune(self, kept: Bools) -> None:
        """Hold the other shared weights at 0, and start afresh from what is left."""
        self._kept, self.json_state = kept, {}
        self.tables["shared"] = {"weight": self.weights * kept}

    def for_shards(self, weights: Floats) -> FloatRows:
        return np.exp(weights).reshape(-1, self.factorization.classes)

    def _trial(self, length: float) -> tuple[Floats, float]:
        return self._moved(length) * self._kept, self._least_gain(self._tokens)

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        expected, curvature = sums.dense(len(weights)).T
        expected = np.where(self._kept, expected, self.layout.counts)

        def inverse_at(
            weights: Floats, slope: Floats, l1: Floats, precision: Floats
        ) -> InverseHessian:
            ratio = 1 + np.maximum(-slope, 0) / np.maximum(expected, 1e-20)
            diagonal = curvature * secant(ratio) + np.maximum(precision, LEAST_PRECISION)
            scale = (is_free(weights, slope, l1) & self._kept) / diagonal
            return lambda right: scale * right

        self._descend(weights, expected, sums, inverse_at)

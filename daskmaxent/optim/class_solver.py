"""The solver of a model with classes.

A visit solves each of its subproblems by OWL-QN. The sums come from a traversal, and the initial
matrix treats the chains as trees that do not meet. The subproblems share a class's weights after
`w2`, `c2`, `c3` or a topic, which the coordinator moves by L-BFGS with a diagonal initial matrix
(see `stand_ins.py`). Without those, no two subproblems have a term in common.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import WORD, ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.classes.traversal import TraversalState, traverse
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.lbfgs import InverseHessian, LbfgsSolver
from daskmaxent.optim.local_problem import LocalProblem, ProblemSize, add_weight_terms
from daskmaxent.optim.owlqn import make_minimiser
from daskmaxent.optim.penalties import MIN_PRECISION, Penalty, is_free, secant_factor
from daskmaxent.optim.solver import Sweeper, SweepRequest, WeightLayout
from daskmaxent.optim.stand_ins import find_stand_ins
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Bools, Float32s, FloatRows, Floats
from daskmaxent.util.fastmath import exp
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MAX_PASSES = 30
_FEATURE_0_PENALTY = Penalty(l1=1.0, sigma2=1.0)
"""Feature 0 never fires, so this holds its weight at zero."""


@dataclass(frozen=True)
class ClassShard:
    """A loaded shard of a model with classes. Its weights are those of each subproblem in turn."""

    number: int
    factorization: ClassFactorization
    subproblems: list[Subproblem]

    @property
    def size(self) -> int:
        return sum(len(subproblem.parent) for subproblem in self.subproblems)

    def with_weights(self, weights: Floats) -> list[tuple[Subproblem, Floats]]:
        """Pair each subproblem with a view of its weights."""
        bounds = accumulate((len(subproblem.parent) for subproblem in self.subproblems), initial=0)
        views = [weights[first:end] for first, end in pairwise(bounds)]
        return list(zip(self.subproblems, views, strict=True))


@jit_helper
def _evaluate(problem: LocalProblem, size: ProblemSize, state: TraversalState) -> float:
    """Here `strength` holds each feature's exp(weight), and the shared ones follow the local."""
    features = np.uint64(size.features)
    mass, expected = problem.mass, problem.expected
    for index in range(features):
        problem.strength[index] = exp(problem.weights[index])
    for context in range(np.uint64(size.contexts)):
        problem.reach[context] = 0.0
    log_z = traverse(state, problem.strength, expected, problem.context, problem.reach)
    # X(f) = E(f) - Σ E of f's children
    for index in range(features):
        mass[index] = expected[index]
    for index in range(np.uint64(1), features):
        mass[np.uint32(problem.parent[index])] -= expected[index]
    return add_weight_terms(problem, log_z)


_minimise = make_minimiser(_evaluate, _MAX_PASSES)


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def _solve(
    problem: LocalProblem, size: ProblemSize, state: TraversalState, min_gain: float, is_cold: bool
) -> tuple:
    """Return the objective before and after, and about what another step would gain."""
    before = _evaluate(problem, size, state)
    after, next_gain = _minimise(problem, size, state, before, min_gain, is_cold)
    return before, after, next_gain


class SubproblemResult(NamedTuple):
    """The objective, the slopes and the expectations. The next solve overwrites the arrays."""

    before: float
    after: float
    next_gain: float
    slope: Float32s
    local: Floats
    shared: FloatRows
    """[place in the subproblem's `shared_rows`, class]"""


class SolverBuffers:
    """Buffers for solving a shard's subproblems, one after another."""

    def __init__(self, shard: ClassShard, request: SweepRequest, min_gain: float) -> None:
        """`min_gain` is for each token. At infinity, nothing moves."""
        self._min_gain = min_gain
        self._factorization = shard.factorization
        self._request = request
        largest = max((len(subproblem.parent) for subproblem in shard.subproblems), default=0)
        contexts = max((len(each.contexts.parent) for each in shard.subproblems), default=0)
        size = ProblemSize(roots=0, features=largest, contexts=contexts)
        self._problem = LocalProblem.allocate(size, np.empty(0), np.empty(0))
        self._factor_and_expected = np.empty((2, largest + shard.factorization.shared_size))

    def solve(self, subproblem: Subproblem, weights: Floats) -> SubproblemResult:
        """Change `weights` in place."""
        request = self._request
        min_gain = self._min_gain
        predicts = self._factorization.predicted_by(subproblem.number)
        features, outcomes = len(weights), len(subproblem.base_strength)
        is_cold = not weights.any()
        if is_cold and predicts == WORD and min_gain < np.inf:
            unigrams = np.log(subproblem.observed[1 : 1 + outcomes] + 0.5)
            weights[1 : 1 + outcomes] = unigrams - unigrams.mean()

        chains = self._factorization.local_chains(predicts)
        penalties = [request.penalties[group] for chain in chains for group in chain.group_names]
        l1, sigma2 = np.array([_FEATURE_0_PENALTY, *penalties]).T.copy()
        with_shared = features + outcomes * len(subproblem.shared_rows)
        factor, expected = self._factor_and_expected[:, :with_shared]
        factor[features:] = request.shared[subproblem.shared_rows].ravel()
        contexts = subproblem.contexts
        context_sizes = np.diff(contexts.starts[1:], prepend=0)  # Feature 0 joins the roots.
        feature_context = np.arange(len(context_sizes), dtype=np.int32).repeat(context_sizes)
        problem = self._problem._replace(
            levels=np.append(0, subproblem.levels),
            l1=l1,
            precision=1 / sigma2,
            parent=subproblem.parent,
            observed=subproblem.observed,
            context=feature_context,
            context_parent=contexts.parent,
            tokens=contexts.tokens,
            weights=weights,
            strength=factor,
            expected=expected,
        )
        size = ProblemSize(roots=1, features=features, contexts=len(contexts.parent))
        state = TraversalState.allocate(subproblem.traversal, subproblem.base_strength)
        tokens = subproblem.traversal.counts.sum()
        before, after, next_gain = _solve(problem, size, state, min_gain * tokens, is_cold)
        base = subproblem.base_score
        shared = expected[features:].reshape(-1, outcomes)
        slope, local = problem.slope[:features], expected[:features]
        return SubproblemResult(before - base, after - base, next_gain, slope, local, shared)


class _VisitDetails(NamedTuple):
    min_gain: float
    shared_step: Floats
    """How far the shared weights have moved since the last visit that was kept."""


def _visit(shard: ClassShard, state: Columns, request: SweepRequest) -> tuple[Columns, PartialSums]:
    """The sums' columns are the expectation and the curvature."""
    factorization, penalties = shard.factorization, request.penalties
    buffers = SolverBuffers(shard, request, request.details.min_gain)
    uses_shared = any(len(subproblem.shared_rows) for subproblem in shard.subproblems)
    values = np.zeros((2, len(request.shared) if uses_shared else 0, factorization.classes))
    expected, curvature = values.reshape(2, -1)
    objective = gain = next_gain = 0.0
    for subproblem, weights in shard.with_weights(state["weight"]):
        if request.step_length:
            for stand_ins in find_stand_ins(factorization, subproblem, weights, penalties):
                stand_ins.follow(request.details.shared_step, weights)
        solved = buffers.solve(subproblem, weights)
        objective += solved.after
        next_gain += solved.next_gain
        if solved.after < solved.before < np.inf:
            gain += solved.before - solved.after
        if len(solved.shared):
            values[:, subproblem.shared_rows] += solved.shared
        for stand_ins in find_stand_ins(factorization, subproblem, weights, penalties):
            stand_ins.subtract(solved.slope, expected)
            stand_ins.subtract(solved.local, curvature)
    totals = np.array([objective, gain, next_gain])
    features = np.arange(len(expected), dtype=np.int32)
    by_feature = np.stack([expected, curvature], axis=1)
    return state, PartialSums(totals, np.empty((0, 0)), features, by_feature)


class ClassSolver(LbfgsSolver):
    visit = _visit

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
        if not groups:  # One sweep is then often enough, so it solves closely from the start.
            self._min_gains = self._min_gains[-1:]

    def prune(self, kept: Bools) -> None:
        """Hold the other shared weights at 0, and start afresh from what is left."""
        self._kept = kept
        self.json_state = {}
        self.tables["shared"] = {"weight": self.weights * kept}

    def for_shards(self, weights: Floats) -> FloatRows:
        return np.exp(weights).reshape(-1, self.factorization.classes)

    def _propose(self, length: float) -> tuple[Floats, _VisitDetails]:
        weights = self._weights_after(length) * self._kept
        return weights, _VisitDetails(self._min_gain(self._tokens), weights - self.weights)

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

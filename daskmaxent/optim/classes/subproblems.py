"""Solving one subproblem, or one part, for its local weights by OWL-QN.

The sums come from a traversal. The initial matrix treats the chains as trees that do not meet.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import WORD, ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem, SubproblemFeatures
from daskmaxent.objective.classes.traversal import TraversalState, traverse
from daskmaxent.optim.local_problem import LocalProblem, ProblemSize, add_weight_terms
from daskmaxent.optim.owlqn import make_minimiser
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.optim.solver import SweepRequest
from daskmaxent.util.array_types import Float32s, FloatRows, Floats, Ints
from daskmaxent.util.fastmath import exp
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MAX_PASSES = 30
_FEATURE_0_PENALTY = Penalty(l1=1.0, sigma2=1.0)
"""Feature 0 never fires, so this holds its weight at zero."""


class SubproblemResult(NamedTuple):
    """The objective before and after, and the slopes and the expectations after."""

    before: float
    after: float
    next_gain: float
    slope: Float32s
    local: Floats
    spanning: Floats
    shared: FloatRows
    """[place in the subproblem's `shared_rows`, class]"""


class _Evaluation(NamedTuple):
    state: TraversalState
    dropped: Ints


@jit_helper
def _evaluate(problem: LocalProblem, size: ProblemSize, evaluation: _Evaluation) -> float:
    """The problem's `expected` and `reach` are those of the traversal's state."""
    state, dropped = evaluation
    features = np.uint64(size.features)
    mass, expected = problem.mass, problem.expected
    for feature in dropped:
        problem.weights[feature] = 0.0
    for index in range(features):
        state.factor[index] = exp(problem.weights[index])
    log_z = traverse(state)
    for feature in dropped:
        expected[feature] = 0.0
    # mass(f) = E(f) - Σ E of f's children
    for index in range(features):
        mass[index] = expected[index]
    for index in range(np.uint64(1), features):
        mass[np.uint32(problem.parent[index])] -= expected[index]
    return add_weight_terms(problem, log_z)


_minimise = make_minimiser(_evaluate, _MAX_PASSES)


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def _solve(
    problem: LocalProblem,
    size: ProblemSize,
    evaluation: _Evaluation,
    min_gain: float,
    is_cold: bool,
) -> tuple:
    """Return the objective before and after, and about what another step would gain."""
    before = _evaluate(problem, size, evaluation)
    after, next_gain = _minimise(problem, size, evaluation, before, min_gain, is_cold)
    return before, after, next_gain


def level_penalties(
    factorization: ClassFactorization, number: int, penalties: Penalties
) -> tuple[Floats, Floats]:
    """Return the l1 and the precision of feature 0, and then of each of a subproblem's levels."""
    chains = factorization.chains_of(number)
    by_level = [penalties[group] for chain in chains for group in chain.group_names]
    l1, sigma2 = np.array([_FEATURE_0_PENALTY, *by_level]).T.copy()
    return l1, 1 / sigma2


def start_roots(features: SubproblemFeatures, base_strength: Floats, weights: Floats) -> None:
    """Set the roots' weights so that, alone, they give each outcome its share of the tokens."""
    roots = slice(*features.levels[:2])
    if roots.start < roots.stop:
        counts = np.maximum(features.observed[roots], 0) + 0.5
        log_ratios = np.log(counts / base_strength.take(features.outcome[roots]))
        weights[roots] = log_ratios - log_ratios.mean()


def solve_subproblem(
    factorization: ClassFactorization,
    subproblem: Subproblem,
    weights: Floats,
    spanning_factors: Floats,
    request: SweepRequest,
    min_gain: float,
) -> SubproblemResult:
    """Change `weights` in place. `min_gain` is for each token. At infinity, nothing moves."""
    number, features, traversal = subproblem.number, subproblem.features, subproblem.traversal
    outcomes = len(subproblem.base_strength)
    is_cold = not weights.any()
    if is_cold and min_gain < np.inf and factorization.predicted_by(number) == WORD:
        start_roots(features, subproblem.base_strength, weights)

    state = TraversalState.allocate(traversal, subproblem.base_strength)
    spanning = slice(features.size, len(traversal.outcome))
    state.factor[spanning] = spanning_factors
    if traversal.shared_row_count:
        state.shared_rows(state.factor)[:, :outcomes] = request.shared[subproblem.shared_rows]
    contexts = features.contexts
    # To the optimiser, feature 0 is the forest's only root.
    size = ProblemSize(roots=1, features=features.size, contexts=len(contexts.parent))
    l1, precision = level_penalties(factorization, number, request.penalties)
    problem = LocalProblem.allocate(size, l1, precision)._replace(
        levels=np.append(0, features.levels),
        parent=features.parent,
        observed=features.observed,
        context=contexts.of_features(),
        context_parent=contexts.parent,
        tokens=contexts.tokens,
        weights=weights,
        expected=state.expected,
        reach=state.context_reach,
    )
    evaluation = _Evaluation(state, features.dropped)
    tokens = max(traversal.walk.counts.sum(), 1.0)  # All of them may be withheld.
    before, after, gain = _solve(problem, size, evaluation, min_gain * tokens, is_cold)
    return SubproblemResult(
        before=before - subproblem.base_score,
        after=after - subproblem.base_score,
        next_gain=gain,
        slope=problem.slope[: features.size],
        local=state.expected[: features.size],
        spanning=state.expected[spanning],
        shared=state.shared_rows(state.expected)[:, :outcomes],
    )

"""The tree solver's visit: follow the shared weights' step, solve each branch, and take the sums.

With n-grams alone a branch's problem is exact, so it is solved first and the sums are taken at the
solution. With other features the sums come first. The branches then imitate them, and their
solution is a step that the next visit takes.

The default solver: a descent whose shards solve their branches, and whose initial matrix is a
solve on the tree of the shared features.
"""

from typing import Any, NamedTuple

import numpy as np

from daskmaxent.objective.ngram.expansion import Expectations
from daskmaxent.objective.ngram.ngram_sums import add_to_ancestors
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.branches import Branches, Problem, Solution, give_way, solve_branches
from daskmaxent.optim.lbfgs import LONG, Descent, InverseHessian
from daskmaxent.optim.owlqn import Branch
from daskmaxent.optim.penalties import Penalties, Segments
from daskmaxent.optim.shared_newton import Local, Newton
from daskmaxent.optim.solver import NgramShard, NgramSolver, SweepRequest
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Floats

_NOTHING = np.empty(0)


class Details(NamedTuple):
    change: Floats
    """By trunk feature: how much the step has raised its logarithmic strength."""
    least_gain: float
    """A branch is left when a step gains less than this for each of its tokens."""
    is_nested: bool
    """Whether only n-grams have weights."""
    holds_per_token: bool
    corrects: bool
    """Whether imitating branches answer the shared step before it is judged, for a second pass."""


def _moved(shard: NgramShard, state: Columns, orders: SweepRequest) -> Floats:
    weights, expansion = state["weight"], shard.expansion
    if not orders.length:
        return weights
    if "next" in state:
        weights = weights + orders.length * (state["next"] - weights)
    change = np.empty(len(expansion.tree.feature_word))
    change[: expansion.shared_ngram_count] = orders.details.change[
        expansion.shared_features[: expansion.shared_ngram_count]
    ]
    segments = Segments.of(shard.groups, orders.penalties)
    give_way(expansion.tree, segments, state["yielding"], change, weights)
    return weights


def _solve(
    shard: NgramShard, weights: Floats, expected: Floats, orders: SweepRequest
) -> tuple[Solution, float]:
    expansion, (shared, partition) = shard.expansion, orders.shared
    tree, trunk, outcomes = (
        expansion.tree,
        expansion.shared_ngram_count,
        expansion.shared.ngrams.outcomes,
    )
    strength = np.exp(shared[expansion.shared_features[:trunk]])
    strength[START] = 0
    strength[outcomes:] *= strength[tree.feature_word[outcomes:trunk]]
    problem = Problem(
        tree,
        expansion.context_counts,
        strength,
        partition,
        _NOTHING if shard.centre is None else shard.centre,
        expected,
        orders.details.least_gain,
        is_cold=not weights.any(),
    )
    for_trunk = np.zeros(trunk), np.zeros(trunk), np.zeros(len(partition))
    solution = Solution(weights, np.empty(len(weights), np.float32), *for_trunk)
    branches = Branches.of(tree, shard.shared_contexts)
    _, l1, precision = Segments.of(shard.groups, orders.penalties)
    room = Branch.room(branches.largest(), l1[1:], precision[1:])
    return solution, solve_branches(problem, branches, room, solution)


def _sums(shard: NgramShard, weights: Floats, orders: SweepRequest) -> Expectations:
    own = shard.layout.feature_weights(weights)
    return shard.expansion.expectations(orders.shared, own, orders.details.holds_per_token)


def visit(shard: NgramShard, state: Columns, orders: SweepRequest) -> tuple[Columns, PartialSums]:
    """The sums' columns are the expectation, the curvature and, with other features than n-grams,
    the change that the proposed step would bring. The totals are the objective, what the branches
    have gained, and what they would gain."""
    expansion, layout, weights = shard.expansion, shard.layout, _moved(shard, state, orders)
    state.clear()
    state["weight"] = weights
    if is_exact := orders.details.is_nested:
        solution, gain = _solve(shard, weights, _NOTHING, orders)
    elif orders.details.corrects:
        _solve(shard, weights, _sums(shard, weights, orders).local, orders)
    sums = _sums(shard, weights, orders)
    values, reach = np.zeros((len(sums.shared), 3 - is_exact)), [sums.shared_reach]
    if not is_exact:
        solution, gain = _solve(shard, weights.copy(), sums.local, orders)
        state["next"], values[: expansion.shared_ngram_count, 2] = (
            solution.weights,
            solution.mass_change,
        )
        reach.append(solution.reach_change)
    else:
        add_to_ancestors(expansion.tree.feature_parent, solution.mass_change)
        sums.shared[: expansion.shared_ngram_count] += solution.mass_change
    state["yielding"] = solution.yielding
    values[:, 0], values[: expansion.shared_ngram_count, 1] = (
        sums.shared,
        sums.trunk_mass + solution.stiffness,
    )
    objective = sums.log_z + layout.terms(orders.penalties, weights)
    totals = [objective, gain, 0.0] if is_exact else [objective, 0.0, gain]
    return state, expansion.partial_sums(totals, reach, values)


_WARM_UP_SWEEPS = 3


class TreeSolver(Descent, NgramSolver):
    visit = visit
    _is_warming = False

    def warm_up(self, penalties: Penalties) -> None:
        """Fit the other features first: without per-token terms, a sweep costs a tenth."""
        self._is_warming = True
        for _ in range(_WARM_UP_SWEEPS):
            self.iterate(penalties)
        self._is_warming, self.json_state = False, {}

    def _trial(self, length: float) -> tuple[Floats, Details]:
        weights, change = self._moved(length), np.empty(0)
        if length:
            step, size = self.layout.spread(weights - self.weights), self.shared_ngrams.size
            change, outcomes = step[:size], self.shared_ngrams.outcomes
            others = step[size:] * self.tables["shares"]["share"]
            change[:outcomes] += np.bincount(self.shared.other_outcomes(), others, outcomes)
            change[outcomes:] += change[self.shared.ngrams.bigrams.word]
        least_gain = self._least_gain(
            float(self.layout.counts[: self.shared_ngrams.outcomes].sum())
        )
        is_nested = not self.layout.feature_weights(weights)[self.shared_ngrams.size :].any()
        corrects = self.json_state["slack"] < 1 and length in LONG and bool(change.any())
        details = change, least_gain, is_nested, self._is_warming, corrects
        return weights, Details(*details)

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        local = Local.of(
            self.shared, self.shared_ngrams, self.layout.feature_weights(weights), sums
        )
        if self._is_warming:
            held = self.shared.per_token_span
            local.expected[held] = self.layout.counts[held]
            local.share[held.start - self.shared_ngrams.size :] = 0
        self.tables["shares"] = {"share": local.share}

        def inverse_at(*point: Any) -> InverseHessian:
            return Newton(self.shared, self.shared_ngrams, self.layout, local, *point).solve

        self._descend(weights, local.expected, sums, inverse_at)

"""The default solver of a model over words.

A visit carries the shared step down its tree, solves each branch, and takes the sums. The
coordinator moves the shared weights by L-BFGS, with `SharedNewton` as the initial matrix.

With n-grams alone a branch's problem is *exact*, so it is solved first and the sums are taken at
the solution. With other features the sums come first, and the branches solve surrogates made from
them. Their solution is only a *proposal*: the next visit takes it with the shared step, and the
true objective judges both. So the surrogates change the speed, and not the optimum.

A shard's state has the columns `weight`, `yielding` (the sensitivity) and `next` (any proposal).
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.expansion import Expectations
from daskmaxent.objective.ngram.ngram_sums import add_to_ancestors
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.branch_ranges import Branches
from daskmaxent.optim.branches import (
    BranchInputs,
    BranchOutputs,
    propagate_step,
    solve_branches,
)
from daskmaxent.optim.lbfgs import LONG_STEPS, LbfgsSolver
from daskmaxent.optim.local_problem import LocalProblem
from daskmaxent.optim.penalties import Penalties, PenaltyTable
from daskmaxent.optim.shared_newton import SharedNewton, SharedStatistics
from daskmaxent.optim.solver import NgramShard, NgramSolver, SweepRequest
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Floats

_WARM_UP_SWEEPS = 3
_EMPTY = np.empty(0)


class _VisitDetails(NamedTuple):
    shared_change: Floats
    """By how much the step has raised each shared n-gram's log strength."""
    min_gain: float
    is_exact: bool
    """Whether only n-grams have weights."""
    skip_window: bool
    solve_twice: bool
    """Whether the surrogates are also solved before the step is judged, which costs a pass."""


def _visit(shard: NgramShard, state: Columns, request: SweepRequest) -> tuple[Columns, PartialSums]:
    """The sums' columns are the expectation, the curvature and the change that any proposal would
    bring to the mass."""
    expansion = shard.expansion
    ngrams = slice(expansion.shared_ngram_count)
    is_exact = request.details.is_exact
    weights = _follow_step(shard, state, request)
    state.clear()
    state["weight"] = weights
    if is_exact:
        solved, gain, next_gain = _solve(shard, weights, _EMPTY, request)
    elif request.details.solve_twice:
        _solve(shard, weights, _take_sums(shard, weights, request).local, request)

    sums = _take_sums(shard, weights, request)
    values = np.zeros((len(sums.shared), 2 if is_exact else 3))
    reach = [sums.shared_reach]
    if is_exact:
        add_to_ancestors(expansion.tree.feature_parent, solved.mass_change)
        sums.shared[ngrams] += solved.mass_change
    else:
        solved, gain, next_gain = _solve(shard, weights.copy(), sums.local, request)
        state["next"] = solved.weights
        values[ngrams, 2] = solved.mass_change
        add_to_ancestors(expansion.tree.context_parent, solved.reach_change)
        reach.append(solved.reach_change)
    state["yielding"] = solved.sensitivity
    values[:, 0] = sums.shared
    values[ngrams, 1] = sums.shared_mass + solved.curvature
    objective = sums.log_z + shard.layout.objective_without_z(request.penalties, weights)
    totals = [objective, gain, next_gain] if is_exact else [objective, 0.0, gain + next_gain]
    return state, expansion.partial_sums(totals, reach, values)


def _follow_step(shard: NgramShard, state: Columns, request: SweepRequest) -> Floats:
    """Return the local weights after any proposal and the shared step."""
    weights = state["weight"]
    if not request.step_length:
        return weights
    if "next" in state:
        weights = weights + request.step_length * (state["next"] - weights)
    expansion = shard.expansion
    ngrams = slice(expansion.shared_ngram_count)
    change = np.empty(len(expansion.tree.feature_word))
    change[ngrams] = request.details.shared_change[expansion.shared_features[ngrams]]
    penalties = PenaltyTable.of(shard.groups, request.penalties)
    propagate_step(expansion.tree, penalties, state["yielding"], change, weights)
    return weights


def _solve(
    shard: NgramShard, weights: Floats, true_expected: Floats, request: SweepRequest
) -> tuple[BranchOutputs, float, float]:
    """Solve the branches, changing `weights` in place. Return the outputs, the gain, and about what
    another step would gain."""
    expansion, tree = shard.expansion, shard.expansion.tree
    shared_weights, shared_z = request.shared
    shared_count = expansion.shared_ngram_count
    strength = np.exp(shared_weights[expansion.shared_features[:shared_count]])
    strength[START] = 0
    for first, end in pairwise(tree.feature_levels[1 : tree.first_local_level + 1]):
        strength[first:end] *= strength[tree.feature_parent[first:end]]
    inputs = BranchInputs(
        tree=tree,
        context_counts=expansion.context_counts,
        shared_strength=strength,
        shared_z=shared_z,
        centre=_EMPTY if shard.centre is None else shard.centre,
        true_expected=true_expected,
        min_gain=request.details.min_gain,
    )
    outputs = BranchOutputs(
        weights=weights,
        sensitivity=np.empty(len(weights), np.float32),
        curvature=np.zeros(shared_count),
        mass_change=np.zeros(shared_count),
        reach_change=np.zeros(len(shared_z)),
    )
    branches = Branches.of(tree)
    _, l1, precision = PenaltyTable.of(shard.groups, request.penalties)
    buffers = LocalProblem.allocate(branches.largest(), l1[1:], precision[1:])  # No unigrams.
    gain, next_gain = solve_branches(inputs, branches, buffers, outputs)
    return outputs, gain, next_gain


def _take_sums(shard: NgramShard, weights: Floats, request: SweepRequest) -> Expectations:
    local_weights = shard.layout.feature_weights(weights)
    return shard.expansion.expectations(request.shared, local_weights, request.details.skip_window)


class TreeSolver(LbfgsSolver, NgramSolver):
    visit = _visit
    _is_warming_up = False

    def warm_up(self, penalties: Penalties) -> None:
        """Fit the other features first: without window terms, a sweep costs a tenth."""
        self._is_warming_up = True
        for _ in range(_WARM_UP_SWEEPS):
            self.iterate(penalties)
        self._is_warming_up = False
        self.json_state = {}

    def _propose(self, length: float) -> tuple[Floats, _VisitDetails]:
        ngrams, words = self.shared_ngrams.size, self.shared_ngrams.outcomes
        weights = self._weights_after(length)
        change = np.empty(0)
        if length:
            # u(w) = δ(w) + Σ share · δ over w's other features        u(f) = u(parent) + δ(f)
            step = self.layout.spread(weights - self.weights)
            change = step[:ngrams]
            others = step[ngrams:] * self.tables["shares"]["share"]
            change[:words] += np.bincount(self.shared.other_outcomes(), others, words)
            for level in self.shared_ngrams.levels:
                change[level] += change[self.shared_ngrams.tree.feature_parent[level]]
        # Once the branches have had to move alone, they get to answer each long step.
        has_stalled = self.json_state["slack"] < 1
        return weights, _VisitDetails(
            shared_change=change,
            min_gain=self._min_gain(tokens=float(self.layout.counts[:words].sum())),
            is_exact=not self.layout.feature_weights(weights)[ngrams:].any(),
            skip_window=self._is_warming_up,
            solve_twice=has_stalled and length in LONG_STEPS and bool(change.any()),
        )

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        shared, ngrams, layout = self.shared, self.shared_ngrams, self.layout
        statistics = SharedStatistics.of(shared, ngrams, layout.feature_weights(weights), sums)
        if self._is_warming_up:  # A window feature whose count is met stays at 0.
            window = shared.window_span
            statistics.expected[window] = layout.counts[window]
            statistics.share[window.start - ngrams.size :] = 0
        self.tables["shares"] = {"share": statistics.share}
        newton_at = partial(SharedNewton, shared, ngrams, layout, statistics, weights)
        self._plan_step(weights, statistics.expected, sums, newton_at)

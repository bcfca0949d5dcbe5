"""A branch's sums and tree solve, against the direct sum; and the functions that they use."""

import numpy as np
import pytest
from corpora import random_table
from inside import plan_for, random_weights, shards_of

from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.optim.branch_ranges import Branches
from daskmaxent.optim.branches import BranchInputs, BranchOutputs, solve_branches
from daskmaxent.optim.local_problem import LocalProblem
from daskmaxent.util import fastmath
from daskmaxent.util.array_types import Floats
from daskmaxent.util.jit import KernelUse, kernel

L1, PRECISION = np.array([0.2, 0.5, 0.7]), np.array([0.1, 0.3, 0.9])


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def exp_and_log(exponents: Floats, positives: Floats) -> None:
    for index in range(len(exponents)):
        exponents[index] = fastmath.exp(exponents[index])
        positives[index] = fastmath.log(positives[index])


def test_exp_and_log_agree_with_numpy():
    random, halves = np.random.default_rng(0), np.arange(-2018, 2019) * np.log(2) / 2
    near_zero = np.geomspace(1e-15, 1, 500)
    x = np.concatenate([random.uniform(-700, 700, 50_000), halves, near_zero, -near_zero, [0]])
    exps, logs = x.copy(), np.exp(x)
    exp_and_log(exps, logs)
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-12)
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=1e-12)
    assert (exps[-1], logs[-1]) == (1, 0)


def solved_in_turn(shard, ngrams, shared, local, centre, min_gain):
    """Solve the branches singly. Yield what each leaves in the buffers, and its results."""
    expansion, z = shard.expansion, ngrams.shared_weights(shared).z
    tree, first, nothing = expansion.tree, expansion.shared_ngram_count, np.empty(0)
    strength, parents = np.exp(shared[expansion.shared_features]), tree.feature_parent[:first]
    for feature in np.flatnonzero(parents >= 0):
        strength[feature] *= strength[parents[feature]]
    counts = expansion.context_counts
    inputs = BranchInputs(tree, counts, strength, z, centre, nothing, min_gain)
    branches = Branches.of(tree)
    buffers = LocalProblem.allocate(branches.largest(), L1, PRECISION)
    for number in range(branches.context_begins.shape[1]):
        one = Branches(*(starts[:, number : number + 1].copy() for starts in branches))
        for_shared = np.zeros(first), np.zeros(first), np.zeros(len(z))
        out = BranchOutputs(local, np.empty(len(local), np.float32), *for_shared)
        gain, _ = solve_branches(inputs, one, buffers, out)
        spans = map(np.arange, one.feature_begins[:, 0], one.feature_ends[:, 0])
        features = np.concatenate(list(spans)) - first
        yield buffers, features, out, gain


@pytest.mark.parametrize(("min_count", "split"), [(1, 0), (2, 0), (1, 5)])
@pytest.mark.parametrize("min_gain", [np.inf, 1e-3], ids=["unmoved", "solved"])
def test_gains_and_gradients_are_the_direct_sums(tmp_path, min_count, split, min_gain):
    options = {"order": 4, "shards": 2, "topic_words": 0, "min_count": min_count}
    plan = plan_for(random_table(3, documents=12), tmp_path, split, **options)
    ngrams = SharedNgrams(plan.feature_set.shared)
    for shard, direct in shards_of(plan):
        counts, levels = shard.expansion.local_counts, [*shard.groups.values()][1:]
        l1, precision = L1.repeat(levels), PRECISION.repeat(levels)
        shared, centre, start = random_weights(0, ngrams.size, len(counts), len(counts))
        start[::3] = 0
        local, actual, gains = start.copy(), np.full((3, len(counts)), np.nan), []
        solved = solved_in_turn(shard, ngrams, shared, local, centre, min_gain)
        for buffers, features, _, gain in solved:
            arrays = buffers.gradient, buffers.slope, buffers.mass
            actual[:, features] = [array[: len(features)] for array in arrays]
            gains.append(gain)

        sums = direct.sums(shared, local + centre)
        gradient = sums.expected[ngrams.size :] - counts + precision * local
        slope = gradient + np.where(local, l1 * np.sign(local), -np.clip(gradient, -l1, l1))
        np.testing.assert_allclose(actual, [gradient, slope, sums.mass[ngrams.size :]], 1e-6, 1e-9)
        before, after = (
            direct.sums(shared, w + centre).log_z
            + (l1 * abs(w) + precision * w**2 / 2 - counts * w).sum()
            for w in (start, local)
        )
        assert sum(gains) == pytest.approx(before - after, abs=1e-9)
        assert (np.quantile(gains, 0.25) > 0) == (min_gain < np.inf)  # l1 may hold a tiny one.


def test_a_branch_adjusts_as_the_bounds_hessian_says(tmp_path):
    plan = plan_for(random_table(3), tmp_path, order=4, shards=1, topic_words=0)
    ngrams, [(shard, _)] = SharedNgrams(plan.feature_set.shared), shards_of(plan)
    tree, first = shard.expansion.tree, shard.expansion.shared_ngram_count
    shared, local = random_weights(0, ngrams.size, len(shard.expansion.local_counts))
    precision = PRECISION.repeat([*shard.groups.values()][1:])
    ancestry = np.eye(len(tree.feature_word))
    for feature in range(first, len(ancestry)):
        ancestry[feature] += ancestry[tree.feature_parent[feature]]
    solved = solved_in_turn(shard, ngrams, shared, local, np.empty(0), np.inf)
    for buffers, features, out, _ in solved:
        fires = ancestry[first + features]
        hessian = fires.T @ (buffers.mass[: len(features), None] * fires)
        inside = hessian[np.ix_(first + features, first + features)] + np.diag(precision[features])
        coupling = hessian[first + features, :first]
        response = -np.linalg.solve(inside, coupling)
        curvature = np.diag(hessian[:first, :first] + coupling.T @ response)
        np.testing.assert_allclose(out.curvature, curvature, rtol=1e-4)
        raised = fires[:, :first] + fires[:, first + features] @ response
        np.testing.assert_allclose(
            response, -out.sensitivity[features, None] * (raised - response), atol=1e-5
        )

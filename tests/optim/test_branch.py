"""A branch's own sums and tree solve, against the direct sum; and the functions that they use."""

import numpy as np
import pytest
from corpora import random_table
from inside import plan_for, random_weights, shards_of

from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.optim.branches import Branches, Problem, Solution, solve_branches
from daskmaxent.optim.owlqn import Branch
from daskmaxent.util import fastmath
from daskmaxent.util.array_types import Floats
from daskmaxent.util.jit import KernelUse, kernel

L1, PRECISION = np.array([0.2, 0.5, 0.7]), np.array([0.1, 0.3, 0.9])


@kernel(KernelUse(0), reorder_sums=True)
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


def solved_in_turn(shard, trunk, shared, own, centre, least_gain):
    """Solve one branch at a time. What each leaves in the room, its features, and its gain."""
    expansion, partition = shard.expansion, trunk.shared_weights(shared).z
    tree, first, nothing = expansion.tree, expansion.shared_ngram_count, np.empty(0)
    strength, parents = np.exp(shared[expansion.shared_features]), tree.feature_parent[:first]
    strength *= np.where(parents < 0, 1, strength[parents])
    counts = expansion.context_counts
    problem = Problem(tree, counts, strength, partition, centre, nothing, least_gain, False)
    branches = Branches.of(tree, len(partition))
    room = Branch.room(branches.largest(), L1, PRECISION)
    for number in range(branches.contexts.shape[1] - 1):
        one = Branches(*(each[:, number : number + 2].copy() for each in branches))
        for_trunk = np.zeros(first), np.zeros(first), np.zeros(len(partition))
        out = Solution(own, np.empty(len(own), np.float32), *for_trunk)
        gain = solve_branches(problem, one, room, out)
        yield room, np.concatenate([np.arange(*span) for span in one.features]) - first, out, gain


@pytest.mark.parametrize(("min_count", "split"), [(1, 0), (2, 0), (1, 5)])
@pytest.mark.parametrize("least_gain", [np.inf, 1e-3], ids=["unmoved", "solved"])
def test_gains_and_gradients_are_the_direct_sums(tmp_path, min_count, split, least_gain):
    options = {"order": 4, "shards": 2, "topic_words": 0, "min_count": min_count}
    plan = plan_for(random_table(3, documents=12), tmp_path, split, **options)
    trunk = SharedNgrams(plan.feature_set.shared)
    for shard, direct in shards_of(plan):
        counts, levels = shard.expansion.local_counts, [*shard.groups.values()][1:]
        l1, precision = L1.repeat(levels), PRECISION.repeat(levels)
        shared, centre, start = random_weights(0, trunk.size, len(counts), len(counts))
        start[::3] = 0
        own, found, gains = start.copy(), np.full((3, len(counts)), np.nan), []
        for room, features, _, gain in solved_in_turn(
            shard, trunk, shared, own, centre, least_gain
        ):
            found[:, features] = [
                x[: len(features)] for x in (room.gradient, room.slope, room.mass)
            ]
            gains.append(gain)

        sums = direct.sums(shared, own + centre)
        gradient = sums.expected[trunk.size :] - counts + precision * own
        slope = gradient + np.where(own, l1 * np.sign(own), -np.clip(gradient, -l1, l1))
        np.testing.assert_allclose(found, [gradient, slope, sums.mass[trunk.size :]], 1e-6, 1e-9)
        before, after = (
            direct.sums(shared, w + centre).log_z
            + (l1 * abs(w) + precision * w**2 / 2 - counts * w).sum()
            for w in (start, own)
        )
        assert sum(gains) == pytest.approx(before - after, abs=1e-9)
        assert (min(gains) > 0) == (least_gain < np.inf)


def test_a_branch_gives_way_as_the_bounds_hessian_says(tmp_path):
    plan = plan_for(random_table(3), tmp_path, order=4, shards=1, topic_words=0)
    trunk, [(shard, _)] = SharedNgrams(plan.feature_set.shared), shards_of(plan)
    tree, first = shard.expansion.tree, shard.expansion.shared_ngram_count
    shared, own = random_weights(0, trunk.size, len(shard.expansion.local_counts))
    precision = PRECISION.repeat([*shard.groups.values()][1:])
    ancestry = np.eye(len(tree.feature_word))
    for feature in range(first, len(ancestry)):
        ancestry[feature] += ancestry[tree.feature_parent[feature]]
    for room, features, out, _ in solved_in_turn(shard, trunk, shared, own, np.empty(0), np.inf):
        fires = ancestry[first + features]
        hessian = fires.T @ (room.mass[: len(features), None] * fires)
        inside = hessian[np.ix_(first + features, first + features)] + np.diag(precision[features])
        coupling = hessian[first + features, :first]
        response = -np.linalg.solve(inside, coupling)
        stiffness = np.diag(hessian[:first, :first] + coupling.T @ response)
        np.testing.assert_allclose(out.stiffness, stiffness, rtol=1e-4)
        raised = fires[:, :first] + fires[:, first + features] @ response
        np.testing.assert_allclose(
            response, -out.yielding[features, None] * (raised - response), atol=1e-5
        )

"""A branch's own sums and tree solve, against the direct sum; and the functions that they use."""

import numpy as np
import pytest
from corpora import random_table
from inside import plan_for, random_weights, shards_of

from daskmaxent.arrays import Floats
from daskmaxent.compiled import Use, kernel
from daskmaxent.expansion.trunk import Trunk
from daskmaxent.solvers import branch, branches, elementary
from daskmaxent.solvers.branch import Branch, Size
from daskmaxent.solvers.branches import Branches, Problem

L1, PRECISION = np.array([0.2, 0.5, 0.7]), np.array([0.1, 0.3, 0.9])


@kernel(Use(0), reorder_sums=True)
def exp_and_log(exponents: Floats, positives: Floats) -> None:
    for index in range(len(exponents)):
        exponents[index] = elementary.exp(exponents[index])
        positives[index] = elementary.log(positives[index])


def test_exp_and_log_agree_with_numpy():
    random, halves = np.random.default_rng(0), np.arange(-2018, 2019) * np.log(2) / 2
    near_zero = np.geomspace(1e-15, 1, 500)
    x = np.concatenate([random.uniform(-700, 700, 50_000), halves, near_zero, -near_zero, [0]])
    exps, logs = x.copy(), np.exp(x)
    exp_and_log(exps, logs)
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-12)
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=1e-12)
    assert (exps[-1], logs[-1]) == (1, 0)


def each_branch(shard, trunk, shared, own, centre):
    """Copied out and evaluated by the kernel's parts, run as plain Python."""
    expansion, partition = shard.expansion, trunk.at(shared).partition
    tree, first = expansion.tree, expansion.trunk
    strength = np.exp(shared[expansion.shared_features])
    parents = tree.feature_parent[:first]
    strength *= np.where(parents < 0, 1, strength[parents])
    counts, nothing = expansion.context_counts, np.empty(0)
    problem = Problem(tree, counts, strength, partition, centre, nothing, 0.0, False)
    ranges = Branches.of(tree, len(partition))
    for number in range(ranges.contexts.shape[1] - 1):
        room = Branch.room(ranges.largest(), L1, PRECISION)
        size = Size(*map(int, branches._copy_out(problem, ranges, number, own, room)))
        spans = ranges.features[:, number : number + 2]
        features = np.concatenate([np.arange(*span) for span in spans])
        above = partition[tree.context_parent[tree.feature_context[features[0]]]]
        yield room, size, features - first, branch.evaluate(room, size, above)


@pytest.mark.parametrize(("min_count", "split"), [(1, 0), (2, 0), (1, 5)])
def test_the_branches_objectives_and_gradients_are_the_direct_sums(tmp_path, min_count, split):
    options = {"order": 4, "shards": 2, "topic_words": 0, "min_count": min_count}
    plan = plan_for(random_table(3, documents=12), tmp_path, split, **options)
    trunk = Trunk(plan.factor.shared)
    for shard, direct in shards_of(plan):
        counts, levels = shard.expansion.own_counts, [*shard.groups.values()][1:]
        l1, precision = L1.repeat(levels), PRECISION.repeat(levels)
        shared, centre, *points = random_weights(0, trunk.size, *[len(counts)] * 3)
        differences = []
        for own in points:
            own[::3] = 0
            sums, total, seen = direct.sums(shared, own + centre), 0, []
            gradient = sums.expected[trunk.size :] - counts + precision * own
            slope = gradient + np.where(own, l1 * np.sign(own), -np.clip(gradient, -l1, l1))
            for room, size, features, objective in each_branch(shard, trunk, shared, own, centre):
                total, seen = total + objective, [*seen, *features]
                found = np.array([room.gradient, room.slope, room.mass])[:, : size.features]
                expected = np.array([gradient, slope, sums.mass[trunk.size :]])[:, features]
                np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
            assert sorted(seen) == list(range(len(counts)))
            penalty = l1 @ np.abs(own) + precision @ own**2 / 2
            differences.append(sums.log_partition - counts @ own + penalty - total)
        # Histories that end in the trunk add a constant.
        assert differences[0] == pytest.approx(differences[1], abs=1e-9)


def test_the_tree_solve_inverts_the_bounds_hessian(tmp_path):
    plan = plan_for(random_table(3), tmp_path, order=4, shards=1, topic_words=0)
    trunk, [(shard, _)] = Trunk(plan.factor.shared), shards_of(plan)
    shared, own = random_weights(0, trunk.size, len(shard.expansion.own_counts))
    precision = PRECISION.repeat([*shard.groups.values()][1:])
    for room, size, features, _ in each_branch(shard, trunk, shared, own, np.empty(0)):
        fires_with = np.eye(size.features)
        for feature in range(size.roots, size.features):
            fires_with[feature] += fires_with[room.parent[feature]]
        mass, right = room.mass[: size.features], room.slope[: size.features].copy()
        hessian = fires_with.T @ (mass[:, None] * fires_with) + np.diag(precision[features])
        room.direction[: size.features] = right
        branch.eliminate(room, size, 0.0)
        step = np.zeros(size.features)
        for feature, ancestors in enumerate(fires_with):
            step[feature] = room.direction[feature] - room.yielding[feature] * (ancestors @ step)
        np.testing.assert_allclose(hessian @ step, right, rtol=1e-4, atol=1e-4)

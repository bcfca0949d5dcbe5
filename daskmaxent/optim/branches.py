"""Solving a shard a branch at a time: each is copied out of the tree, solved, and copied back."""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.optim.owlqn import Branch, Size, eliminate, evaluate, minimise
from daskmaxent.optim.penalties import Segments, clip, stepped
from daskmaxent.util.array_types import Float32s, Floats, IntRows
from daskmaxent.util.fastmath import log
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_LARGEST_OFFSET = 8.0


class Branches(NamedTuple):
    """[words of context - 1, branch]: where its contexts and features of that length begin. The
    last column is where they end."""

    contexts: IntRows
    features: IntRows

    @classmethod
    def of(cls, tree: NgramTree, trunk_contexts: int) -> "Branches":
        """Those below split words come first, and have no context of one word."""
        levels, parent = tree.context_levels, tree.context_parent
        words = np.arange(trunk_contexts, levels[min(2, len(levels) - 1)] + 1, dtype=np.int32)
        longer = parent.searchsorted(words).astype(np.int32)
        pairs = np.arange(words[-1], longer[0], dtype=np.int32)
        rows = [np.append(np.full_like(pairs, trunk_contexts), words), np.append(pairs, longer)]
        while len(rows) < len(levels) - 2:
            rows.append(parent.searchsorted(rows[-1]).astype(np.int32))
        contexts = np.array(rows)[: len(levels) - 2]
        return cls(contexts, tree.feature_context.searchsorted(contexts).astype(np.int32))

    def largest(self) -> Size:
        contexts, features = np.diff(self.contexts), np.diff(self.features)
        sizes = features[:2], features.sum(axis=0), contexts.sum(axis=0)
        return Size(*(int(each.max(initial=0)) for each in sizes))


class Problem(NamedTuple):
    """The arrays by feature start at the first own one."""

    tree: NgramTree
    context_counts: Floats
    trunk_strength: Floats
    trunk_partition: Floats
    centre: Floats
    """Empty without a prior."""
    expected: Floats
    """If there are other features than n-grams: the true expectations at the starting weights."""
    least_gain: float
    """For each token."""
    is_cold: bool


class Solution(NamedTuple):
    weights: Floats
    """They come in as the starting point."""
    yielding: Float32s
    """By how much a weight would fall if the sum of its ancestors rose by 1."""
    stiffness: Floats
    """By trunk feature: the curvature that its children add, as they give way."""
    mass_change: Floats
    """By trunk feature: what would be added to its expectation, besides backing off, if the
    branches went on from the point of the sums to their optimum. The shared step overshoots
    without it, since it would then make up for what the branches have left undone."""
    reach_change: Floats


@jit_helper
def _copy_out(
    problem: Problem, branches: Branches, number: int, weights: Floats, to: Branch
) -> Size:
    tree, trunk = problem.tree, len(problem.trunk_strength)
    roots = features = contexts = context_shift = feature_shift = 0
    for level in range(len(branches.contexts)):
        begin, end = branches.contexts[level, number], branches.contexts[level, number + 1]
        parent_shift, context_shift = context_shift, begin - contexts
        for context in range(np.uint64(begin), np.uint64(end)):
            place = context - np.uint64(context_shift)
            to.context_parent[place] = tree.context_parent[context] - parent_shift
            to.context_count[place] = problem.context_counts[context]
        contexts += end - begin
        begin, end = branches.features[level, number], branches.features[level, number + 1]
        parent_shift, feature_shift = feature_shift, begin - features
        for feature in range(np.uint64(begin), np.uint64(end)):
            place, own = feature - np.uint64(feature_shift), feature - np.uint64(trunk)
            to.parent[place] = tree.feature_parent[feature] - (parent_shift if roots else 0)
            to.context[place] = tree.feature_context[feature] - context_shift
            to.observed[place], to.weights[place] = tree.feature_count[feature], weights[own]
            to.offset[place] = problem.centre[own] if len(problem.centre) else 0.0
            to.former_weights[place] = problem.expected[own] if len(problem.expected) else 0.0
        features += end - begin
        roots, to.levels[level + 1] = roots if roots else features, features
    for root in range(np.uint64(roots)):
        to.inherited[root] = problem.trunk_strength[np.uint32(to.parent[root])]
    return Size(roots, features, contexts)


@jit_helper
def _imitate(branch: Branch, size: Size, expected: Floats) -> None:
    """Let offsets stand for the other features, to make the expectations about the true ones."""
    raised = branch.mass
    for index in range(np.uint64(size.features)):
        ratio = max(expected[index], 1e-30) / max(branch.expected[index], 1e-30)
        raised[index] = clip(log(ratio), _LARGEST_OFFSET)
        branch.offset[index] += raised[index]
    for index in range(np.uint64(size.roots), np.uint64(size.features)):
        branch.offset[index] -= raised[np.uint32(branch.parent[index])]


@jit_helper
def _pass_up(branch: Branch, size: Size, context: int, sign: float, out: Solution) -> None:
    out.reach_change[context] += sign * branch.reach[0]
    for root in range(np.uint64(size.roots)):
        gained = branch.expected[root] - branch.inherited[root] * branch.reach[0]
        out.mass_change[np.uint32(branch.parent[root])] += sign * gained


@kernel(KernelUse.TRAINING, reorder_sums=True)
def solve_branches(problem: Problem, branches: Branches, branch: Branch, out: Solution) -> float:
    """Returns by how much their objectives fell."""
    gain, trunk, is_imitated = 0.0, len(problem.trunk_strength), len(problem.expected) > 0
    for number in range(branches.contexts.shape[1] - 1):
        size = _copy_out(problem, branches, number, out.weights, branch)
        tokens = 0.0
        for context in range(size.contexts):
            tokens += branch.context_count[context]
        is_pair = np.int64(branches.contexts[0, number] == branches.contexts[0, number + 1])
        trunk_context = problem.tree.context_parent[branches.contexts[is_pair, number]]
        above, expected, before = problem.trunk_partition[trunk_context], branch.former_weights, 0.0
        for stage in range(3 if is_imitated else 1):
            if stage == 1:
                _imitate(branch, size, expected)
            for index in range(np.uint64(size.features * (stage == 2))):
                # What the offsets miss goes into the counts, and the gradient is then the true one.
                branch.observed[index] += branch.expected[index] - expected[index]
            before = evaluate(branch, size, above)
        if is_imitated:
            _pass_up(branch, size, trunk_context, -1.0, out)
        least = problem.least_gain * tokens
        after = minimise(branch, size, above, before, least, problem.is_cold)
        gain += before - after if after < before < np.inf else 0.0
        if is_imitated:
            _pass_up(branch, size, trunk_context, 1.0, out)

        for index in range(np.uint64(size.features)):
            branch.direction[index] = -branch.slope[index]
        eliminate(branch, size, 0.0)
        for root in range(np.uint64(size.roots)):
            out.stiffness[np.uint32(branch.parent[root])] += branch.stiffness[root]
            out.mass_change[np.uint32(branch.parent[root])] += branch.pull[root]
        place = np.uint64(0)
        for level in range(len(branches.features)):
            begin, end = branches.features[level, number], branches.features[level, number + 1]
            for own in range(np.uint64(begin - trunk), np.uint64(end - trunk)):
                out.weights[own], out.yielding[own] = branch.weights[place], branch.yielding[place]
                place += np.uint64(1)
    return gain


@kernel(KernelUse.TRAINING)
def give_way(
    tree: NgramTree, segments: Segments, yielding: Float32s, change: Floats, weights: Floats
) -> None:
    """Carry a change of the trunk down the tree. `change` starts with the trunk's, each summed
    over its ancestors, and has room for the other features'."""
    trunk = np.uint64(len(change) - len(weights))
    for segment in range(len(segments.l1)):
        l1 = segments.l1[segment]
        begin, end = np.uint64(segments.bounds[segment]), np.uint64(segments.bounds[segment + 1])
        for own in range(begin, end):
            above, weight = change[np.uint32(tree.feature_parent[trunk + own])], weights[own]
            weights[own] = stepped(weight, -yielding[own] * above, 0.0, l1)
            change[trunk + own] = above + weights[own] - weight

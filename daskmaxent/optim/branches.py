"""Solving a shard a branch at a time: each is copied out of the tree, solved, and copied back.

A *branch* is a local context whose parent is shared, with all the longer contexts that end in it.
With n-grams alone and the shared weights fixed, no two branches have a term in common. Each is a
convex problem that reads only one shared Z and the strengths of its roots' parents. It is the same
in any shard, so another number of shards changes only the rounding.

Condition and window features change every Z of a branch, and summing them in each of its passes
would be slow. So the branch solves a *surrogate* of n-grams alone. Fixed offsets on its weights
bring its expectations close to the true ones, and what they miss goes into its counts. Its gradient
is then the true one where it starts.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.ngram_sums import MIN_Z_RATIO
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.optim.branch_ranges import Branches
from daskmaxent.optim.local_problem import LocalProblem, ProblemSize, add_weight_terms
from daskmaxent.optim.owlqn import make_minimiser
from daskmaxent.optim.penalties import PenaltyTable, clip, take_step
from daskmaxent.optim.tree_newton import eliminate
from daskmaxent.util.array_types import Float32s, Floats
from daskmaxent.util.fastmath import exp, log
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MAX_PASSES = 16
_MAX_OFFSET = 8.0


class BranchInputs(NamedTuple):
    tree: NgramTree
    context_counts: Floats
    shared_strength: Floats
    shared_z: Floats
    centre: Floats
    """Each local feature's weight in the prior. It is empty without a prior."""
    true_expected: Floats
    """Each local feature's expectation at the start, for a surrogate. It is otherwise empty."""
    min_gain: float
    """A branch is left when a step gains less than this for each of its tokens."""


class BranchOutputs(NamedTuple):
    weights: Floats
    """The local weights, which come in as the starting point."""
    sensitivity: Float32s
    """By how much each local weight would fall if the sum of its ancestors rose by 1."""
    curvature: Floats
    """What its local children add to each shared n-gram's curvature, given that they adjust."""
    mass_change: Floats
    """What each shared n-gram's expectation would gain, besides backing off, if the branches went
    on from the point of the sums to their optimum. Without it the shared step would overshoot, by
    making up for what the branches have left undone."""
    reach_change: Floats
    """What each shared context's reach would gain from the surrogates' solutions."""


@jit_helper
def _evaluate(branch: LocalProblem, size: ProblemSize, parent_z: float) -> float:
    """Make the pass of `ngram_sums.py` on one branch, below a shared context with `parent_z`."""
    roots, features, contexts = np.uint64(size.roots), np.uint64(size.features), size.contexts
    parent, context, count = branch.parent, branch.context, branch.context_count
    strength, z, reach = branch.strength, branch.z, branch.reach
    weights, offset, mass, expected = branch.weights, branch.offset, branch.mass, branch.expected

    # s(f) = exp(weight) · s(parent)        Z(c) = Z(c⁻) + Σ (s(f) - s(parent)) over c's features
    for index in range(features):
        strength[index] = exp(weights[index] + offset[index])
    for index in range(contexts):
        z[index] = 0.0
    first_z = parent_z
    for index in range(roots):
        strength[index] *= branch.parent_strength[index]
        first_z += strength[index] - branch.parent_strength[index]
    z[0] = first_z
    is_sound = first_z > MIN_Z_RATIO * parent_z
    for index in range(roots, features):
        inherited = strength[np.uint32(parent[index])]
        strength[index] *= inherited
        z[np.uint32(context[index])] += strength[index] - inherited
    for index in range(np.uint64(1), np.uint64(contexts)):
        inherited = z[np.uint32(branch.context_parent[index])]
        z[index] += inherited
        is_sound &= z[index] > MIN_Z_RATIO * inherited

    # R(c) = count / Z(c) + Σ R of c's children
    log_z = 0.0
    for index in range(contexts):
        log_z += count[index] * log(z[index])
        reach[index] = count[index] / z[index]
    for signed in range(contexts - 1, 0, -1):
        reach[np.uint32(branch.context_parent[np.uint64(signed)])] += reach[np.uint64(signed)]

    # X(f) = s(f) · (R(f's context) - Σ R(its children's))        E(f) = X(f) + Σ E of its children
    for index in range(features):
        mass[index] = expected[index] = 0.0
    for signed in range(size.features - 1, size.roots - 1, -1):
        child = np.uint64(signed)
        above = np.uint32(parent[child])
        child_reach = reach[np.uint32(context[child])]
        mass[child] = (mass[child] + child_reach) * strength[child]
        expected[child] += mass[child]
        mass[above] -= child_reach
        expected[above] += expected[child]
    for index in range(roots):
        mass[index] = (mass[index] + reach[0]) * strength[index]
        expected[index] += mass[index]
    objective = add_weight_terms(branch, log_z)
    return objective if is_sound else np.inf


_minimise = make_minimiser(_evaluate, _MAX_PASSES)


@kernel(KernelUse.TRAINING, reorder_sums=True)
def solve_branches(
    inputs: BranchInputs, branches: Branches, branch: LocalProblem, out: BranchOutputs
) -> tuple:
    """Solve each branch in turn, in the buffers of `branch`. Return how far the objectives fell,
    and about how far another step in each would lower them."""
    first_local = len(inputs.shared_strength)
    is_surrogate = len(inputs.true_expected) > 0
    gain = next_gain = 0.0
    for number in range(branches.context_begins.shape[1]):
        size = _load_branch(inputs, branches, number, out.weights, branch)
        root_level = 0
        while branch.levels[root_level + 1] == 0:
            root_level += 1
        shared_context = inputs.tree.context_parent[branches.context_begins[root_level, number]]
        parent_z = inputs.shared_z[shared_context]

        # A surrogate is evaluated as it is, then with its offsets, and then with its counts too.
        true_expected = branch.old_weights
        before = 0.0
        for stage in range(3 if is_surrogate else 1):
            if stage == 1:
                _fit_offsets(branch, size, true_expected)
            for index in range(np.uint64(size.features * (stage == 2))):
                branch.observed[index] += branch.expected[index] - true_expected[index]
            before = _evaluate(branch, size, parent_z)

        if is_surrogate:
            _add_to_shared(branch, size, shared_context, -1.0, out)
        min_gain = inputs.min_gain * branch.tokens[0]
        after, undone = _minimise(branch, size, parent_z, before, min_gain, _is_cold(branch, size))
        next_gain += undone
        gain += before - after if after < before < np.inf else 0.0
        if is_surrogate:
            _add_to_shared(branch, size, shared_context, 1.0, out)

        # One more up pass gives the shared parents their h and a, for what is left undone.
        for index in range(np.uint64(size.features)):
            branch.right_side[index] = -branch.slope[index]
            branch.is_pinned[index] = False
        eliminate(branch, size, 0.0)
        for root in range(np.uint64(size.roots)):
            out.curvature[np.uint32(branch.parent[root])] += branch.curvature[root]
            out.mass_change[np.uint32(branch.parent[root])] += branch.absorbed[root]

        place = np.uint64(0)
        for level in range(len(branches.feature_begins)):
            begin, end = (
                branches.feature_begins[level, number],
                branches.feature_ends[level, number],
            )
            for feature in range(np.uint64(begin), np.uint64(end)):
                local = feature - np.uint64(first_local)
                out.weights[local] = branch.weights[place]
                out.sensitivity[local] = branch.sensitivity[place]
                place += np.uint64(1)
    return gain, next_gain


@jit_helper
def _is_cold(branch: LocalProblem, size: ProblemSize) -> bool:
    """Return whether all its weights are still 0."""
    index = 0
    while index < size.features and branch.weights[index] == 0:
        index += 1
    return index == size.features


@jit_helper
def _load_branch(
    inputs: BranchInputs, branches: Branches, number: int, weights: Floats, branch: LocalProblem
) -> ProblemSize:
    """Copy a branch out of the tree, numbered from 0. A root's parent keeps the tree's number.

    Any true expectations go into `old_weights`, which is free until the branch is minimised.
    """
    tree, centre, true_expected = inputs.tree, inputs.centre, inputs.true_expected
    first_local = len(inputs.shared_strength)
    roots = features = contexts = context_shift = feature_shift = 0
    for level in range(len(branches.context_begins)):
        begin, end = branches.context_begins[level, number], branches.context_ends[level, number]
        parent_shift = context_shift
        context_shift = begin - contexts
        for context in range(np.uint64(begin), np.uint64(end)):
            place = context - np.uint64(context_shift)
            branch.context_parent[place] = tree.context_parent[context] - parent_shift
            branch.tokens[place] = branch.context_count[place] = inputs.context_counts[context]
        contexts += end - begin

        begin, end = branches.feature_begins[level, number], branches.feature_ends[level, number]
        parent_shift = feature_shift
        feature_shift = begin - features
        for feature in range(np.uint64(begin), np.uint64(end)):
            place = feature - np.uint64(feature_shift)
            local = feature - np.uint64(first_local)
            branch.parent[place] = tree.feature_parent[feature] - (parent_shift if roots else 0)
            branch.context[place] = tree.feature_context[feature] - context_shift
            branch.observed[place] = tree.feature_count[feature]
            branch.weights[place] = weights[local]
            branch.offset[place] = centre[local] if len(centre) else 0.0
            branch.old_weights[place] = true_expected[local] if len(true_expected) else 0.0
        features += end - begin
        roots = roots if roots else features
        branch.levels[level + 1] = features
    for signed in range(contexts - 1, 0, -1):
        child = np.uint64(signed)
        branch.tokens[np.uint32(branch.context_parent[child])] += branch.tokens[child]
    for root in range(np.uint64(roots)):
        branch.parent_strength[root] = inputs.shared_strength[np.uint32(branch.parent[root])]
    return ProblemSize(roots, features, contexts)


@jit_helper
def _fit_offsets(branch: LocalProblem, size: ProblemSize, true_expected: Floats) -> None:
    # offset(f) += log(true E(f) / E(f)), less the same for f's parent
    log_ratio = branch.mass  # The next evaluation refills this buffer.
    for index in range(np.uint64(size.features)):
        ratio = max(true_expected[index], 1e-30) / max(branch.expected[index], 1e-30)
        log_ratio[index] = clip(log(ratio), _MAX_OFFSET)
        branch.offset[index] += log_ratio[index]
    for index in range(np.uint64(size.roots), np.uint64(size.features)):
        branch.offset[index] -= log_ratio[np.uint32(branch.parent[index])]


@jit_helper
def _add_to_shared(
    branch: LocalProblem, size: ProblemSize, context: int, sign: float, out: BranchOutputs
) -> None:
    """Add or subtract what the branch gives its shared context and its roots' parents."""
    out.reach_change[context] += sign * branch.reach[0]
    for root in range(np.uint64(size.roots)):
        beyond_backoff = branch.expected[root] - branch.parent_strength[root] * branch.reach[0]
        out.mass_change[np.uint32(branch.parent[root])] += sign * beyond_backoff


@kernel(KernelUse.TRAINING)
def propagate_step(
    tree: NgramTree, penalties: PenaltyTable, sensitivity: Float32s, change: Floats, weights: Floats
) -> None:
    """Carry the shared step down the tree, so that each branch starts close to its new solution.

    `change` is u(f), the change in log s(f). It comes in with only the shared n-grams filled in.
    """
    first_local = np.uint64(len(change) - len(weights))
    # δ(f) = -q(f) · u(parent)        u(f) = u(parent) + δ(f)
    for group in range(len(penalties.l1)):
        l1 = penalties.l1[group]
        begin, end = np.uint64(penalties.bounds[group]), np.uint64(penalties.bounds[group + 1])
        for local in range(begin, end):
            above = change[np.uint32(tree.feature_parent[first_local + local])]
            weight = weights[local]
            weights[local] = take_step(weight, -sensitivity[local] * above, 0.0, l1)
            change[first_local + local] = above + weights[local] - weight

"""The step that moves all of a context's weights together, which the tangent bound cannot see.

The bound, the right-hand side g, the precision κ and pinning are those of `tree_newton.py`. The
reach R and the expectation E are those of `ngram_sums.py`. A weight is *free* unless l1 holds it at
zero.

Raising a context's weights by b changes only the share of the words that back off. If U of its N
tokens are expected to back off, the curvature in b is about U·(1 - U/N), while the bound says
N - U. In characters, logs and repeated text U is tiny, so the bound's steps are far too short.

So each context c adds a step b(c) to each of its free weights. The contexts above and below it
shift the same probability, and their steps would overshoot together. So b(c) divides by a whole row
of the Hessian in b, and not by its diagonal alone. With the reach R, over contexts that have a free
weight:

    U(c) = the tokens of c and of its descendants - Σ E(f)        over the free weights of c
    V(c) = U(c) / R(c), which is the part of Z that backs off from c
    D(c) = V(c) · Σ R of c and of its descendants + R(c) · Σ V of its ancestors
    b(c) = Σ g(f) / (D(c) + Σ κ)                                  over the free weights of c
"""

import numpy as np

from daskmaxent.optim.local_problem import LocalProblem, ProblemSize
from daskmaxent.optim.penalties import MIN_PRECISION, is_free, secant_factor
from daskmaxent.util.array_types import Floats
from daskmaxent.util.jit import jit_helper

_SHARE = 0.55
"""Only this share of b is taken, since the bound's own step goes a part of the way."""
_MIN_RATIO = 0.2
"""Newton's step falls short where U must shrink. It is lengthened up to this ratio."""
_MIN_BACKOFF_SHARE = 1e-7
"""U is a difference, so below this share of the tokens it is rounding."""
_TINY = 1e-20
# The columns of `backoff_sums`. The context's step takes the place of its right-hand side.
_RIGHT_SIDE, _SLOPE, _PRECISION = range(3)
_STEP = _RIGHT_SIDE


@jit_helper
def add_backoff_steps(problem: LocalProblem, size: ProblemSize) -> None:
    """Add each context's step, for the g in `right_side`, to its free weights' `direction`."""
    backs_off = problem.z  # This buffer is free between evaluations.
    _sum_by_context(problem, size, backs_off)
    _find_steps(problem, size, backs_off)
    for level in range(len(problem.levels) - 1):
        l1 = problem.l1[level]
        for index in range(np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])):
            free = is_free(problem.weights[index], problem.slope[index], l1)
            step = problem.backoff_sums[np.uint32(problem.context[index]), _STEP]
            problem.direction[index] += step * (free & ~problem.is_pinned[index])


@jit_helper
def _sum_by_context(problem: LocalProblem, size: ProblemSize, backs_off: Floats) -> None:
    """Fill in `backoff_sums`, and U in `backs_off`."""
    sums = problem.backoff_sums
    for context in range(np.uint64(size.contexts)):
        backs_off[context] = problem.tokens[context]
        problem.relatives[context] = 0.0
        sums[context, _RIGHT_SIDE] = sums[context, _SLOPE] = sums[context, _PRECISION] = 0
    for level in range(len(problem.levels) - 1):
        l1 = problem.l1[level]
        precision = np.float32(max(problem.precision[level], MIN_PRECISION))
        for index in range(np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])):
            free = is_free(problem.weights[index], problem.slope[index], l1)
            own = np.uint32(problem.context[index])
            backs_off[own] -= free * problem.expected[index]
            sums[own, _RIGHT_SIDE] += free * problem.right_side[index]
            sums[own, _SLOPE] += problem.slope[index]  # It is 0 unless the weight is free.
            sums[own, _PRECISION] += free * precision


@jit_helper
def _find_steps(problem: LocalProblem, size: ProblemSize, backs_off: Floats) -> None:
    sums, relatives = problem.backoff_sums, problem.relatives
    reach, parent = problem.reach, problem.context_parent
    # Up, `relatives` is Σ R of c and of its descendants.
    for signed in range(size.contexts - 1, -1, -1):
        child = np.uint64(signed)
        relatives[child] += reach[child] * (sums[child, _PRECISION] > 0)
        if child:
            relatives[np.uint32(parent[child])] += relatives[child]
    # Down, it becomes Σ V of c and of its ancestors.
    for context in range(np.uint64(size.contexts)):
        precision = sums[context, _PRECISION]
        tokens = max(backs_off[context], _MIN_BACKOFF_SHARE * problem.tokens[context], _TINY)
        backoff_z = tokens / reach[context] if precision > 0 and reach[context] > 0 else 0.0
        ancestors_z = relatives[np.uint32(parent[context])] if context else 0.0
        curvature = backoff_z * relatives[context] + reach[context] * ancestors_z
        relatives[context] = ancestors_z + backoff_z
        ratio = max(1 + sums[context, _SLOPE] / tokens, _MIN_RATIO)
        stiffness = curvature * secant_factor(ratio) + precision + _TINY
        sums[context, _STEP] = _SHARE * sums[context, _RIGHT_SIDE] / stiffness

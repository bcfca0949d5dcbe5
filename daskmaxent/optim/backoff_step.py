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
# The rows of `backoff_sums`. The context's step takes the place of its right-hand side.
_RIGHT_SIDE, _SLOPE, _PRECISION = range(3)
_STEP = _RIGHT_SIDE


@jit_helper
def add_backoff_steps(problem: LocalProblem, size: ProblemSize) -> None:
    """Add each context's step, for the g in `right_side`, to its free weights' `direction`."""
    backs_off = problem.z  # This buffer is free between evaluations.
    _sum_by_context(problem, size, backs_off)
    _find_steps(problem, size, backs_off)
    steps = problem.backoff_sums[_STEP]
    for level in range(len(problem.levels) - 1):
        l1 = problem.l1[level]
        for index in range(np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])):
            free = is_free(problem.weights[index], problem.slope[index], l1)
            step = steps[np.uint32(problem.context[index])]
            problem.direction[index] += step * (free & ~problem.is_pinned[index])


@jit_helper
def _sum_by_context(problem: LocalProblem, size: ProblemSize, backs_off: Floats) -> None:
    """Fill in `backoff_sums`, and U in `backs_off`."""
    sums = problem.backoff_sums
    right_sides, slopes, precisions = sums[_RIGHT_SIDE], sums[_SLOPE], sums[_PRECISION]
    for context in range(np.uint64(size.contexts)):
        backs_off[context] = problem.tokens[context]
        right_sides[context] = slopes[context] = precisions[context] = 0
    for level in range(len(problem.levels) - 1):
        l1 = problem.l1[level]
        precision = np.float32(max(problem.precision[level], MIN_PRECISION))
        for index in range(np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])):
            free = np.float32(is_free(problem.weights[index], problem.slope[index], l1))
            own = np.uint32(problem.context[index])
            backs_off[own] -= free * problem.expected[index]
            right_sides[own] += free * problem.right_side[index]
            slopes[own] += problem.slope[index]  # It is 0 unless the weight is free.
            precisions[own] += free * precision


@jit_helper
def _find_steps(problem: LocalProblem, size: ProblemSize, backs_off: Floats) -> None:
    """The divisions and roots have loops of their own, which can be vectorised."""
    sums, relatives = problem.backoff_sums, problem.relatives
    steps, slopes, precisions = sums[_STEP], sums[_SLOPE], sums[_PRECISION]
    reach, parent = problem.reach, problem.context_parent
    contexts = np.uint64(size.contexts)
    secants, backoff_z = slopes, backs_off  # Each takes the place of what it is made from.
    for context in range(contexts):
        is_active = (precisions[context] > 0) & (reach[context] > 0)
        tokens = max(backs_off[context], _MIN_BACKOFF_SHARE * problem.tokens[context], _TINY)
        ratio = np.float32(1) + slopes[context] / np.float32(tokens)
        secants[context] = secant_factor(max(ratio, np.float32(_MIN_RATIO)))
        backoff_z[context] = tokens / reach[context] if is_active else 0.0
        relatives[context] = reach[context] if is_active else 0.0
    # Up, `relatives` becomes Σ R of c and of its descendants.
    for signed in range(size.contexts - 1, 0, -1):
        child = np.uint64(signed)
        relatives[np.uint32(parent[child])] += relatives[child]
    # Down, it becomes D, and `backoff_z` becomes Σ V of c and of its ancestors.
    relatives[0] *= backoff_z[0]
    for context in range(np.uint64(1), contexts):
        ancestors_z = backoff_z[np.uint32(parent[context])]
        relatives[context] = backoff_z[context] * relatives[context] + reach[context] * ancestors_z
        backoff_z[context] += ancestors_z
    for context in range(contexts):
        stiffness = np.float32(relatives[context]) * secants[context] + precisions[context]
        steps[context] *= np.float32(_SHARE) / (stiffness + np.float32(_TINY))

"""About Newton's step for a local problem, in time proportional to its size.

Bounding log Z by its tangent, as IIS does, gives a Hessian that has the shape of the features'
forest. Two passes solve it for a right-hand side g. With the mass X(f) and the precision
κ = 1 / sigma2:

    up:    curvature    h(f) = X(f) + Σ q·κ of the children      sensitivity  q = h / (h + κ)
           absorbed     a(f) = Σ (a + q·r) of the children       residual     r = g - a
    down:  step         δ(f) = (r - h·u(parent)) / (h + κ)       u(f) = u(parent) + δ(f)

A weight that l1 holds at zero has q = 0, and passes all of h up. A weight that the step would carry
across zero is *pinned*: its step ends at zero, and the others' steps are found again to suit that.

Where a few outcomes take nearly all the probability the bound is far too stiff, and
`backoff_step.py` adds what it misses. All of this, like single precision, only shapes the
direction. So it changes the speed and not the optimum.
"""

import numpy as np

from daskmaxent.optim.backoff_step import add_backoff_steps
from daskmaxent.optim.local_problem import LocalProblem, ProblemSize
from daskmaxent.optim.penalties import MIN_PRECISION, is_free, secant_factor
from daskmaxent.util.jit import jit_helper

_DAMPING = 0.15
"""κ is raised by this share of h, up to `_MAX_DAMPED_CURVATURE`. That shortens the steps in which a
parent and its child cancel, since l1 may stop one of them at zero."""
_MAX_DAMPED_CURVATURE = 10.0
_MIN_PINNED_SHARE = 0.02
"""If fewer weights are pinned, finding the steps again is not worth its time."""
_TO_ZERO = -1.0001
"""A pinned weight's step is this multiple of it, so that rounding cannot leave it short of zero."""


@jit_helper
def newton_step(problem: LocalProblem, size: ProblemSize) -> None:
    """Turn `direction` from g into the step."""
    for index in range(np.uint64(size.features)):
        problem.right_side[index] = problem.direction[index]
        problem.is_pinned[index] = False
    for _ in range(2):  # Pinning a second time gains nothing.
        eliminate(problem, size, _DAMPING)
        if _substitute(problem, size) <= _MIN_PINNED_SHARE * size.features:
            break
    add_backoff_steps(problem, size)


@jit_helper
def eliminate(problem: LocalProblem, size: ProblemSize, damping: float) -> None:
    """Make the up pass from the g in `right_side`, which puts r / (h + κ) into `direction`.

    It leaves in `curvature` and `absorbed` what each feature adds to its parent's h and a. With no
    `damping` it uses the bound's Hessian unchanged.
    """
    curvature, absorbed = problem.curvature, problem.absorbed
    zero, one = np.float32(0), np.float32(1)
    damping_share = np.float32(damping)
    # To keep the full step acceptable, X is raised where an expectation must grow by a large ratio.
    for index in range(np.uint64(size.features)):
        shortfall = max(-problem.slope[index], zero) if damping else zero
        ratio = one + shortfall / max(np.float32(problem.expected[index]), np.float32(1e-20))
        curvature[index] = max(np.float32(problem.mass[index]), zero) * secant_factor(ratio)
        absorbed[index] = zero
    for level in range(len(problem.levels) - 2, -1, -1):
        begin, end = np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])
        l1 = problem.l1[level]
        undamped = np.float32(max(problem.precision[level], MIN_PRECISION))
        # q = h / (h + κ), and the parent is to get q·κ and a + q·r
        for index in range(begin, end):
            h, a = curvature[index], absorbed[index]
            weight, is_pinned = problem.weights[index], problem.is_pinned[index]
            free = is_free(weight, problem.slope[index], l1) & ~is_pinned
            precision = undamped + damping_share * min(h, np.float32(_MAX_DAMPED_CURVATURE))
            inverse = one / (h + precision) if free else zero
            step = (problem.right_side[index] - a) * inverse
            step = np.float32(_TO_ZERO * weight) if is_pinned else step
            problem.direction[index] = step
            curvature[index] = h * (precision * inverse if free else one)
            absorbed[index] = a + h * step
            problem.sensitivity[index] = h * inverse
        for index in range(max(begin, np.uint64(size.roots)), end):
            parent = np.uint32(problem.parent[index])
            curvature[parent] += curvature[index]
            absorbed[parent] += absorbed[index]


@jit_helper
def _substitute(problem: LocalProblem, size: ProblemSize) -> int:
    """Make the down pass, which finishes the step. Return how many weights it pinned."""
    direction = problem.direction
    cumulative = problem.curvature  # This buffer is free after the up pass.
    above = problem.absorbed  # And so is this one.
    pinned = 0
    for level in range(len(problem.levels) - 1):
        begin, end = np.uint64(problem.levels[level]), np.uint64(problem.levels[level + 1])
        has_l1 = problem.l1[level] > 0
        for index in range(begin, end):
            is_root = index < size.roots
            above[index] = 0 if is_root else cumulative[np.uint32(problem.parent[index])]
        # δ(f) = r / (h + κ) - q · u(parent)        u(f) = u(parent) + δ(f)
        for index in range(begin, end):
            weight = np.float32(problem.weights[index])
            step = direction[index] - problem.sensitivity[index] * above[index]
            side = weight if weight else -problem.slope[index]
            crosses = has_l1 & ((weight + step) * side < 0)
            direction[index] = step = np.float32(_TO_ZERO) * weight if crosses else step
            cumulative[index] = above[index] + step
            problem.is_pinned[index] |= crosses
            pinned += crosses
    return pinned

"""The arithmetic of the tree solver (see docs/method.md), on one block of weights."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import FloatRows, Floats, Ints, Longs, SingleRows, Singles
from daskmaxent.compiled import Use, helper, kernel
from daskmaxent.solvers.penalties import Segments
from daskmaxent.solvers.solver import LARGEST_WEIGHT, LONGEST_STEP

_LEAST_PRECISION = 1e-3
"""Keeps the tree's Hessian invertible when there is no Gaussian penalty."""
_DAMPING = 0.03
"""Shortens steps in which a parent and its child cancel: l1 may stop one of them at zero."""
CHUNK = 2048


class Point(NamedTuple):
    segments: Segments
    weights: Floats
    gradient: Floats
    """Of the objective without its l1 term."""


class Memory(NamedTuple):
    steps: SingleRows
    changes: SingleRows
    slots: Longs
    """The rows in use, oldest first."""


class Sweep(NamedTuple):
    """The up sweep's result: a weight's step is `base - slope * (its ancestors' steps)`."""

    parent: Ints
    first: int
    base: Floats
    slope: Floats


@helper
def _steepest(weight: float, gradient: float, l1: float) -> float:
    """OWL-QN's pseudo-gradient: the smallest subgradient."""
    at_zero = gradient - min(max(gradient, -l1), l1)
    return at_zero if weight == 0 else gradient + (l1 if weight > 0 else -l1)


@kernel(Use.TRAINING, reorder_sums=True)
def settle(point: Point, expected: Floats, mass: Floats, curvature: Singles) -> float:
    """Add the Gaussian term to a gradient that comes in as expected - observed, and find each
    feature's curvature. Returns the penalty less the score of the data."""
    total, segments = 0.0, point.segments
    weights, gradients = point.weights, point.gradient
    for segment in range(len(segments.l1)):
        l1, precision = segments.l1[segment], segments.precision[segment]
        begin, end = np.uint64(segments.bounds[segment]), np.uint64(segments.bounds[segment + 1])
        for index in range(begin, end):
            weight, observed = weights[index], expected[index] - gradients[index]
            total += l1 * abs(weight) + weight * (0.5 * precision * weight - observed)
            gradient = gradients[index] + precision * weight
            gradients[index] = gradient
            # Newton's step overshoots where a count must grow by a large ratio r. Scaling the
            # curvature by (r - 1) / ln r mends that; square roots give it without a logarithm.
            lacking = -min(_steepest(weight, gradient, l1), 0.0)
            root = np.sqrt(np.float32(1 + lacking / max(expected[index], 1e-20)))
            mean = (1 + root) * (1 + root + 4 * np.sqrt(root)) * (1 / 12)
            curvature[index] = max(mass[index], 0.0) * mean
    return total


@kernel(Use.TRAINING)
def pseudo_gradient(point: Point, steepest: Floats) -> None:
    segments, weights, gradient = point
    for segment in range(len(segments.l1)):
        l1 = segments.l1[segment]
        begin, end = np.uint64(segments.bounds[segment]), np.uint64(segments.bounds[segment + 1])
        for index in range(begin, end):
            steepest[index] = _steepest(weights[index], gradient[index], l1)


@kernel(Use.TRAINING)
def sweep_up(
    point: Point, curvature: Singles, right: Floats, stiffness: Floats, pull: Floats, out: Sweep
) -> None:
    """Eliminate children before parents. `stiffness` and `pull` are by tree node, and collect what
    the children pass up. A weight that l1 holds at zero has infinite precision."""
    segments, weights, gradient = point
    for segment in range(len(segments.l1) - 1, -1, -1):
        l1 = segments.l1[segment]
        least = max(segments.precision[segment], _LEAST_PRECISION)
        for signed in range(segments.bounds[segment + 1] - 1, segments.bounds[segment] - 1, -1):
            index, node = np.uint64(signed), np.uint64(signed + out.first)
            hessian, pulled = curvature[index] + stiffness[node], pull[node]
            precision = least + _DAMPING * hessian
            free = (weights[index] != 0) | (abs(gradient[index]) > l1) | (l1 == 0)
            inverse = free / (hessian + precision)
            base, slope = (right[index] - pulled) * inverse, hessian * inverse
            out.base[index], out.slope[index] = base, slope
            if out.parent[index] >= 0:
                parent = np.uint32(out.parent[index])
                stiffness[parent] += hessian * (precision * inverse + (1 - free))
                pull[parent] += pulled + hessian * base


@kernel(Use.TRAINING)
def sweep_down(sweep: Sweep, cumulative: Floats) -> None:
    """Turn `base` into the steps. `cumulative` sums them along each tree node's ancestors."""
    for index in range(len(sweep.base)):
        above = cumulative[np.uint32(sweep.parent[index])] if sweep.parent[index] >= 0 else 0.0
        sweep.base[index] -= sweep.slope[index] * above
        cumulative[np.uint64(sweep.first + index)] = above + sweep.base[index]


@kernel(Use.TRAINING)
def move(point: Point, direction: Floats, length: float, moved: Floats) -> None:
    """Step against `direction`. Under l1 no weight crosses zero, or leaves it uphill."""
    segments, weights, gradient = point
    for segment in range(len(segments.l1)):
        l1 = segments.l1[segment]
        begin, end = np.uint64(segments.bounds[segment]), np.uint64(segments.bounds[segment + 1])
        for index in range(begin, end):
            weight = weights[index]
            step = length * min(max(direction[index], -LONGEST_STEP), LONGEST_STEP)
            new = min(max(weight - step, -LARGEST_WEIGHT), LARGEST_WEIGHT)
            side = weight if weight != 0 else -_steepest(0.0, gradient[index], l1)
            moved[index] = new if (l1 == 0) | (new * side > 0) else 0.0


@helper
def _add_products(rows: SingleRows, slots: Longs, start: int, part: Floats, out: Floats) -> None:
    for place in range(len(slots)):
        row, total = rows[slots[place]][start : start + len(part)], 0.0
        for index in range(len(part)):
            total += row[index] * part[index]
        out[place] += total


@kernel(Use.TRAINING, reorder_sums=True)
def dot_rows(rows: SingleRows, slots: Longs, vector: Floats, products: Floats) -> None:
    """Add each chosen row's product with the vector, a cache-sized chunk at a time."""
    for start in range(0, len(vector), CHUNK):
        _add_products(rows, slots, start, vector[start : start + CHUNK], products)


@kernel(Use.TRAINING, reorder_sums=True)
def remember(
    point: Point, former: Point, moved: bool, memory: Memory, chunks: FloatRows, out: FloatRows
) -> None:
    """Add the steps' products with the pseudo-gradient to `out[0]`. After a move, first put it in
    the last slot, and add the products with its change of the gradient to `out[1]`."""
    segments, steps, slots = point.segments, memory.steps, memory.slots
    for segment in range(len(segments.l1)):
        l1, last = segments.l1[segment], segments.bounds[segment + 1]
        for start in range(segments.bounds[segment], last, CHUNK):
            end = min(start + CHUNK, last)
            weights, gradient = point.weights[start:end], point.gradient[start:end]
            steepest, wide_change = chunks[0][: end - start], chunks[1][: end - start]
            if moved:
                old_weights, old_gradient = former.weights[start:end], former.gradient[start:end]
                step, change = steps[slots[-1]][start:end], memory.changes[slots[-1]][start:end]
                for index in range(end - start):
                    step[index] = weights[index] - old_weights[index]
                for index in range(end - start):
                    change[index] = gradient[index] - old_gradient[index]
                    wide_change[index] = change[index]
                _add_products(steps, slots, start, wide_change, out[1])
            for index in range(end - start):
                steepest[index] = _steepest(weights[index], gradient[index], l1)
            _add_products(steps, slots, start, steepest, out[0])


@kernel(Use.TRAINING)
def add_rows(rows: SingleRows, slots: Longs, multiples: Floats, vector: Floats) -> None:
    for start in range(0, len(vector), CHUNK):
        part = vector[start : start + CHUNK]
        for place in range(len(slots)):
            row, multiple = rows[slots[place]][start : start + CHUNK], multiples[place]
            for index in range(len(part)):
                part[index] += multiple * row[index]

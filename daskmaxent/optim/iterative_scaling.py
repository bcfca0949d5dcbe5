"""Generalised and improved iterative scaling (the paper's section 3), with penalties.

Each weight w moves by the step d that solves its own equation

    sum over M of a[M] * exp(M * d) + (w + d) / sigma2 + l1 * sign(w + d) = observed count

which is the paper's equation 3 when there is no penalty. IIS takes the coefficients a from the
expansion. GIS puts the whole expectation at the largest M, as a slack feature would.
"""

import numpy as np

from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.penalties import LARGEST_WEIGHT, LONGEST_STEP, Penalties, Segments
from daskmaxent.optim.solver import NgramShard, NgramSolver, SweepRequest, WeightLayout
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import FloatRows, Floats
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_NEWTON_TOLERANCE = 1e-4
"""Halley's method triples the digits, so a correction this small leaves an error near 1e-12."""


@jit_helper
def _moments(
    coefficients: FloatRows, row: int, unit: float, step: float
) -> tuple[float, float, float]:
    """The polynomial and its first two derivatives with respect to the step."""
    base = np.exp(unit * step) if step else 1.0
    power = 1.0
    value = slope = bend = 0.0
    for column in range(coefficients.shape[1]):
        power *= base
        degree = unit * (column + 1)
        if coefficients[row, column] > 0:  # What should be zero can round to less.
            term = coefficients[row, column] * power
            value += term
            slope += term * degree
            bend += term * degree * degree
    return value, slope, bend


@jit_helper
def _root(
    coefficients: FloatRows,
    row: int,
    unit: float,
    precision: float,
    target: float,
    low: float,
    high: float,
) -> float:
    """The step in [low, high] that brings polynomial + precision * step nearest to the target."""
    step = min(max(0.0, low), high)
    tried_low, tried_high = step == low, step == high
    for _ in range(100):
        value, slope, bend = _moments(coefficients, row, unit, step)
        error = value + precision * step - target
        if error > 0:
            high, tried_high = step, True
        elif error < 0:
            low, tried_low = step, True
        if error == 0 or high - low < 1e-14:
            break
        if value > 0 and target > precision * step and not 0.2 * value > error > -0.2 * value:
            # Far from the root, the equation is nearly linear in the logarithm.
            wanted = target - precision * step
            change = np.log(wanted / value) / (slope / value + precision / wanted)
        else:
            slope += precision
            change = -error * slope / max(slope * slope - 0.5 * error * bend, 0.5 * slope * slope)
            if abs(change) * unit < _NEWTON_TOLERANCE:
                return min(max(step + change, low), high)
        step += change
        if not low < step < high:
            step = 0.5 * (low + high)
            if error > 0 and not tried_low:
                step = low
            elif error < 0 and not tried_high:
                step = high
    return step


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def solve_equations(
    segments: Segments,
    coefficients: FloatRows,
    unit: float,
    observed: Floats,
    weights: Floats,
    solved: Floats,
) -> None:
    """Column k of the coefficients has degree `unit` * (k + 1)."""
    for segment in range(len(segments.l1)):
        l1, precision = segments.l1[segment], segments.precision[segment]
        for row in range(segments.bounds[segment], segments.bounds[segment + 1]):
            weight = weights[row]
            target = observed[row] - precision * weight
            side = 1.0 if weight >= 0 else -1.0
            step = 0.0
            for _ in range(2):  # The weight's own side of zero and, if it stops there, the other.
                low = max(-LONGEST_STEP, -LARGEST_WEIGHT - weight)
                high = min(LONGEST_STEP, LARGEST_WEIGHT - weight)
                if l1 > 0 and side > 0:
                    low = max(low, -weight)
                elif l1 > 0:
                    high = min(high, -weight)
                step = _root(coefficients, row, unit, precision, target - side * l1, low, high)
                if l1 == 0 or step != -weight:
                    break
                side = -side
            solved[row] = weight + step


def _solved(
    layout: WeightLayout, penalties: Penalties, coefficients: FloatRows, unit: int, weights: Floats
) -> Columns:
    """The weights, and those to go to next."""
    segments, solved = Segments.of(layout.groups, penalties), np.empty(len(weights))
    gathered, observed = layout.gather(coefficients), layout.gather(layout.counts)
    solve_equations(segments, gathered, unit, observed, weights, solved)
    return {"weight": weights, "next": solved}


def _visit(shard: NgramShard, state: Columns, orders: SweepRequest) -> tuple[Columns, PartialSums]:
    expansion, layout, unit = shard.expansion, shard.layout, orders.details
    weights = state["next" if orders.length else "weight"]
    point = orders.shared, layout.feature_weights(weights)
    if unit == 1:  # IIS; or GIS where one feature fires at a time, which is then the same.
        log_partition, reach, shared, own = expansion.polynomials(*point)
    else:
        log_partition, reach, shared, own, _ = expansion.expectations(*point)
        shared, own = shared[:, None], own[:, None]
    sums = expansion.partial_sums(
        [log_partition + layout.terms(orders.penalties, weights)], [reach], shared
    )
    return _solved(layout, orders.penalties, own, unit, weights), sums


class IISSolver(NgramSolver):
    visit = _visit

    @property
    def _unit(self) -> int:
        return 1

    def _trial(self, length: float) -> tuple[Floats, int]:
        return self.tables["shared"]["next" if length else "weight"], self._unit

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        coefficients = self.shared_ngrams.expectations(self.layout.feature_weights(weights), sums)
        solved = _solved(self.layout, self._penalties, coefficients, self._unit, weights)
        self.tables = {"shared": solved}


class GISSolver(IISSolver):
    @property
    def _unit(self) -> int:
        return self.shared.most_firing

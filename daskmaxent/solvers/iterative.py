"""Generalised and improved iterative scaling (the paper's section 3), with penalties.

Each weight w moves by the step d that solves its own equation

    sum over M of a[M] * exp(M * d) + (w + d) / sigma2 + l1 * sign(w + d) = observed count

which is the paper's equation 3 when there is no penalty. IIS takes the coefficients a from the
expansion. GIS puts the whole expectation at the largest M, as a slack feature would.
"""

import numpy as np

from daskmaxent.arrays import FloatRows, Floats
from daskmaxent.compiled import Scratch, Use, helper, kernel
from daskmaxent.runtime.base import Sums
from daskmaxent.solvers.penalties import Segments
from daskmaxent.solvers.solver import LARGEST_WEIGHT, LONGEST_STEP, Block, Layout, Shard, Solver

_OBSERVED = Scratch()
_NEWTON_TOLERANCE = 1e-4
"""Halley's method triples the digits, so a correction this small leaves an error near 1e-12."""


@helper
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


@helper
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


@kernel(Use.TRAINING)
def solve_equations(
    segments: Segments,
    coefficients: FloatRows,
    unit: float,
    observed: Floats,
    weights: Floats,
    solved: Floats,
) -> float:
    """Column k of the coefficients has degree `unit` * (k + 1). Returns the penalty less the
    score of the data, both at `weights`."""
    total = 0.0
    for segment in range(len(segments.l1)):
        l1, precision = segments.l1[segment], segments.precision[segment]
        for row in range(segments.bounds[segment], segments.bounds[segment + 1]):
            weight = weights[row]
            total += l1 * abs(weight) + weight * (0.5 * precision * weight - observed[row])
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
    return total


class ScalingBlock(Block):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._solved = np.zeros(len(self.weights))

    def advance(self) -> None:
        self._former_weights, self._solved = self._solved, self._former_weights
        self.swap()

    def solve(self, coefficients: FloatRows, unit: int) -> float:
        """Find the next weights; return this block's terms of the objective at the current ones."""
        observed = _OBSERVED.take(len(self.weights))
        np.copyto(observed, self.observed)
        terms = solve_equations(
            self.segments, self.gather(coefficients), unit, observed, self.weights, self._solved
        )
        return terms - self._centre_score


def _pass(shard: Shard[ScalingBlock], shared_weights: Floats, unit: int, advance: bool) -> Sums:
    if advance:
        shard.block.advance()
    weights = shared_weights, shard.block.feature_weights()
    if unit == 1:  # IIS; or GIS where one feature fires at a time, which is then the same.
        log_partition, shared, own = shard.expansion.polynomials(*weights)
    else:
        sums = shard.expansion.expectations(*weights)
        log_partition, shared, own = sums.log_partition, sums.shared[:, None], sums.own[:, None]
    return log_partition + shard.block.solve(own, unit), shared


class ImprovedScaling(Solver[ScalingBlock]):
    block_type, is_generalised = ScalingBlock, False

    def _step(self) -> bool:
        self.shared.advance()
        return self._keep_if_lower(self._evaluate(advance=True))

    def _evaluate(self, advance: bool = False) -> float:
        unit = self.most_firing if self.is_generalised else 1
        terms, coefficients = self.pool.sum(_pass, self.shared.feature_weights(), unit, advance)
        return float(terms + self.shared.solve(coefficients, unit))


class GeneralisedScaling(ImprovedScaling):
    is_generalised = True

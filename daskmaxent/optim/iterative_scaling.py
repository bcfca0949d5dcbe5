"""Generalised and improved iterative scaling (the paper's section 3), with penalties.

Each weight w moves by the step d that solves its own equation

    Σ a[M] · exp(M · d) + (w + d) / sigma2 + l1 · sign(w + d) = observed count

which is the paper's equation 3 when there is no penalty. For IIS, a[M] is the part of the feature's
expectation in which M features fire together. GIS puts the whole expectation at one bound on M, as
a slack feature would. A visit solves the equations of its local n-grams, and the coordinator those
of the shared features. Each stores the solutions as `next`, for the next sweep to take.
"""

import numpy as np

from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.penalties import MAX_STEP, MAX_WEIGHT, Penalties, PenaltyTable
from daskmaxent.optim.solver import NgramShard, NgramSolver, SweepRequest, WeightLayout
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import FloatRows, Floats
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_ROOT_TOLERANCE = 1e-4
"""Halley's method triples the digits, so a correction this small leaves an error near 1e-12."""


@jit_helper
def _polynomial(
    coefficients: FloatRows, row: int, unit: float, step: float
) -> tuple[float, float, float]:
    """Return Σ a[M] · exp(M · step), and its first two derivatives with respect to the step."""
    base = np.exp(unit * step) if step else 1.0
    power = 1.0
    value = slope = convexity = 0.0
    for column in range(coefficients.shape[1]):
        power *= base
        degree = unit * (column + 1)
        if coefficients[row, column] > 0:  # What should be zero can round to less.
            term = coefficients[row, column] * power
            value += term
            slope += term * degree
            convexity += term * degree * degree
    return value, slope, convexity


@jit_helper
def _find_root(
    coefficients: FloatRows,
    row: int,
    unit: float,
    precision: float,
    target: float,
    low: float,
    high: float,
) -> float:
    """Return the step in [low, high] that brings polynomial + precision · step nearest `target`."""
    step = min(max(0.0, low), high)
    tried_low, tried_high = step == low, step == high
    for _ in range(100):
        value, slope, convexity = _polynomial(coefficients, row, unit, step)
        error = value + precision * step - target
        if error > 0:
            high, tried_high = step, True
        elif error < 0:
            low, tried_low = step, True
        if error == 0 or high - low < 1e-14:
            break
        if value > 0 and target > precision * step and not 0.2 * value > error > -0.2 * value:
            # Far from the root, the equation is nearly linear in the logarithm.
            needed = target - precision * step
            change = np.log(needed / value) / (slope / value + precision / needed)
        else:
            # This is Halley's method, held to twice Newton's step.
            slope += precision
            divisor = max(slope * slope - 0.5 * error * convexity, 0.5 * slope * slope)
            change = -error * slope / divisor
            if abs(change) * unit < _ROOT_TOLERANCE:
                return min(max(step + change, low), high)
        step += change
        if not low < step < high:  # Try the bound that it passed, or else bisect.
            step = 0.5 * (low + high)
            if error > 0 and not tried_low:
                step = low
            elif error < 0 and not tried_high:
                step = high
    return step


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def solve_equations(
    penalties: PenaltyTable,
    coefficients: FloatRows,
    unit: float,
    observed: Floats,
    weights: Floats,
    solved: Floats,
) -> None:
    """Fill `solved` with each w + d. Column k of the coefficients has M = `unit` · (k + 1)."""
    for group in range(len(penalties.l1)):
        l1, precision = penalties.l1[group], penalties.precision[group]
        for row in range(penalties.bounds[group], penalties.bounds[group + 1]):
            weight = weights[row]
            target = observed[row] - precision * weight
            side = 1.0 if weight >= 0 else -1.0
            step = 0.0
            for _ in range(2):  # Try the weight's side of zero and, if it stops at 0, the other.
                low = max(-MAX_STEP, -MAX_WEIGHT - weight)
                high = min(MAX_STEP, MAX_WEIGHT - weight)
                if l1 > 0 and side > 0:
                    low = max(low, -weight)
                elif l1 > 0:
                    high = min(high, -weight)
                step = _find_root(coefficients, row, unit, precision, target - side * l1, low, high)
                if l1 == 0 or step != -weight:
                    break
                side = -side
            solved[row] = weight + step


def _next_state(
    layout: WeightLayout, penalties: Penalties, coefficients: FloatRows, unit: int, weights: Floats
) -> Columns:
    table = PenaltyTable.of(layout.groups, penalties)
    solved = np.empty(len(weights))
    observed = layout.gather(layout.counts)
    solve_equations(table, layout.gather(coefficients), unit, observed, weights, solved)
    return {"weight": weights, "next": solved}


def _visit(shard: NgramShard, state: Columns, request: SweepRequest) -> tuple[Columns, PartialSums]:
    expansion, layout = shard.expansion, shard.layout
    unit = request.details
    weights = state["next" if request.step_length else "weight"]
    local_weights = layout.feature_weights(weights)
    if unit == 1:  # This is IIS, or GIS where one feature fires at a time, which is the same.
        log_z, reach, shared, local, _ = expansion.polynomials(request.shared, local_weights)
    else:
        log_z, reach, shared, local, _ = expansion.expectations(request.shared, local_weights)
        shared, local = shared[:, None], local[:, None]
    objective = log_z + layout.objective_without_z(request.penalties, weights)
    sums = expansion.partial_sums([objective], [reach], shared)
    return _next_state(layout, request.penalties, local, unit, weights), sums


class IISSolver(NgramSolver):
    visit = _visit

    @property
    def _unit(self) -> int:
        """The M of the coefficients' first column."""
        return 1

    def _propose(self, length: float) -> tuple[Floats, int]:
        return self.tables["shared"]["next" if length else "weight"], self._unit

    def _accept(self, weights: Floats, sums: PartialSums) -> None:
        coefficients = self.shared_ngrams.expectations(self.layout.feature_weights(weights), sums)
        state = _next_state(self.layout, self._penalties, coefficients, self._unit, weights)
        self.tables = {"shared": state}


class GISSolver(IISSolver):
    @property
    def _unit(self) -> int:
        return self.shared.max_firing

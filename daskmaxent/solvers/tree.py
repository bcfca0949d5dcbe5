"""The default solver: L-BFGS whose initial matrix is an exact solve on the tree of n-grams.

An iteration is three rounds: the up sweep, the down sweep, and a pass at the new weights. The
two-loop recursion needs only dot products, which travel with the rounds' results. The remembered
steps and gradient changes are single precision: they shape the direction, not the optimum.
"""

from typing import Any, NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, Longs
from daskmaxent.expansion.cluster import BY_FEATURE
from daskmaxent.runtime.base import Pool, Sums
from daskmaxent.solvers import tree_kernels as kernels
from daskmaxent.solvers.penalties import Penalties
from daskmaxent.solvers.solver import Block, Layout, Shard, Solver

_STIFFNESS, _RIGHT, _PULL = BY_FEATURE
_MEMORY = 5
_FORGOTTEN_STEPS = 2
"""The first steps are too long to say anything about the curvature where they end."""
_WARM_UP_STEPS = 12
_LENGTHS_WITH_MEMORY = (1.0, 0.5, 0.2)
_LENGTHS_WITHOUT = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4)


class _Trial(NamedTuple):
    """A step to take before a pass."""

    length: float
    slots: Longs
    multiples: Floats
    """Of the remembered steps in `slots`, still to be added to the direction."""


class TreeBlock(Block):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        size = len(self.weights)
        self._gradient, self._former_gradient = np.zeros(size), np.zeros(size)
        self._direction = np.zeros(size)
        self._curvature = np.zeros(size, np.float32)
        self._steps = np.zeros((_MEMORY, size), np.float32)
        self._changes = np.zeros((_MEMORY, size), np.float32)

    @property
    def _point(self) -> kernels.Point:
        return kernels.Point(self.segments, self.weights, self._gradient)

    @property
    def _sweep(self) -> kernels.Sweep:
        # Between two passes nothing needs the former weights, so their array holds the slopes.
        layout = self.layout
        return kernels.Sweep(layout.parent, layout.first, self._direction, self._former_weights)

    def swap(self) -> None:
        super().swap()
        self._gradient, self._former_gradient = self._former_gradient, self._gradient

    def stored(self) -> dict[str, Any]:
        steps = {f"step_{slot}": row for slot, row in enumerate(self._steps)}
        changes = {f"change_{slot}": row for slot, row in enumerate(self._changes)}
        return super().stored() | steps | changes

    def move(self, trial: _Trial) -> None:
        kernels.add_rows(self._steps, trial.slots, trial.multiples, self._direction)
        kernels.move(self._point, self._direction, trial.length, self._former_weights)
        self.swap()

    def settle(self, expected: Floats, mass: Floats, slots: Longs, moved: bool) -> Sums:
        """Take in a pass. Returns the block's terms of the objective, and the products of the steps
        in `slots` with the pseudo-gradient and with the newest change of the gradient."""
        np.subtract(expected, self.observed, out=self._gradient)
        terms = kernels.settle(self._point, expected, mass, self._curvature) - self._centre_score
        former = kernels.Point(self.segments, self._former_weights, self._former_gradient)
        memory = kernels.Memory(self._steps, self._changes, slots)
        products = np.zeros((2, len(slots)))
        kernels.remember(self._point, former, moved, memory, np.empty((2, kernels.CHUNK)), products)
        return terms, products

    def sweep_up(self, slots: Longs, multiples: Floats, from_below: Sums = ()) -> Sums:
        """Returns what the block passes up to the shared n-grams."""
        first, size = self.layout.first, len(self.weights)
        right = _RIGHT.take(size)
        kernels.pseudo_gradient(self._point, right)
        kernels.add_rows(self._changes, slots, multiples, right)
        passed = _STIFFNESS.zeros(first + size), _PULL.zeros(first + size)
        for mine, theirs in zip(passed, from_below, strict=False):
            mine[: len(theirs)] = theirs
        kernels.sweep_up(self._point, self._curvature, right, *passed, self._sweep)
        return tuple(each[:first].copy() for each in passed)

    def sweep_down(self, slots: Longs, from_above: Floats) -> tuple[Floats, Floats]:
        """Returns the direction's products with the remembered changes, and cumulative steps."""
        cumulative = _STIFFNESS.take(self.layout.first + len(self.weights))
        cumulative[: len(from_above)] = from_above
        kernels.sweep_down(self._sweep, cumulative)
        products = np.zeros(len(slots))
        kernels.dot_rows(self._changes, slots, self._direction, products)
        return products, cumulative


def _pass(
    shard: Shard[TreeBlock],
    shared_weights: Floats,
    slots: Longs,
    trial: _Trial | None,
    warming: bool,
) -> Sums:
    if trial is not None:
        shard.block.move(trial)
    sums = shard.expansion.expectations(shared_weights, shard.block.feature_weights(), warming)
    terms, products = shard.block.settle(sums.own, sums.own_mass, slots, trial is not None)
    return sums.log_partition + terms, products, sums.shared, sums.trunk_mass


def _sweep_up(shard: Shard[TreeBlock], slots: Longs, multiples: Floats) -> Sums:
    return shard.block.sweep_up(slots, multiples)


def _sweep_down(shard: Shard[TreeBlock], slots: Longs, from_above: Floats) -> Sums:
    return shard.block.sweep_down(slots, from_above)[:1]


class TreeSolver(Solver[TreeBlock]):
    block_type = TreeBlock

    def __init__(self, pool: Pool, shared: TreeBlock, most_firing: int) -> None:
        super().__init__(pool, shared, most_firing)
        # `slots` runs from the oldest pair to the newest; gram[i][j] is step i times change j.
        self.memory = {"steps": 0, "slots": [], "gram": np.zeros((_MEMORY, _MEMORY)).tolist()}
        self._step_slopes = np.zeros(_MEMORY)
        self._warming = False

    def warm_up(self, penalties: Penalties) -> None:
        """Fit the other features first: without per-token terms, a pass costs a twentieth."""
        self._warming = True
        self.start(penalties)
        for _ in range(_WARM_UP_STEPS):
            self.iterate()
        self._warming = False

    def _step(self) -> bool:
        if self.memory["slots"]:
            if self._search(_LENGTHS_WITH_MEMORY):
                return True
            self.memory["slots"] = []
            self._evaluate()  # The rejected passes overwrote the curvature.
        return self._search(_LENGTHS_WITHOUT)

    def _evaluate(self) -> float:
        return self._pass(np.array(self.memory["slots"], np.int64), None)[0]

    def _search(self, lengths: tuple[float, ...]) -> bool:
        slots = np.array(self.memory["slots"], np.int64)
        multiples = self._find_direction(slots)
        kept = self.memory["slots"][-(_MEMORY - 1) :]
        slot = min(set(range(_MEMORY)) - set(kept))
        with_new = np.array([*kept, slot], np.int64)
        for length in lengths:
            objective, products = self._pass(with_new, _Trial(length, slots, multiples))
            if self._keep_if_lower(objective):
                self.memory["steps"] += 1
                for older, product in zip(with_new, products.tolist(), strict=True):
                    self.memory["gram"][older][slot] = product
                useful = self.memory["steps"] > _FORGOTTEN_STEPS and products[-1] > 0
                self.memory["slots"] = [*kept, slot] if useful else kept
                return True
            slots, multiples = slots[:0], multiples[:0]
        return False

    def _find_direction(self, slots: Longs) -> Floats:
        """The two-loop recursion. Returns the multiples of the steps that end the direction."""
        gram = np.array(self.memory["gram"])[np.ix_(slots, slots)]
        first_loop = np.zeros(len(slots))
        for i in reversed(range(len(slots))):
            first_loop[i] = (self._step_slopes[slots[i]] - gram[i] @ first_loop) / gram[i, i]
        from_below = self.pool.sum(_sweep_up, slots, -first_loop)
        self.shared.sweep_up(slots, -first_loop, from_below)
        products, cumulative = self.shared.sweep_down(slots, np.empty(0))
        products += self.pool.sum(_sweep_down, slots, cumulative[: len(from_below[0])])[0]
        multiples = np.zeros(len(slots))
        for i in range(len(slots)):
            multiples[i] = first_loop[i] - (products[i] + gram[:, i] @ multiples) / gram[i, i]
        return multiples

    def _pass(self, slots: Longs, trial: _Trial | None) -> tuple[float, Floats]:
        if trial is not None:
            self.shared.move(trial)
        weights = self.shared.feature_weights()
        terms, products, expected, trunk_mass = self.pool.sum(
            _pass, weights, slots, trial, self._warming
        )
        expected = self.shared.gather(expected)
        # Features that do not nest are trees of one node.
        mass = np.concatenate([trunk_mass, expected[len(trunk_mass) :]])
        mass *= self.shared.layout.overlap
        shared_terms, shared_products = self.shared.settle(expected, mass, slots, trial is not None)
        self._step_slopes[slots], change_products = products + shared_products
        return float(terms + shared_terms), change_products

"""The local weights that can stand in for the shared ones, in a model with classes.

`factorization.py` defines chains and their columns, such as `c2`, the class of the word before the
last. The shared weight of a class after `c2` has the same effect as the local weights of that class
after each pair `c2 c1`. When it moves they nearly undo its step, and only the penalties tell them
apart. A local weight undoes about the share q = count / (count + 1 / sigma2), its *sensitivity*. So
a shard's task in a sweep does three things:

- before solving, it moves the local weight by -q times the shared weight's step;
- it takes q times the local weight's slope from the shared weight's expectation, since the local
  weight will make up that part;
- it takes q times the local weight's expectation from the shared weight's curvature.

In a part of a split subproblem, a local weight also stands in for a parent that is in a head. There
the task does the first and the last of these.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.optim.penalties import MIN_PRECISION, Penalties, Penalty, take_step
from daskmaxent.util.array_types import Float32s, Floats, Ints, Longs


class StandIns(NamedTuple):
    """Local features of one level."""

    features: Longs | Ints
    others: Longs | Ints
    """The feature that each stands in for. A shared one is an index into [row, class], flat."""
    sensitivity: Floats
    penalty: Penalty

    @classmethod
    def among(
        cls, features: Ints, others: Ints, observed: Floats, weights: Floats, penalty: Penalty
    ) -> "StandIns":
        counts = observed.take(features)
        can_move = (weights.take(features) != 0) | (penalty.l1 == 0)
        sensitivity = can_move * counts / (counts + max(1 / penalty.sigma2, MIN_PRECISION))
        return cls(features, others, sensitivity, penalty)

    def follow(self, others_step: Floats, weights: Floats) -> None:
        """Move the subproblem's weights against the others' step."""
        step = -self.sensitivity * others_step.take(self.others)
        weights[self.features] = take_step(weights.take(self.features), step, 0.0, self.penalty.l1)

    def subtract(self, local_values: Floats | Float32s, others_values: Floats) -> None:
        """Take q times each local feature's value from that of the feature it stands in for."""
        taken = self.sensitivity * local_values.take(self.features)
        np.subtract.at(others_values, self.others, taken)


def _level_groups(factorization: ClassFactorization, number: int) -> list[str]:
    return [group for chain in factorization.chains_of(number) for group in chain.group_names]


def shared_stand_ins(
    factorization: ClassFactorization, subproblem: Subproblem, weights: Floats, penalties: Penalties
) -> Iterator[StandIns]:
    """Yield them for each shared chain whose column a local chain has too."""
    if not len(subproblem.shared_rows):
        return
    columns = factorization.level_columns(subproblem.number)
    groups = _level_groups(factorization, subproblem.number)
    features = subproblem.features
    contexts = features.contexts
    for chain, first_row in factorization.shared_chains.items():
        [column] = chain.columns
        if column not in columns:
            continue
        level = columns.index(column)
        span = contexts.level(level)
        values = contexts.value[span].repeat(np.diff(contexts.starts[span.start : span.stop + 1]))
        has_shared = np.flatnonzero(values < chain.shared)
        local = features.levels[level] + has_shared
        rows = first_row + values.take(has_shared).astype(np.int64)
        shared = rows * factorization.classes + features.outcome.take(local)
        yield StandIns.among(local, shared, features.observed, weights, penalties[groups[level]])


def spanning_stand_ins(
    factorization: ClassFactorization, subproblem: Subproblem, weights: Floats, penalties: Penalties
) -> Iterator[StandIns]:
    """Yield them for each level of a part."""
    if subproblem.spanning is None:
        return
    _, children, parents = subproblem.spanning
    features = subproblem.features
    by_level = pairwise(children.searchsorted(features.levels))
    groups = _level_groups(factorization, subproblem.number)
    for (first, end), group in zip(by_level, groups, strict=True):
        local, others = children[first:end], parents[first:end]
        yield StandIns.among(local, others, features.observed, weights, penalties[group])

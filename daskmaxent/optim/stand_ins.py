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
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import CLASS, ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.optim.penalties import MIN_PRECISION, Penalties, Penalty, take_step
from daskmaxent.util.array_types import Float32s, Floats, Longs


class StandIns(NamedTuple):
    """The features of one level, whose contexts end in a shared chain's column."""

    features: slice
    shared: Longs
    """Each one's shared feature, as an index into the flattened [row, class]."""
    sensitivity: Floats
    penalty: Penalty

    def follow(self, shared_step: Floats, weights: Floats) -> None:
        """Move the subproblem's weights against the shared step."""
        step = -self.sensitivity * shared_step.take(self.shared)
        weights[self.features] = take_step(weights[self.features], step, 0.0, self.penalty.l1)

    def subtract(self, local_values: Floats | Float32s, shared_values: Floats) -> None:
        """Take q times each local feature's value from its shared feature's."""
        np.subtract.at(shared_values, self.shared, self.sensitivity * local_values[self.features])


def find_stand_ins(
    factorization: ClassFactorization, subproblem: Subproblem, weights: Floats, penalties: Penalties
) -> Iterator[StandIns]:
    """Yield them for each shared chain whose column a local chain has too."""
    if not len(subproblem.shared_rows):
        return
    chains = factorization.local_chains(CLASS)
    columns = [None, *(column for chain in chains for column in chain.columns)]
    groups = [group for chain in chains for group in chain.group_names]
    contexts = subproblem.contexts
    for chain, first_row in factorization.shared_chains.items():
        [column] = chain.columns
        if column not in columns:
            continue
        level = columns.index(column)
        first, end = contexts.levels[level : level + 2]
        features = slice(contexts.starts[first], contexts.starts[end])
        values = contexts.value[first:end].repeat(np.diff(contexts.starts[first : end + 1]))
        # Only the first `chain.shared` values have shared weights. The others get q = 0.
        rows = first_row + np.minimum(values, chain.shared - 1).astype(np.int64)
        shared = rows * factorization.classes + subproblem.traversal.outcome[features]
        penalty = penalties[groups[level]]
        counts = subproblem.observed[features]
        can_move = (values < chain.shared) & ((weights[features] != 0) | (penalty.l1 == 0))
        sensitivity = can_move * counts / (counts + max(1 / penalty.sigma2, MIN_PRECISION))
        yield StandIns(features, shared, sensitivity, penalty)

"""Where the workers' partial sums are added: the reduce step of a sweep.

The objective and every expectation are sums over the histories, and each history is in one shard.
So a visit returns `PartialSums`, and the runtime joins them with `add_sums`, along one fixed binary
tree. Whichever task ends first, the same shards give the same bits on any number of like machines.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.jit import KernelUse, kernel

_AFTER_LAST_FEATURE = 1 << 32


class PartialSums(NamedTuple):
    """What one shard, or several, add to the objective and to the shared features' sums."""

    totals: Floats
    """Sums that belong to no feature. In a sweep, the first is the shards' objective."""
    reach: FloatRows
    """[quantity, shared context]: Σ count / Z, from which `SharedNgrams` completes the values.
    A model with classes has no shared contexts, and adds up the table of `joint_lbfgs.py` here."""
    features: Ints
    """The shared features that have a row of `values`, ascending. The others' sums are 0."""
    values: FloatRows
    """[place in `features`, quantity]: the expectations, and whatever else the solver needs."""

    def dense(self, feature_count: int) -> FloatRows:
        """Return the values with a row for every shared feature."""
        values = np.zeros((feature_count, self.values.shape[1]))
        values[self.features] = self.values
        return values


def add_sums(left: PartialSums, right: PartialSums) -> PartialSums:
    max_size = len(left.features) + len(right.features)
    features = np.empty(max_size, np.int32)
    values = np.empty((max_size, left.values.shape[1]))
    size = _add_sparse(left, right, features, values)
    totals = left.totals + right.totals
    reach = left.reach + right.reach
    return PartialSums(totals, reach, features[:size].copy(), values[:size].copy())


@kernel(KernelUse.TRAINING)
def _add_sparse(left: PartialSums, right: PartialSums, features: Ints, values: FloatRows) -> int:
    """Merge the two ascending lists, adding the rows of a feature in both. Return the length."""
    i = j = size = 0
    while i < len(left.features) or j < len(right.features):
        left_feature = left.features[i] if i < len(left.features) else _AFTER_LAST_FEATURE
        right_feature = right.features[j] if j < len(right.features) else _AFTER_LAST_FEATURE
        in_left = left_feature <= right_feature
        in_right = right_feature <= left_feature
        features[size] = min(left_feature, right_feature)
        for column in range(values.shape[1]):
            left_value = left.values[i, column] if in_left else 0.0
            right_value = right.values[j, column] if in_right else 0.0
            values[size, column] = left_value + right_value
        i += in_left
        j += in_right
        size += 1
    return size

"""What a worker returns for a shard, and how two such results are added."""

from typing import NamedTuple

import numpy as np

from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.jit import KernelUse, kernel


class PartialSums(NamedTuple):
    """What some shards add to the shared features' sums."""

    totals: Floats
    reach: FloatRows
    """[column, context of the trunk]"""
    features: Ints
    """Ascending."""
    values: FloatRows
    """[place in `features`, column]"""

    def dense(self, size: int) -> FloatRows:
        values = np.zeros((size, self.values.shape[1]))
        values[self.features] = self.values
        return values


@kernel(KernelUse.TRAINING)
def _merge(left: PartialSums, right: PartialSums, features: Ints, values: FloatRows) -> int:
    first = second = size = 0
    while first < len(left.features) or second < len(right.features):
        ours = left.features[first] if first < len(left.features) else 1 << 32
        theirs = right.features[second] if second < len(right.features) else 1 << 32
        features[size] = min(ours, theirs)
        for column in range(values.shape[1]):
            value = left.values[first, column] if ours <= theirs else 0.0
            values[size, column] = value + (right.values[second, column] if theirs <= ours else 0.0)
        first, second, size = first + (ours <= theirs), second + (theirs <= ours), size + 1
    return size


def add_sums(left: PartialSums, right: PartialSums) -> PartialSums:
    most = len(left.features) + len(right.features)
    features, values = np.empty(most, np.int32), np.empty((most, left.values.shape[1]))
    size = _merge(left, right, features, values)
    totals, reach = left.totals + right.totals, left.reach + right.reach
    return PartialSums(totals, reach, features[:size].copy(), values[:size].copy())

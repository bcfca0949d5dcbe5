"""Random numbers, and choosing among weighted outcomes.

Each sentence has a generator of its own, SplitMix64, whose whole state is one *seed*. So a sentence
does not depend on the others that are drawn with it, or on the number of threads.
"""

import numpy as np

from daskmaxent.util.array_types import Floats, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

MAX_PROPOSALS = 100
"""More would often cost more than the whole distribution. Only a low temperature needs so many."""
_LOWEST_LOG = -1e300


@jit_helper
def uniform(seeds: Longs, row: int) -> float:
    """Return a number from 0 to below 1, and advance the row's seed."""
    bits = np.uint64(seeds[row]) + np.uint64(0x9E3779B97F4A7C15)
    seeds[row] = np.int64(bits)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return np.float64(bits >> np.uint64(11)) * 2.0**-53


@jit_helper
def accumulate_logs(values: Floats) -> float:
    """Turn logarithms of weights into running sums, up to a common factor. Return ln Σ weights."""
    highest = _LOWEST_LOG
    for value in values:
        highest = max(highest, value)
    total = 0.0
    for index in range(np.uint64(len(values))):
        total += np.exp(values[index] - highest)
        values[index] = total
    return highest + np.log(total)


@jit_helper
def accumulate_powers(values: Floats, power: float) -> float:
    """Turn weights into running sums of their powers, up to a common factor. Return ln Σ powers."""
    highest = 1e-300
    for value in values:
        highest = max(highest, value)
    total = 0.0
    for index in range(np.uint64(len(values))):
        total += to_power(values[index] / highest, power)
        values[index] = total
    return power * np.log(highest) + np.log(total)


@jit_helper
def to_power(value: float, power: float) -> float:
    return value if power == 1.0 else value**power


@jit_helper
def choose(running_sums: Floats, seeds: Longs, row: int) -> int:
    """Return an index, with a chance in proportion to its weight. The array must not be empty."""
    target = uniform(seeds, row) * running_sums[len(running_sums) - 1]
    low = 0
    high = len(running_sums) - 1
    while low < high:
        middle = (low + high) >> 1
        if running_sums[np.uint64(middle)] > target:
            high = middle
        else:
            low = middle + 1
    return low


@kernel(KernelUse.ON_DEMAND)
def choose_by_power(probabilities: Floats, power: float, seeds: Longs, row: int) -> int:
    """Draw from a whole distribution, which is overwritten."""
    accumulate_powers(probabilities, power)
    return choose(probabilities, seeds, row)

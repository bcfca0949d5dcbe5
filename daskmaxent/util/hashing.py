"""Hashing integers, in kernels or on whole numpy arrays.

No hash from here is stored. Adaptation draws its pseudo-random numbers from `mix`, though, so
changing that changes adapted models.
"""

from typing import Any

import numpy as np

from daskmaxent.util.jit import jit_helper

_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_MULTIPLIER = 0x2545F4914F6CDD1D


@jit_helper
def mix(hashed: Any, value: Any) -> Any:
    """Add one more value to a hash. Both are unsigned 64-bit integers."""
    product = (hashed + value) * np.uint64(_GOLDEN_RATIO)
    return product ^ (product >> np.uint64(32))


@jit_helper
def slot_of(key: Any, slots: int) -> Any:
    """Spread signed 64-bit keys evenly over the slots of a table."""
    high_bits = (key * _MULTIPLIER >> 32) & 0xFFFFFFFF
    return high_bits * slots >> 32

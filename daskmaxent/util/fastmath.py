"""exp and log for kernels, to 1e-13. Unlike the C library's, these fill the vector registers."""

import math

import numpy as np

from daskmaxent.util.jit import jit_helper

LN_10 = math.log(10)
_LN2 = math.log(2)
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


@jit_helper
def exp(x: float) -> float:
    """For x within ±700."""
    twos = np.floor(x * (1 / _LN2) + 0.5)
    r = x - twos * _LN2
    series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
    bits = np.int64((np.int32(twos) + _EXPONENT_BIAS) << _FRACTION_BITS)
    return series * bits.view(np.float64)


@jit_helper
def log(x: float) -> float:
    """For a positive, normal x."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_OF_HALF) >> _FRACTION_BITS
    near_one = np.int64(bits - (twos << _FRACTION_BITS)).view(np.float64)
    z = (near_one - 1) / (near_one + 1)
    s = z * z
    series = 1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15))))
    return np.int32(twos) * _LN2 + 2 * z * (1 + s * (1 / 3 + s * (1 / 5 + s * series)))

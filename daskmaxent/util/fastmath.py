"""exp and log for kernels, accurate to 1e-13. Unlike the C library's, they vectorise."""

import math

import numpy as np

from daskmaxent.util.jit import jit_helper

LN_10 = math.log(10)
_LN_2 = math.log(2)
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@jit_helper
def exp(x: float) -> float:
    """x must lie within ±700."""
    # exp(x) = 2^exponent · exp(r), where |r| ≤ ln(2) / 2 and exp(r) = Σ r^k / k!
    exponent = np.floor(x * (1 / _LN_2) + 0.5)
    r = x - exponent * _LN_2
    series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
    power_of_two_bits = np.int64((np.int32(exponent) + _EXPONENT_BIAS) << _FRACTION_BITS)
    return series * power_of_two_bits.view(np.float64)


@jit_helper
def log(x: float) -> float:
    """x must be positive, and not subnormal."""
    # x = 2^exponent · mantissa, where √½ ≤ mantissa < √2
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _FRACTION_BITS
    mantissa = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    # log(mantissa) = 2 · (z + z³/3 + z⁵/5 + ...)
    z = (mantissa - 1) / (mantissa + 1)
    z2 = z * z
    series = 1 / 7 + z2 * (1 / 9 + z2 * (1 / 11 + z2 * (1 / 13 + z2 * (1 / 15))))
    return np.int32(exponent) * _LN_2 + 2 * z * (1 + z2 * (1 / 3 + z2 * (1 / 5 + z2 * series)))

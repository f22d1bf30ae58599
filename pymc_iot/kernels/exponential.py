"""exp over an array, in a form that the compiler vectorises; the C library's is scalar."""

import math

import numba
import numpy as np
from numba.extending import intrinsic

from pymc_iot.kernels.common import Floats

LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52
TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
# Below this the result is zero: subnormal numbers would slow every later product.
UNDERFLOW = -660.0


@intrinsic
def _power_of_two(typing_context, rounded):  # type: ignore[no-untyped-def]
    """2**k, given ROUNDER + k, whose low bits hold k."""

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        integer = context.get_value_type(numba.int64)
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(exponent, integer(52)), arguments[0].type)

    return numba.float64(numba.float64), generate


# Reordering sums would undo both the rounding and the two-part reduction.
@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def exponentiate(values: Floats) -> None:
    """Replace each entry of a vector by its exponential, to within a few units of rounding."""
    for i in range(values.size):
        x = values[i]
        rounded = x * (1 / np.log(2.0)) + ROUNDER
        power = rounded - ROUNDER
        rest = (x - power * LOG_2_HIGH) - power * LOG_2_LOW
        series = 0.0
        for coefficient in TAYLOR:
            series = series * rest + coefficient
        result = series * _power_of_two(rounded)
        result = np.inf if x > 709.0 else result
        values[i] = 0.0 if x < UNDERFLOW else result

"""exp and log in forms that the compiler vectorises; the C library's are scalar."""

import math

import numba
import numpy as np
from numba.extending import intrinsic

from pymc_iot.kernels.common import Floats, in_order

LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52
TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
# Below this the result is zero: subnormal numbers would slow every later product.
UNDERFLOW = -660.0
SMALLEST_NORMAL = 2.0**-1022
ARTANH = tuple(2 / power for power in range(21, 0, -2))


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


@intrinsic
def _power_of_two(typing_context, rounded):  # type: ignore[no-untyped-def]
    """2**k, given ROUNDER + k, whose low bits hold k."""

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        integer = context.get_value_type(numba.int64)
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(exponent, integer(52)), arguments[0].type)

    return numba.float64(numba.float64), generate


@intrinsic
def _split(typing_context, x):  # type: ignore[no-untyped-def]
    """m and ROUNDER + 1023 + k, where x = m * 2**k and m lies within a factor of root 2 of 1."""

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        integer = context.get_value_type(numba.int64)
        bits = builder.add(
            builder.bitcast(arguments[0], integer), integer(_bits(1) - _bits(0.5**0.5))
        )
        mantissa = builder.add(builder.and_(bits, integer(2**52 - 1)), integer(_bits(0.5**0.5)))
        exponent = builder.add(builder.lshr(bits, integer(52)), integer(_bits(ROUNDER)))
        parts = [builder.bitcast(part, arguments[0].type) for part in (mantissa, exponent)]
        return context.make_tuple(builder, signature.return_type, parts)

    return numba.types.UniTuple(numba.float64, 2)(numba.float64), generate


@numba.njit(inline="always")
def log(x: float) -> float:
    """For positive, finite x of normal size, in an `in_order` kernel."""
    mantissa, exponent = _split(x)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, 0.0
    for coefficient in ARTANH:
        series = series * square + coefficient
    return ratio * series + (exponent - (ROUNDER + 1023)) * math.log(2.0)


@numba.njit(inline="always")
def log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@in_order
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


@in_order
def logarithms(table: Floats) -> tuple[Floats]:
    """Of each cell, to within a few units of rounding."""
    values, found, unusual = table.ravel(), np.empty(table.size), 0
    for i in range(values.size):
        found[i] = log(values[i])
        unusual += not SMALLEST_NORMAL <= values[i] < np.inf
    for i in range(values.size if unusual else 0):
        found[i] = np.log(values[i])
    return (found.reshape(table.shape),)

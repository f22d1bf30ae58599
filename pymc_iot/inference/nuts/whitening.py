"""Coordinates in which a posterior is nearly round, found from its curvature at one point."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from pymc_iot.backend.caching import cached
from pymc_iot.backend.linking import (
    BODY,
    ENTRY,
    HEADER,
    OUTPUT_SIZE,
    call_native,
    floats,
    integers,
    singles,
)
from pymc_iot.backend.native import NativeFunction

CENTRE, BASIS = HEADER, HEADER + 1


def _over_a_step(
    gradient: Callable[[np.ndarray], np.ndarray], x: np.ndarray, way: np.ndarray, curvature: float
) -> float:
    """The curvature over about one spread either way, starting from one that is too large."""
    for k in range(6):
        step = way / np.sqrt(curvature)
        share = (gradient(x - step) - gradient(x + step)) @ step / 2
        if not 0 < share < 0.7:
            return curvature * (1 if k == 0 else np.clip(np.nan_to_num(share, nan=9), 1, 9))
        curvature *= max(share, 1 / 9)
    return curvature


def whitening(
    gradient: Callable[[np.ndarray], np.ndarray], x: np.ndarray, flattest: float
) -> np.ndarray:
    """A matrix whose columns are steps that each lower the log-density by about a half.

    A direction that seems to curve less than `flattest` times as much as the axes do is tried out
    in ever longer steps, since the flatness of one point may not last.
    """
    here, step = gradient(x), 1e-7
    hessian = np.array([gradient(x + step * unit) - here for unit in np.eye(x.size)]) / step
    scale = 1 / np.sqrt(np.abs(np.diag(hessian)).clip(1e-4))
    # Threads would change the rounding, and with it the draws of a seed.
    with threadpool_limits(1):
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
        curvatures, directions = np.abs(curvatures), scale[:, None] * axes
        for k in np.flatnonzero(curvatures < flattest):
            curvatures[k] = _over_a_step(gradient, x, directions[:, k], flattest)
        return directions / np.sqrt(curvatures) @ axes.T


def _whitened(table_address: int, source: int, target: int) -> int:
    table = integers(table_address)
    size = table[OUTPUT_SIZE] - 2
    basis = numba.carray(singles(table[BASIS]), (size, size))
    z = numba.carray(floats(source), size)
    x = numba.carray(floats(table[CENTRE]), size).copy()
    for i in range(size):
        step = 0.0
        for j in range(size):
            step += basis[i, j] * z[j]
        x[i] += step
    entry = integers(table[BODY])[ENTRY]
    failed = call_native(entry, table[BODY], np.int64(x.ctypes.data), target)
    gradient = numba.carray(floats(target), size + 2)[2:]
    for i in range(size):
        x[i], gradient[i] = gradient[i], 0.0
    for i in range(size):
        slope = x[i]
        for j in range(size):
            gradient[j] += slope * basis[i, j]
    return failed


@cache
def _entry() -> Any:
    signature = numba.int64(*[numba.int64] * 3)
    return cached(partial(numba.cfunc, signature, fastmath={"reassoc", "contract"}), _whitened)


class Whitened:
    """A differentiated log-density as a function of z, where x = centre + basis @ z.

    The map is fixed and linear, so it changes how fast a sampler mixes and never what it finds.
    """

    def __init__(self, density: NativeFunction, centre: np.ndarray) -> None:
        self.density, self.centre = density, np.ascontiguousarray(centre)
        # Reading the matrix is most of a step's time. Rounding it only makes it another basis.
        basis = whitening(lambda x: density(x)[2:], centre, 0.05)
        self.basis = np.ascontiguousarray(basis, np.float32)
        self.size, self.table = density.size, np.zeros(BASIS + 1, np.int64)
        self.table[[ENTRY, BODY, OUTPUT_SIZE]] = _entry().address, density.address, density.size
        self.table[[CENTRE, BASIS]] = self.centre.ctypes.data, self.basis.ctypes.data

    def ordinary(self, z: np.ndarray) -> np.ndarray:
        return self.density.ordinary(self.to_x(z))

    def to_z(self, x: np.ndarray) -> np.ndarray:
        with threadpool_limits(1):
            return np.linalg.solve(self.basis, x - self.centre)

    def to_x(self, z: np.ndarray) -> np.ndarray:
        return self.centre + np.einsum("ij,...j->...i", self.basis, z)

"""What the kernels share: how they compile, and which transport problems are valid."""

from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_iot.backend.caching import cached

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]


def _compiler(fastmath: set[str]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return partial(cached, partial(numba.njit, fastmath=fastmath, **options))


kernel = _compiler({"reassoc", "contract", "nsz"})
"""Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning."""
in_order = _compiler({"contract"})
"""For code that relies on how each operation rounds."""

# Loose enough for float32 margins, tight enough to catch a margin that was never normalised.
TOTAL_TOLERANCE = 1e-4
# A bin this small against the total counts as empty; products with it would underflow.
EMPTY_SHARE = 1e-100


@kernel
def all_finite(values: Floats) -> bool:
    faults = 0
    for value in values.ravel():
        faults += not abs(value) < np.inf
    return faults == 0


@kernel
def _total(margin: Floats) -> float:
    total = 0.0
    for mass in margin:
        total += mass if mass >= 0 else np.nan
    return total


@kernel
def is_valid(p: Floats, q: Floats, cost: Floats) -> bool:
    """Whether the costs are finite and the margins non-negative, with one positive total."""
    if cost.shape[0] != p.size or cost.shape[1] != q.size:
        raise ValueError("The cost must have one row for each entry of p and one column for q.")
    total = _total(p)
    if not (0 < total < np.inf and abs(_total(q) - total) <= TOTAL_TOLERANCE * total):
        return False
    return all_finite(cost)


@kernel
def is_full(margin: Floats) -> bool:
    """Whether every bin holds mass."""
    least, empty = EMPTY_SHARE * _total(margin), 0
    for i in range(margin.size):
        empty += margin[i] <= least
    return empty == 0


@kernel
def occupied(margin: Floats) -> tuple[Integers, Floats]:
    """The bins that hold mass, and their shares of it."""
    total = _total(margin)
    bins = np.empty(margin.size, np.int64)
    shares = np.empty(margin.size)
    count = 0
    for i in range(margin.size):
        if margin[i] > EMPTY_SHARE * total:
            bins[count] = i
            shares[count] = margin[i] / total
            count += 1
    return bins[:count], shares[:count]


@kernel
def submatrix(matrix: Floats, rows: Integers, columns: Integers) -> Floats:
    part = np.empty((rows.size, columns.size))
    for i in range(rows.size):
        for j in range(columns.size):
            part[i, j] = matrix[rows[i], columns[j]]
    return part


@kernel
def embed(part: Floats, rows: Integers, columns: Integers, shape: tuple[int, int]) -> Floats:
    """The reverse of `submatrix`, with zeros elsewhere."""
    matrix = np.zeros(shape)
    for i in range(rows.size):
        for j in range(columns.size):
            matrix[rows[i], columns[j]] = part[i, j]
    return matrix

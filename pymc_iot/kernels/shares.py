"""Normalise a table of log weights, with one vectorised exponential for each cell."""

import numpy as np

from pymc_iot.kernels.common import Floats, kernel
from pymc_iot.kernels.elementary import exponentiate


@kernel
def normalised(logits: Floats) -> tuple[Floats, float]:
    """exp(logits) as shares of their sum, and the log of that sum."""
    n, m = logits.shape
    # A running maximum for each column vectorises, where a single one would not.
    tops = np.full(m, -np.inf)
    for i in range(n):
        for j in range(m):
            tops[j] = logits[i, j] if logits[i, j] > tops[j] else tops[j]
    top, total, shares = -np.inf, 0.0, np.empty((n, m))
    for j in range(m):
        top = max(top, tops[j])
    for i in range(n):
        row = shares[i]
        for j in range(m):
            row[j] = logits[i, j] - top
        exponentiate(row)
        for j in range(m):
            total += row[j]
    flat, factor = shares.ravel(), 1 / total
    for cell in range(flat.size):
        flat[cell] *= factor
    return shares, top + np.log(total)

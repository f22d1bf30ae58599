"""Normalise a table of log weights, with one vectorised exponential for each cell."""

import numpy as np

from pymc_iot.kernels.common import Floats, kernel
from pymc_iot.kernels.elementary import exponentiate

RUNNING_MAXIMA = 128


@kernel
def each_normalised(logits: Floats) -> tuple[Floats, Floats]:
    """Each row's exp(logits) as shares of their sum, and the log of that sum."""
    shares, log_sums = np.empty(logits.shape), np.empty(len(logits))
    # Running maxima side by side vectorise, where a single one would not.
    tops = np.empty(RUNNING_MAXIMA)
    for k in range(len(logits)):
        given, row = logits[k], shares[k]
        for j in range(RUNNING_MAXIMA):
            tops[j] = -np.inf
        for start in range(0, row.size, RUNNING_MAXIMA):
            part = given[start : start + RUNNING_MAXIMA]
            for j in range(part.size):
                tops[j] = part[j] if part[j] > tops[j] else tops[j]
        top, total = -np.inf, 0.0
        for j in range(RUNNING_MAXIMA):
            top = max(top, tops[j])
        for cell in range(row.size):
            row[cell] = given[cell] - top
        exponentiate(row)
        for cell in range(row.size):
            total += row[cell]
        factor = 1 / total
        for cell in range(row.size):
            row[cell] *= factor
        log_sums[k] = top + np.log(total)
    return shares, log_sums


@kernel
def normalised(logits: Floats) -> tuple[Floats, float]:
    """The same for one table."""
    shares, log_sums = each_normalised(logits.reshape(1, logits.size))
    return shares.reshape(logits.shape), log_sums[0]

"""The negative binomial log-density and its derivatives, in one pass over the cells."""

import math

import numba
import numpy as np

from pymc_iot.kernels.common import Floats, in_order, kernel
from pymc_iot.kernels.elementary import exponentiate, log, log1p

# Gamma functions come from a table below this count, and from Stirling's series above it.
TABULATED = 64


@numba.njit(inline="always")
def _stirling_correction(inverse: float) -> tuple[float, float]:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, and digamma(x) - log x, given 1 / x."""
    square = inverse * inverse
    return (
        inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260))),
        -inverse / 2 - square * (1 / 12 - square * (1 / 120 - square * (1 / 252))),
    )


@in_order
def _gamma_terms(counts: Floats, a: float, ways: Floats, slope: Floats) -> None:
    """The log of Gamma(y + a) / (Gamma(a) y!), and digamma(y + a) - digamma(a)."""
    small = np.zeros((TABULATED + 1, 2))
    for k in range(TABULATED):
        small[k + 1, 0] = small[k, 0] + np.log((k + a) / (k + 1))
        small[k + 1, 1] = small[k, 1] + 1 / (k + a)
    far, offset = TABULATED + a, a + math.lgamma(a)
    digamma = np.log(far) + _stirling_correction(1 / far)[1] - small[TABULATED, 1]

    # The large counts are gathered first, so that the loop over them has no branch.
    large, place, found = np.empty(counts.size + 1), np.empty(counts.size + 1, np.int64), 0
    for cell in range(counts.size):
        y = counts[cell]
        row = np.uint64(min(y, TABULATED) if y > 0 else 0.0)
        ways[cell], slope[cell] = small[row, 0] if y >= 0 else -np.inf, small[row, 1]
        large[found], place[found] = y, cell
        found += y > TABULATED
    large_slope = np.empty(found)
    for k in range(found):
        y = large[k]
        log_sum, inverse = log(y + a), 1 / y
        correction, digamma_correction = _stirling_correction(1 / (y + a))
        correction -= _stirling_correction(inverse)[0]
        large[k] = (y + 0.5) * log1p(a * inverse) + (a - 1) * log_sum - offset + correction
        large_slope[k] = log_sum + digamma_correction - digamma
    for k in range(found):
        ways[place[k]], slope[place[k]] = large[k], large_slope[k]


@in_order
def _add_mean_terms(
    counts: Floats, log_mean: Floats, a: float, logp: Floats, by_log_mean: Floats, by_alpha: Floats
) -> None:
    """`by_log_mean` holds the means on entry. No large terms cancel, whatever a and the mean."""
    log_a = np.log(a)
    for cell in range(counts.size):
        y, mean, excess = counts[cell], by_log_mean[cell], log_mean[cell] - log_a
        shared = log1p((mean if mean < a else a) / (a if mean < a else mean))
        log_failure = -shared - (0.0 if excess < 0 else excess)
        log_success = -shared + (excess if excess < 0 else 0.0)
        pull = (y - mean) / (a + mean)
        logp[cell] += a * log_failure + (y * log_success if y > 0 else 0.0)
        by_log_mean[cell] = a * pull
        by_alpha[cell] += log_failure - pull


@kernel
def negative_binomial_terms(
    counts: Floats, log_mean: Floats, alpha: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each cell's log-density, and its derivatives in the log mean and in alpha.

    `alpha` has one entry, or one for each cell; cells are taken in runs of equal alpha.
    """
    size = counts.size
    if log_mean.size != size or alpha.size not in (1, size):
        raise ValueError("The counts, their means and alpha must have matching lengths.")
    logp, by_log_mean, by_alpha = np.empty(size), np.empty(size), np.empty(size)
    for cell in range(size):
        by_log_mean[cell] = log_mean[cell]
    exponentiate(by_log_mean)
    start = 0
    while start < size:
        a, stop = alpha[start], size if alpha.size == 1 else start + 1
        while stop < size and alpha[stop] == a:
            stop += 1
        a = a if 0 < a < np.inf else np.nan
        run = slice(start, stop)
        _gamma_terms(counts[run], a, logp[run], by_alpha[run])
        _add_mean_terms(counts[run], log_mean[run], a, logp[run], by_log_mean[run], by_alpha[run])
        start = stop
    return logp, by_log_mean, by_alpha

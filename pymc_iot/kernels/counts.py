"""The negative binomial log-density and its derivatives, in one pass over the cells."""

import math

import numpy as np

from pymc_iot.kernels.common import Floats, kernel
from pymc_iot.kernels.exponential import exponentiate

# Gamma functions come from a table below this count, and from Stirling's series above it.
TABULATED = 64


@kernel
def _stirling_correction(x: float) -> tuple[float, float]:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, and digamma(x) - log x."""
    inverse = 1 / x
    square = inverse * inverse
    return (
        inverse * (1 / 12 - square * (1 / 360 - square / 1260)),
        -inverse / 2 - square * (1 / 12 - square * (1 / 120 - square / 252)),
    )


@kernel
def negative_binomial_terms(
    counts: Floats, log_mean: Floats, alpha: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each cell's log-density, and its derivatives in the log mean and in alpha.

    `alpha` has one entry, or one for each cell; the table is rebuilt whenever it changes.
    """
    size = counts.size
    if log_mean.size != size or alpha.size not in (1, size):
        raise ValueError("The counts, their means and alpha must have matching lengths.")
    logp, by_log_mean, by_alpha = np.empty(size), log_mean.copy(), np.empty(size)
    exponentiate(by_log_mean)
    # log of Gamma(y + a) / (Gamma(a) y!), and digamma(y + a) - digamma(a).
    choose, slope = np.zeros(TABULATED + 1), np.zeros(TABULATED + 1)
    a = log_a = log_gamma_a = digamma_a = np.nan
    for cell in range(size):
        if alpha[min(cell, alpha.size - 1)] != a:
            a = alpha[min(cell, alpha.size - 1)]
            log_a, log_gamma_a = np.log(a), math.lgamma(a)
            for k in range(TABULATED):
                choose[k + 1] = choose[k] + np.log((k + a) / (k + 1))
                slope[k + 1] = slope[k] + 1 / (k + a)
            far = TABULATED + a
            digamma_a = np.log(far) + _stirling_correction(far)[1] - slope[TABULATED]

        y, mean = counts[cell], by_log_mean[cell]
        if not y >= 0:
            ways, ways_slope = -np.inf, 0.0
        elif y <= TABULATED:
            ways, ways_slope = choose[int(y)], slope[int(y)]
        else:
            log_sum = np.log(y + a)
            correction, digamma_correction = _stirling_correction(y + a)
            ways = (y + 0.5) * np.log1p(a / y) + (a - 1) * log_sum - a - log_gamma_a
            ways += correction - _stirling_correction(y)[0]
            ways_slope = log_sum + digamma_correction - digamma_a

        log_total = np.log(a + mean)
        pull = (y - mean) / (a + mean)
        logp[cell] = ways + a * (log_a - log_total)
        if y > TABULATED and mean > a:
            # The difference of logs would lose digits that a large count then multiplies.
            logp[cell] -= y * np.log1p(a / mean)
        elif y > 0:
            logp[cell] += y * (log_mean[cell] - log_total)
        by_log_mean[cell] = a * pull
        by_alpha[cell] = ways_slope + log_a - log_total - pull
    return logp, by_log_mean, by_alpha

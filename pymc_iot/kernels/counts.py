"""The negative binomial log-density and its derivatives, in one pass over the cells."""

import math

import numba
import numpy as np

from pymc_iot.kernels.common import Floats, in_order
from pymc_iot.kernels.elementary import exponentiate, log, log1p

# Gamma functions come from a table below this count, and from Stirling's series above it.
TABULATED = 64
SHIFT = 8
HALF_LOG_2_PI = math.log(2 * math.pi) / 2


@numba.njit(inline="always")
def _stirling_correction(inverse: float) -> tuple[float, float]:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, and digamma(x) - log x, given 1 / x."""
    square = inverse * inverse
    return (
        inverse
        * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))),
        -inverse / 2
        - square
        * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square * (1 / 240 - square / 132)))),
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


@numba.njit(inline="always")
def _rising(x: float) -> tuple[float, float]:
    """x (x + 1) ... (x + SHIFT - 1), and the derivative of its log."""
    product, slope = x, 1.0
    for k in range(1, SHIFT):
        product, slope = product * (x + k), slope * (x + k) + product
    return product, slope / product


@in_order
def _shifted_gamma_terms(counts: Floats, alpha: Floats, ways: Floats, slope: Floats) -> None:
    """The same for any counts and an alpha each: Stirling's series, after raising each argument."""
    for cell in range(counts.size):
        y, a = counts[cell], alpha[cell]
        (both, by_both), (own, by_own) = _rising(y + a), _rising(a)
        top, left, right = y + a + SHIFT, a + SHIFT, y + 1 + SHIFT
        correction, by_top = _stirling_correction(1 / top)
        left_correction, by_left = _stirling_correction(1 / left)
        correction -= left_correction + _stirling_correction(1 / right)[0]
        # In these forms no large terms cancel, whichever of y and a is the larger.
        over_left, over_right = log1p(y / left), log1p((a - 1) / right)
        found = (left - 0.5) * over_left + (right - 0.5) * over_right - (SHIFT + 0.5) * log(top)
        found += correction + log(own * (_rising(y + 1)[0] / both)) + SHIFT + 1 - HALF_LOG_2_PI
        ways[cell] = found if y >= 0 and 0 < a < 1e30 else (-np.inf if y < 0 else np.nan)
        slope[cell] = over_left + by_top - by_left - by_both + by_own


@in_order
def _add_mean_terms(
    counts: Floats,
    log_mean: Floats,
    alpha: Floats,
    log_alpha: Floats,
    logp: Floats,
    by_alpha: Floats,
    means: Floats,
) -> Floats:
    """Fills in `means`, and returns the derivatives in their logs. No large terms cancel."""
    if log_mean.size != counts.size:
        raise ValueError("The counts and their means must have matching lengths.")
    by_log_mean = np.empty(counts.size)
    for cell in range(counts.size):
        means[cell] = log_mean[cell]
    exponentiate(means)
    for cell in range(counts.size):
        y, a, mean = counts[cell], alpha[cell], means[cell]
        excess = log_mean[cell] - log_alpha[cell]
        shared = log1p((mean if mean < a else a) / (a if mean < a else mean))
        log_failure = -shared - (0.0 if excess < 0 else excess)
        log_success = -shared + (excess if excess < 0 else 0.0)
        pull = (y - mean) / (a + mean)
        logp[cell] += a * log_failure + (y * log_success if y > 0 else 0.0)
        by_log_mean[cell] = a * pull
        by_alpha[cell] += log_failure - pull
    return by_log_mean


@in_order
def terms_for_one_alpha(
    counts: Floats, log_mean: Floats, alpha: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each whole count's log-density, and its derivatives in the log mean and in alpha."""
    size, a = counts.size, alpha[0]
    logp, by_alpha = np.empty(size), np.empty(size)
    _gamma_terms(counts, a if 0 < a < np.inf else np.nan, logp, by_alpha)
    alphas, log_alpha = np.full(size, a), np.full(size, np.log(a))
    slopes = _add_mean_terms(counts, log_mean, alphas, log_alpha, logp, by_alpha, np.empty(size))
    return logp, slopes, by_alpha


@in_order
def terms_for_own_alphas(
    counts: Floats, log_mean: Floats, alpha: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same for any counts, with an alpha each."""
    size = counts.size
    if alpha.size != size:
        raise ValueError("The counts and alpha must have matching lengths.")
    logp, by_alpha, log_alpha = np.empty(size), np.empty(size), np.empty(size)
    _shifted_gamma_terms(counts, alpha, logp, by_alpha)
    for cell in range(size):
        log_alpha[cell] = log(alpha[cell])
    slopes = _add_mean_terms(counts, log_mean, alpha, log_alpha, logp, by_alpha, np.empty(size))
    return logp, slopes, by_alpha


@in_order
def terms_for_ranges(
    first: Floats, log_mean: Floats, alpha: Floats, widths: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same for the chance of a count from `first` to ``first + width``.

    It adds up ``P(k + 1) = P(k) q (alpha + k) / (k + 1)``, where ``q = mean / (alpha + mean)``.
    """
    size = first.size
    if alpha.size != size or widths.size != size:
        raise ValueError("The ranges and alpha must have matching lengths.")
    logp, by_alpha, log_alpha = np.zeros(size), np.zeros(size), np.empty(size)
    mean, widest, highest = np.empty(size), 0.0, 0.0
    for cell in range(size):
        widest, highest = max(widest, widths[cell]), max(highest, first[cell])
    if highest > 0:
        _shifted_gamma_terms(first, alpha, logp, by_alpha)
    for cell in range(size):
        log_alpha[cell] = log(alpha[cell])
    by_log_mean = _add_mean_terms(first, log_mean, alpha, log_alpha, logp, by_alpha, mean)

    # Horner's rule for the sum over P(first), and for its derivatives in log q and in alpha.
    q, total, by_log_q, direct = np.empty(size), np.ones(size), np.zeros(size), np.zeros(size)
    for cell in range(size):
        q[cell] = mean[cell] / (alpha[cell] + mean[cell])
    for k in range(int(widest) - 1, -1, -1):
        for cell in range(size):
            factor = q[cell] * (k < widths[cell]) / (first[cell] + k + 1)
            ratio, later = factor * (alpha[cell] + first[cell] + k), total[cell]
            direct[cell] = ratio * direct[cell] + factor * later
            by_log_q[cell] = ratio * (by_log_q[cell] + later)
            total[cell] = 1 + ratio * later
    for cell in range(size):
        pull = by_log_q[cell] / (total[cell] * (alpha[cell] + mean[cell]))
        logp[cell] += log(total[cell])
        by_log_mean[cell] += pull * alpha[cell]
        by_alpha[cell] += direct[cell] / total[cell] - pull
    return logp, by_log_mean, by_alpha


@in_order
def powers_of_size(log_mean: Floats, slope: Floats) -> tuple[Floats, Floats, Floats]:
    """``(1 + mean) ** slope``, and the derivatives of its log in the log mean and in the slope."""
    size = log_mean.size
    if slope.size != size:
        raise ValueError("The means and the slopes must have matching lengths.")
    power, by_log_mean, by_slope = np.empty(size), np.empty(size), np.empty(size)
    for cell in range(size):
        by_slope[cell] = -abs(log_mean[cell])
    exponentiate(by_slope)
    for cell in range(size):
        smaller, is_large = by_slope[cell], log_mean[cell] > 0
        by_log_mean[cell] = slope[cell] * (1.0 if is_large else smaller) / (1 + smaller)
        by_slope[cell] = log1p(smaller) + (log_mean[cell] if is_large else 0.0)
        power[cell] = slope[cell] * by_slope[cell]
    exponentiate(power)
    return power, by_log_mean, by_slope

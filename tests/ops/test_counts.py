import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import special, stats

from pymc_iot.kernels.counts import terms_for_own_alphas
from pymc_iot.ops.counts import negative_binomial_logp, power_of_size, range_logp

COUNTS = np.array([0, 0, 1, 2, 7, 63, 64, 65, 300, 12_345, 4_000_000], float)
LOG_MEAN = np.log(COUNTS + 0.5) + np.linspace(-1, 1, COUNTS.size)


def test_density_matches_scipy(compiled):
    alpha = pt.dscalar()
    logp = compiled(
        [alpha], negative_binomial_logp(pt.constant(COUNTS), pt.constant(LOG_MEAN), alpha)
    )
    for a in (1e-3, 0.4, 7.0, 3e4):
        expected = stats.nbinom.logpmf(COUNTS, a, a / (a + np.exp(LOG_MEAN)))
        np.testing.assert_allclose(logp(a), expected, rtol=1e-8, atol=1e-8)


def test_an_alpha_for_each_cell_matches_scipy_with_both_derivatives():
    grid = np.meshgrid(COUNTS, [1e-3, 0.4, 1, 7, 3e4], [-6, -0.3, 0, 2])
    counts, alpha, miss = (x.ravel() for x in grid)
    mean = (counts + 0.5) * np.exp(miss)
    logp, by_log_mean, by_alpha = terms_for_own_alphas(counts, np.log(mean), alpha)
    expected = stats.nbinom.logpmf(counts, alpha, alpha / (alpha + mean))
    np.testing.assert_allclose(logp, expected, rtol=1e-8, atol=1e-8)
    pull = (counts - mean) / (alpha + mean)
    np.testing.assert_allclose(by_log_mean, alpha * pull, rtol=1e-8, atol=1e-8)
    slope = special.digamma(counts + alpha) - special.digamma(alpha) - np.log1p(mean / alpha)
    np.testing.assert_allclose(by_alpha, slope - pull, rtol=1e-8, atol=1e-8)


def test_an_alpha_for_each_cell_takes_counts_that_are_not_whole():
    counts, alpha, mean = np.array(
        [[1e-3, 0.5, 63.5, 1e4 + 0.25], [2, 0.3, 40, 5], [1, 2, 50, 9e3]]
    )
    ways = special.gammaln(counts + alpha) - special.gammaln(alpha) - special.gammaln(counts + 1)
    expected = ways - alpha * np.log1p(mean / alpha) - counts * np.log1p(alpha / mean)
    logp = terms_for_own_alphas(counts, np.log(mean), alpha)[0]
    np.testing.assert_allclose(logp, expected, rtol=1e-9, atol=1e-9)


def test_a_huge_count_at_its_mean_has_the_gamma_density():
    """SciPy's negative binomial loses its digits here, and its limit does not."""
    counts, alpha = np.array([1e12, 3e15]), np.array([0.7, 25.0])
    logp = terms_for_own_alphas(counts, np.log(1.1 * counts), alpha)[0]
    expected = stats.gamma.logpdf(counts, alpha, scale=1.1 * counts / alpha)
    np.testing.assert_allclose(logp, expected, rtol=1e-9)


@pytest.mark.parametrize("alpha", [np.array(0.7), np.linspace(0.5, 9, COUNTS.size)])
def test_gradient(mode, alpha):
    verify_grad(
        lambda log_mean, alpha: negative_binomial_logp(pt.constant(COUNTS), log_mean, alpha),
        [LOG_MEAN, alpha],
        rng=np.random.default_rng(0),
        eps=1e-6,
        mode=mode,
    )


def test_a_range_has_scipys_chance_and_its_own_gradient(compiled, mode):
    grid = np.meshgrid([0.0, 1, 70], [0.0, 9, 31], [-8, 1.5, 5], [0.05, 3, 1e4])
    first, widths, *values = (x.ravel() for x in grid)

    def logp(log_mean, alpha):
        return range_logp(pt.constant(first), pt.constant(widths), log_mean, alpha)

    steps, (log_mean, alpha) = np.arange(32)[:, None], values
    each = stats.nbinom.logpmf(first + steps, alpha, alpha / (alpha + np.exp(log_mean)))
    found = compiled(inputs := [pt.dvector(), pt.dvector()], logp(*inputs))(*values)
    expected = special.logsumexp(each, axis=0, b=steps <= widths)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    verify_grad(logp, values, rng=np.random.default_rng(0), eps=1e-6, mode=mode)


def test_the_power_of_a_size_and_its_gradient(compiled, mode):
    log_mean, slope = pt.dmatrix(), pt.dscalar()
    power = compiled([log_mean, slope], power_of_size(log_mean, slope))
    values = np.array([[-np.inf, -800, -30, 0], [1e-9, 4, 300, np.nan]])
    for s in (-0.4, 0.0, 1.3):
        expected = np.exp(s * np.log1p(np.exp(values)))
        np.testing.assert_allclose(power(values, s), expected, rtol=1e-12)
    verify_grad(power_of_size, [LOG_MEAN, np.array(0.3)], rng=np.random.default_rng(0), mode=mode)

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import stats

from pymc_iot.ops.counts import negative_binomial_logp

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


@pytest.mark.parametrize("alpha", [np.array(0.7), np.linspace(0.5, 9, COUNTS.size)])
def test_gradient(mode, alpha):
    verify_grad(
        lambda log_mean, alpha: negative_binomial_logp(pt.constant(COUNTS), log_mean, alpha),
        [LOG_MEAN, alpha],
        rng=np.random.default_rng(0),
        eps=1e-6,
        mode=mode,
    )

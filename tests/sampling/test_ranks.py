"""Ranking every quantity at once gives ArviZ's diagnostics."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from pymc_iot.results.ranks import r_hat_and_bulk_ess


@pytest.mark.parametrize("shape", [(60, 4, 200), (7, 2, 9), (7, 3, 101)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_it_is_arviz_with_ties_gaps_and_stuck_chains(shape):
    values = np.random.default_rng(0).normal(size=shape).cumsum(axis=-1)
    values[0] = values[0].round()
    values[1] = values[1] > 0
    values[2] = np.arange(shape[1])[:, None]
    values[3, 0, 1], values[4, 1, 2] = np.nan, np.inf
    values[5, 0] *= 10
    expected = array_stats.rhat(values), array_stats.ess(values, method="bulk")
    np.testing.assert_allclose(r_hat_and_bulk_ess(values), expected, rtol=1e-10)

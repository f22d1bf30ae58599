from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import pymc_iot as iot


@pytest.fixture(scope="session")
def region():
    """Twelve places in four groups, and negative binomial flows with a decay of 1.5."""
    rng, places = np.random.default_rng(0), list("ABCDEFGHIJKL")
    sites = np.repeat([[0, 0], [0, 2], [2, 0], [3, 3]], 3, axis=0) + rng.random((12, 2))
    distance = np.log(cdist(sites, sites) + 0.3)
    means = 60 * np.outer(*rng.lognormal(0, 0.5, (2, 12))) * np.exp(-1.5 * distance)
    counts = rng.poisson(means * rng.gamma(10, 0.1, means.shape)) * 1.0
    np.fill_diagonal(counts, np.nan)
    flows = xr.DataArray(counts, {"origin": places, "destination": places})
    groups = pd.Series(np.repeat(list("wxyz"), 3), places)

    def coarse(table):
        for dim in ("origin", "destination"):
            table = table.assign_coords({dim: groups.values}).groupby(dim).sum()
        return table

    def totals(table):
        sums = table.sum("destination").to_series(), table.sum("origin").to_series()
        return dict(zip(("outflows", "inflows"), sums, strict=True))

    cost = iot.LinearCost({"distance": pd.DataFrame(distance, places, places)})
    return SimpleNamespace(flows=flows, cost=cost, groups=groups, coarse=coarse, totals=totals)

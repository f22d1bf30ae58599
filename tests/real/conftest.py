import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist


@pytest.fixture(scope="session")
def trade_like():
    """Makes amounts whose errors last and are alike both ways, and which no noise model fits."""

    def make(places=14, years=3, seed=0, ties=0.0):
        rng = np.random.default_rng(seed)
        sites, own = rng.random((places, 2)), rng.normal(size=(places, places))
        coords = {"year": range(years), "origin": range(places), "destination": range(places)}
        bloc = np.arange(places) % 3
        start = rng.integers(1, 2 * years, (places, places))
        facts = {
            "distance": np.log(cdist(sites, sites) + 0.05) * np.ones((years, 1, 1)),
            "treaty": 1.0 * (np.arange(years)[:, None, None] >= np.minimum(start, start.T)),
        }
        sizes = rng.normal(size=places) + 0.1 * rng.normal(size=(2, years, places))
        logs = sizes[0, :, :, None] + sizes[1, :, None] - facts["distance"] + facts["treaty"] / 2
        logs += 0.3 * (own + own.T) + ties * np.equal.outer(bloc, bloc)
        flows = 30 * np.exp(logs + 0.2 * rng.normal(size=logs.shape))
        flows = xr.DataArray(flows * np.where(np.eye(places), np.nan, 1), coords)
        return flows, {name: flows.copy(data=x) for name, x in facts.items()}

    return make

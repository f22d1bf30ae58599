import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_iot as iot


def zones(count, seed=0, alpha=4.0):
    """Local flows with beta 2.5, mostly zero if the zones are many, and the zones' points."""
    rng, names = np.random.default_rng(seed), [f"z{k:03}" for k in range(count)]
    points = rng.random((count, 2)) * count**0.5
    distance = np.linalg.norm(points[:, None] - points, axis=-1) + np.eye(count)
    mean = 60 * np.outer(*rng.lognormal(0, 0.7, (2, count))) / (distance + 0.1) ** 2.5
    flows = rng.poisson(mean * rng.gamma(alpha, 1 / alpha, mean.shape)) * 1.0
    labels = {"origin": names, "destination": names}
    return xr.DataArray(flows, labels), pd.DataFrame(points, names, ["x", "y"])


@pytest.fixture(name="zones", scope="session")
def zones_fixture():
    return zones


@pytest.fixture(scope="session")
def large():
    """A table just too large to keep for each draw, with an empty row and a few gaps."""
    flows, points = zones(520)
    flows[7] = 0
    flows[3, 10:20] = np.nan
    model = iot.build_model(flows, iot.DistanceCost(points), noise=iot.QuasiPoisson())
    return flows, points, model, iot.sample(model, 100, method="laplace", random_seed=0)

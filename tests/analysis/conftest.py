from functools import cache
from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.analysis.prior import prior_fit
from pymc_iot.model.fit import Fit
from pymc_iot.sampling.results import data_groups


@pytest.fixture(scope="session")
def unsampled():
    """Make a result whose draws come from the prior. It needs no compilation."""

    def make(model, draws=120):
        groups = data_groups(model)
        empty = xr.Dataset(coords={"chain": [0], "draw": [0]})
        with patch("pymc_iot.analysis.prior.PRIOR_DRAWS", draws + 200):
            prior = prior_fit(Fit(xr.DataTree.from_dict(groups | {"posterior": empty}))).draws
        halves = [prior.isel(draw=slice(k, draws, 2)) for k in range(2)]
        posterior = xr.concat(halves, "chain").assign_coords(chain=[0, 1], draw=range(draws // 2))
        kept = prior.isel(draw=slice(draws, draws + 200))
        return xr.DataTree.from_dict(groups | {"posterior": posterior, "prior": kept})

    return make


@pytest.fixture(scope="session")
def counts():
    """Make a table of counts, with a place for each letter and any leading dimensions."""

    def make(origins="ABCDEF", destinations=None, **leading):
        coords = leading | {"origin": list(origins), "destination": list(destinations or origins)}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(np.random.default_rng(3).integers(20, 200, shape) * 1.0, coords)

    return make


@pytest.fixture(scope="session")
def ring():
    """A ring of five places, and F, whose only border is with A."""
    return nx.Graph(["AB", "BC", "CD", "DE", "EA", "AF"])


@pytest.fixture(scope="session")
def ring_draws(unsampled, counts, ring):
    return unsampled(iot.build_model(counts(), iot.GraphCost(ring)))


@pytest.fixture(scope="session")
def general_fit():
    """Fit the paper's general cost, with its exact solver and noise, on five places."""

    @cache
    def fit(sigma):
        cost, noise = iot.GeneralCost(), iot.Gaussian(sigma)
        truth = iot.simulate(cost, 5, noise=noise, random_seed=1)
        model = iot.build_model(truth["flow"], cost, iot.Exact(), noise)
        run = {"draws": 500, "thin": 100, "tune": 10_000, "cores": 1, "progressbar": False}
        return iot.sample(model, random_seed=1, **run)

    return fit

from functools import cache

import networkx as nx
import pytest

import pymc_iot as iot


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

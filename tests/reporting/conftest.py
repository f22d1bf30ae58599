import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pymc_iot as iot
from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.evaluation import Program
from pymc_iot.inference import groups as results


@pytest.fixture
def ax():
    return Figure(figsize=(5.4, 4.4), layout="constrained").add_subplot()


@pytest.fixture(scope="session")
def unfitted():
    """Makes a result whose posterior is the prior: any kind of model, with nothing to compile.

    Like a result of pm.sample, it has no prior, log_prior or log_likelihood group.
    """

    def make(flows, cost, chains=2, draws=60, **choices):
        model, rng = iot.build_model(flows, cost, **choices), np.random.default_rng(0)
        program = Program([], model.free_RVs)
        rows = [program(rng=rng) for _ in range(chains * draws)]
        free = dict(zip(model.free_RVs, map(np.array, zip(*rows, strict=True)), strict=True))
        derived = zip(model.deterministics, evaluate_draws(model.deterministics, free), strict=True)
        arrays = {
            variable.name: values.reshape(chains, draws, *values.shape[1:])
            for variable, values in (free | dict(derived)).items()
        }
        posterior = results.dataset(model, arrays, ("chain", "draw"))
        return xr.DataTree.from_dict({"posterior": posterior} | results.data_groups(model))

    return make


@pytest.fixture(scope="session")
def cut():
    """Makes a result with only some of another's chains and draws."""

    def make(idata, **positions):
        groups = {name: group.to_dataset() for name, group in idata.children.items()}
        for name in ("posterior", "sample_stats", "log_prior", "log_likelihood"):
            groups[name] = groups[name].isel(positions).copy(deep=True)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(idata.attrs))} | groups)

    return make


@pytest.fixture(scope="session")
def panel_fit(counts, unsampled):
    """A drift, with more pairs than a page writes out. Its draws are the prior's."""
    places = [f"P{k}" for k in range(22)]
    distance = pd.DataFrame(np.random.default_rng(0).random((22, 22)), places, places)
    cost = iot.LinearCost({"distance": distance})
    return unsampled(iot.build_model(counts(places, year=[2020, 2021]), cost, drift="year"), 60)

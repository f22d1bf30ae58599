import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings
from scipy.spatial.distance import cdist

import pymc_iot as iot

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Real tables have such errors, and so do some made-up ones. It has a test of its own.
    config.addinivalue_line("filterwarnings", "ignore:Neighbouring pairs err alike")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public tables, which the project may not redistribute."""
    if named := os.environ.get("PYMC_IOT_PUBLIC_TABLES"):
        return Path(named).resolve()
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not beside.is_dir():
        pytest.skip("set PYMC_IOT_PUBLIC_TABLES to the folder of public tables")
    return beside


@pytest.fixture(scope="session")
def six_flows():
    """The six-country table, with its two reports."""
    return iot.read_flows(iot.example_path("six_countries.csv"), value=["receiver", "sender"])


@pytest.fixture(scope="session")
def six_borders():
    return iot.read_graph(iot.example_path("six_countries_borders.csv"))


@pytest.fixture(scope="session")
def demo_fit(six_flows, six_borders):
    """The demo's model: a graph cost, two reports, NUTS. Tests must not change it."""
    model = iot.build_model(six_flows, iot.GraphCost(six_borders))
    return iot.sample(model, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def paper_fit(six_flows, six_borders):
    """The paper's model: a graph cost, the exact solver, Gaussian noise, Metropolis."""
    flows = six_flows.sel(report="receiver")
    model = iot.build_model(flows, iot.GraphCost(six_borders), iot.Exact(), iot.Gaussian(0.04))
    return iot.sample(model, draws=500, thin=100, tune=10_000, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def linear_cost():
    """Distance in km and a shared language, for twelve made-up places."""
    rng = np.random.default_rng(0)
    sites, language = rng.uniform(0, 1000, (12, 2)), rng.integers(3, size=12)
    labels = list("ABCDEFGHIJKL")
    tables = {"distance": cdist(sites, sites), "language": np.equal.outer(language, language)}
    return iot.LinearCost({k: pd.DataFrame(x, labels, labels) for k, x in tables.items()})


@pytest.fixture(scope="session")
def linear_truth(linear_cost):
    values = {"beta": [0.004, -0.7], "alpha": 10, "total": 1e6}
    return iot.simulate(linear_cost, noise=iot.NegativeBinomial(), values=values, random_seed=1)


@pytest.fixture(scope="session")
def linear_fit(linear_cost, linear_truth):
    """The default model of `linear_truth`: the quasi-likelihood, free margins, NUTS."""
    model = iot.build_model(linear_truth["flow"], linear_cost)
    return iot.sample(model, draws=500, tune=500, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def counts_fit(linear_cost, linear_truth):
    """The model that made `linear_truth`, whose likelihood is that of each cell."""
    model = iot.build_model(linear_truth["flow"], linear_cost, noise=iot.NegativeBinomial())
    return iot.sample(model, draws=500, tune=500, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def unsampled():
    """Make a result whose draws come from the prior. It needs no compilation."""
    from pymc_iot.analysis.prior import prior_fit
    from pymc_iot.inference.groups import data_groups
    from pymc_iot.results.fit import Fit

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
def prior_point():
    """Make a draw from a model's prior in the sampler's coordinates, by their names."""
    from pymc_iot.backend.evaluation import evaluate

    def make(model, rng):
        pairs = [(x, model.rvs_to_transforms[x]) for x in model.free_RVs]
        values = evaluate([t.forward(x, *x.owner.inputs) if t else x for x, t in pairs], rng=rng)
        return {model.rvs_to_values[x].name: y for (x, _), y in zip(pairs, values, strict=True)}

    return make


STOPPED_COMMAND = """
import os, signal, sys
from pymc_iot.cli.main import main
from pymc_iot.inference.checkpoint import Checkpoint

def save_and_stop(self, state, when_due=False, save=Checkpoint.save):
    header, arrays = state()
    save(self, lambda: (header, arrays))
    if when_due and {when}:
        os.kill(os.getpid(), {stop:d})

signal.signal(signal.SIGINT, signal.default_int_handler)
Checkpoint.save = save_and_stop
sys.exit(main())
"""


@pytest.fixture(scope="session")
def stopped_command():
    """Run a command that gets a signal `when` its checkpoint's `arrays` satisfy an expression.

    Checkpoints are otherwise due by the clock, and a fast machine ends the run before one is.
    """

    def run(command, stop, when):
        program = STOPPED_COMMAND.format(stop=stop, when=when)
        return subprocess.run([sys.executable, "-c", program, *command], check=False).returncode

    return run

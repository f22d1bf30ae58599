import shlex

import numpy as np
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.cli.main import build_parser
from pymc_iot.reporting.diagnostics import disputed_borders
from pymc_iot.reporting.page import headline
from pymc_iot.reporting.study import Study
from pymc_iot.reporting.trust import assess


@pytest.fixture
def mixed(linear_fit, cut):
    """The linear fit with its draws dealt out afresh, so that the chains agree by construction."""
    idata = cut(linear_fit)
    order = np.random.default_rng(0).permutation(idata["posterior"]["alpha"].size)
    for array in idata["posterior"].values():
        array.values[:] = np.concatenate(array.values)[order].reshape(array.shape)
    return idata


def test_a_good_fit_of_the_true_model_is_trusted(mixed):
    assert assess(Study(mixed)).concerns == []
    assert headline(mixed).startswith("Can this fit be trusted? Yes.")


def test_a_table_that_says_little_about_costs_brings_a_caution(demo_fit):
    assert assess(Study(demo_fit)).level == "caution"
    assert "about costs" in headline(demo_fit)


def test_chains_that_disagree_are_refused_and_their_border_is_named(demo_fit, cut):
    idata = cut(demo_fit)
    idata["posterior"]["f"].loc[{"chain": 0, "edge": "PL->CZ"}] *= 30
    idata.attrs["command"] = "pymc-iot fit 'my flows.csv' --draws=1000 --tune 1000 --edges b.csv"
    text, study = headline(idata), Study(idata)
    assert "have not converged" in text and "Do not publish" in text and "`" not in text
    assert list(disputed_borders(study).index) == ["CZ<->PL"]
    command = shlex.split(assess(study).command)
    args = build_parser().parse_args(command[1:])
    assert (args.flows, args.draws, args.tune, args.force) == ("my flows.csv", 4000, 2000, True)
    assert command.count("--tune") == 1


def test_metropolis_is_told_to_thin_more(paper_fit, cut):
    assert "--thin 100" in headline(cut(paper_fit, draw=slice(30)))


def test_a_partial_run_is_never_trusted(mixed):
    idata = mixed
    idata["posterior"].attrs["partial"] = 1
    idata.attrs["partial"] = 1
    assert headline(idata).startswith("Can this fit be trusted? No: the run is partial.")


def test_divergences_and_failed_solves(mixed):
    idata = mixed
    idata.attrs["failed_solves"] = 1234
    assert assess(Study(idata)).level == "caution" and "1,234 proposals" in headline(idata)
    idata["sample_stats"]["diverging"].values[0, :50] = True
    assert assess(Study(idata)).flags == {"--target-accept": "0.99"}


def test_a_longer_run_keeps_its_thinning(mixed):
    mixed.attrs["thin"] = 3
    mixed["posterior"]["alpha"].values[0] *= 3
    assert assess(Study(mixed)).flags["--thin"] == "3"


def test_a_fit_that_misses_the_total_is_refused(mixed):
    mixed["posterior"]["total"].values[:] *= 3
    assert assess(Study(mixed)).answer == "No: the model does not suit the data."
    assert "times the observed ones" in headline(mixed)


def test_overdispersed_poisson_is_refused(linear_fit, linear_truth, linear_cost, unfitted):
    poisson = unfitted(linear_truth["flow"], linear_cost, noise=iot.Poisson())
    # A Poisson fit's draws huddle about the best fit.
    draws = linear_fit["posterior"].to_dataset()[list(poisson["posterior"])]
    middle = draws.mean(("chain", "draw"))
    huddled = (middle + (draws - middle) / 100).transpose("chain", "draw", ...)
    idata = xr.DataTree.from_dict({"posterior": huddled, "constant_data": poisson["constant_data"]})
    trust = assess(Study(idata))
    assert trust.level == "unsound"
    assert trust.flags["--noise"] is None


def test_a_sigma_that_drowns_the_data_is_refused(six_flows, unfitted):
    with pytest.warns(iot.FitWarning, match="sigma"):
        idata = unfitted(six_flows[0], iot.ToeplitzCost(), noise=iot.Gaussian(0.9))
    fatal = [x for x in assess(Study(idata)).concerns if "says almost nothing" in x.finding]
    assert np.all([x.fatal for x in fatal]) and "--sigma" in fatal[0].advice.flags

"""Models written by hand: no finished run is lost, and a model's error is its own."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend import nutpie_bridge as bridge
from pymc_iot.inference import groups as results
from pymc_iot.inference.prior import prior_groups

SHORT = {"draws": 100, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
SEEN = [0.1, 0.5, 0.4]
RING = np.eye(3, k=1) + np.eye(3, k=-1)
MEANS = {
    "neighbours": lambda x: pm.CAR("z", np.zeros(3), RING, 0.8, 1.0) + x,
    "branch": lambda x: pytensor.ifelse(x > 0, x, x / 2) + pt.zeros(3),
    "walk": lambda x: pm.GaussianRandomWalk("z", 0, pt.exp(x), init_dist=pm.Normal.dist(), shape=3),
    "loop": lambda x: pytensor.scan(pt.tanh, outputs_info=x, n_steps=3, return_updates=False),
}


def normal(mean=lambda x: x):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("x")), 0.3, observed=SEEN)
    return model


@pytest.mark.parametrize(
    "name", ["branch", *(pytest.param(x, marks=pytest.mark.slow) for x in MEANS if x != "branch")]
)
def test_every_group_is_made(name):
    idata = iot.sample(normal(lambda x: pm.Deterministic("mean", MEANS[name](x))), **SHORT)
    expected = stats.norm.logpdf(SEEN, idata.posterior["mean"], 0.3)
    np.testing.assert_allclose(idata.log_likelihood["y"], expected, rtol=1e-6, atol=1e-6)
    assert abs(idata.prior["x"].std() - 1) < 4 / np.sqrt(2 * idata.prior.sizes["draw"])


def test_a_failure_after_sampling_costs_only_its_own_part(monkeypatch):
    whole = iot.sample(normal(), **SHORT)
    with normal() as model:
        pm.Deterministic("broken", Assert("too large")(model["x"], model["x"] < 0.2))
    monkeypatch.setattr(results, "density_graphs", lambda *_: 1 / 0)
    with pytest.warns(iot.FitWarning, match="The draws are kept") as caught:
        idata = iot.sample(model, **SHORT)
    assert ["too large" in str(x.message) for x in caught] == [True, False, True]
    np.testing.assert_array_equal(idata.posterior["x"], whole.posterior["x"])
    assert "observed_data" in idata.children


def test_labels_of_any_kind_are_saved(tmp_path):
    with pm.Model(coords={"pair": [("a", 1), ("b", 2), None]}) as model:
        pm.Normal("y", pm.Normal("x"), 0.3, observed=SEEN, dims="pair")
    iot.save(iot.sample(model, **SHORT), tmp_path / "posterior.nc")
    assert iot.load(tmp_path).observed_data["pair"][0] == "('a', 1)"


def test_only_a_potential_of_the_likelihood_keeps_the_prior():
    for name, kept in {"y_weight": True, "tilt": False}.items():
        with normal() as model:
            pm.Potential(name, -(model["x"] ** 2))
        assert bool(prior_groups(results.Space(model, False), np.random.default_rng(0))) == kept


@pytest.mark.parametrize("through_python", [False, True])
def test_an_error_in_the_model_is_raised_as_it_is(through_python, monkeypatch):
    if through_python:
        monkeypatch.setattr(bridge.Target, "_native", bridge.Target._through_python)
    model = normal(lambda x: Assert("out of range")(x, x < 0.81))
    with pytest.raises(AssertionError, match="out of range"):
        iot.sample(model, **SHORT)


def test_without_nutpies_own_classes_the_draws_are_the_same(monkeypatch):
    fast = iot.sample(normal(), **SHORT)
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    with pytest.warns(iot.FitWarning, match="more slowly"):
        slow = iot.sample(normal(), **SHORT)
    np.testing.assert_array_equal(slow.posterior["x"], fast.posterior["x"])


def test_reaching_the_largest_tree_depth_is_reported(caplog):
    with caplog.at_level(logging.WARNING):
        iot.sample(normal(), max_treedepth=1, extras=False, **SHORT)
    assert "reached the largest tree depth, 1" in caplog.text

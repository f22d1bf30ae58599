"""The front door: NUTS, the result's form, and what PyMC and ArviZ can do with it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_iot as iot
from pymc_iot.results.convergence import convergence

QUIET = {"progressbar": False, "extras": False}


def test_nuts_and_metropolis_agree_through_the_sinkhorn_gradient():
    flows = iot.simulate(iot.ToeplitzCost(), 4, random_seed=2)["flow"]
    model = iot.build_model(flows, iot.ToeplitzCost(), iot.Sinkhorn(0.04), iot.Gaussian(0.04))
    nuts = iot.sample(model, random_seed=1, **QUIET)
    walk = iot.sample(model, 1000, 5000, thin=50, method="metropolis", random_seed=1, **QUIET)
    assert (nuts.attrs["method"], walk.attrs["method"]) == ("nuts", "metropolis")
    for name in ("p", "q", "f"):
        means = [x.posterior[name].mean(("chain", "draw")) for x in (nuts, walk)]
        error = np.hypot(*(az.mcse(x, var_names=[name])[name] for x in (nuts, walk)))
        assert (abs(means[0] - means[1]) < 4 * error).all()
    again = iot.sample(model, random_seed=1, cores=1, **QUIET)
    np.testing.assert_array_equal(again.posterior["f"], nuts.posterior["f"])


def test_the_demo_converges(demo_fit):
    assert convergence(demo_fit).problems == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_pymc_and_arviz_work_on_the_result(linear_fit, linear_cost, linear_truth):
    assert "beta[distance]" in az.summary(linear_fit, var_names=["beta"]).index
    assert az.loo(linear_fit).n_data_points == 132
    few = linear_fit.isel(draw=slice(50), missing_dims="ignore").copy()
    with iot.build_model(linear_truth["flow"], linear_cost):
        prior = pm.sample_prior_predictive(20, random_seed=1)
        drawn = pm.sample_posterior_predictive(few, random_seed=1, progressbar=False)
        density = pm.compute_log_likelihood(few, extend_inferencedata=False, progressbar=False)
    assert prior.prior_predictive["flow"].shape == (1, 20, 132)
    ratio = drawn.posterior_predictive["flow"].mean(("chain", "draw")) / few.observed_data["flow"]
    assert 0.8 < ratio.median() < 1.25
    np.testing.assert_allclose(density["flow"], few.log_likelihood["flow"])


@pytest.mark.slow
def test_pymc_finds_the_stored_likelihood_of_each_cell(counts_fit, linear_cost, linear_truth):
    few = counts_fit.isel(draw=slice(50), missing_dims="ignore").copy()
    with iot.build_model(linear_truth["flow"], linear_cost, noise=iot.NegativeBinomial()):
        density = pm.compute_log_likelihood(few, extend_inferencedata=False, progressbar=False)
    np.testing.assert_allclose(density["flow"], few.log_likelihood["flow"])


def test_chains_that_disagree_are_reported(paper_fit):
    apart = paper_fit.copy(deep=True)
    apart.posterior["f"].loc[{"chain": 0, "edge": "DE->PL"}] += 1
    assert "have not converged" in convergence(apart).problems[0].finding
    assert "f[DE->PL]" in convergence(apart).problems[0].finding


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nuts"}, "piecewise constant"),
        ({"method": "hmc"}, "'auto', 'laplace', 'metropolis' or 'nuts'"),
        ({"scales": {"w": 0.1}}, "blocks are u, v, f"),
        ({"scales": {"u": 0}}, "positive number"),
        ({"draws": 0}, "draws must be"),
        ({"chains": 1.5}, "chains must be"),
        ({"initvals": {"p": 1}}, "not free variables"),
        ({"draws": 10**11}, r"needs about [\d,.]+ GB"),
    ],
)
def test_bad_arguments_are_named(options, message):
    model = iot.build_model(np.ones((3, 3)), iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(0.1))
    with pytest.raises(iot.InputError, match=message):
        iot.sample(model, **options)

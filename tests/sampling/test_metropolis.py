"""Both routes to the paper's chain have the right target."""

import arviz as az
import numpy as np
import ot
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend import native
from pymc_iot.kernels.simplex import exact_plan

TABLE = np.array([[0, 20, 8], [12, 0, 30], [25, 5, 0]]) / 100
SIGMA = 0.12
QUIET = {"progressbar": False, "extras": False}


@pytest.fixture(scope="module")
def tiny():
    return iot.build_model(TABLE, iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(SIGMA))


@pytest.fixture(scope="module")
def weighted_prior():
    """Importance sampling: draws of (u, v, f) from the prior, and the misfit of each."""
    draws = np.random.default_rng(0).random((60_000, 10))
    offsets = np.subtract.outer(np.arange(3), np.arange(3)).T
    misfit = np.empty(len(draws))
    for k, x in enumerate(draws):
        weights = np.insert(x[6:], 2, 0)[offsets + 2]
        cost = weights / weights.sum() + 10 * np.eye(3)
        p, q = x[:3] / x[:3].sum(), x[3:6] / x[3:6].sum()
        plan = exact_plan(p, q, cost)[0]
        if k < 200:
            assert (plan * cost).sum() == pytest.approx(ot.emd2(p, q, cost), abs=1e-6)
        misfit[k] = ((TABLE - plan) ** 2).sum() / (2 * SIGMA**2)
    return draws, misfit


def assert_target(idata, weighted_prior):
    draws, misfit = weighted_prior
    weights = np.exp(-misfit) / np.exp(-misfit).sum()
    chain = np.concatenate([idata.posterior[name].values for name in "uvf"], axis=-1)
    for power in (1, 2):
        expected = weights @ draws**power
        error = np.sqrt(weights**2 @ (draws**power - expected) ** 2)
        values = xr.Dataset({"x": (("chain", "draw", "k"), chain**power)})
        error = np.hypot(error, az.mcse(values)["x"].values)
        assert error.max() < 0.02
        assert (abs((chain**power).mean(axis=(0, 1)) - expected) < 4 * error).all()


@pytest.mark.parametrize(
    "options", [{}, {"scales": {"u": 0.1, "v": 0.5, "f": 0.2}}, {"temperatures": 3}]
)
def test_compiled_sweeps_match_importance_sampling(tiny, weighted_prior, options):
    assert_target(
        iot.sample(tiny, 2000, 2000, thin=20, random_seed=1, **QUIET, **options), weighted_prior
    )


@pytest.mark.slow
def test_the_step_matches_importance_sampling_in_spawned_chains(tiny, weighted_prior):
    step = iot.metropolis(tiny)
    assert isinstance(step, pm.step_methods.CompoundStep)
    assert [x.block.name for x in step.methods] == ["u", "v", "f"]
    idata = pm.sample(
        10_000,
        tune=1000,
        step=step,
        model=tiny,
        chains=2,
        cores=2,
        mp_ctx="spawn",
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert_target(idata, weighted_prior)
    assert (idata.sample_stats["scale_f"].std("draw") < 1e-12).all()
    np.testing.assert_allclose(iot.plan(idata, 4).sum(("origin", "destination")), 1)


def test_both_routes_propose_in_the_box_itself():
    """Under a flat density, a move is accepted exactly when it stays in the box."""
    with pm.Model() as model:
        pm.Uniform("x", 0, 2, shape=3)
    inside = (1 - 2 * 0.1 / np.sqrt(2 * np.pi)) ** 3
    compiled = iot.sample(model, 20_000, 100, random_seed=1, scales={"x": 0.2}, **QUIET)
    step = iot.metropolis(model, {"x": 0.2})
    ordinary = pm.sample(
        20_000,
        tune=100,
        step=step,
        model=model,
        chains=1,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    for idata in (compiled, ordinary):
        error = az.mcse(idata.sample_stats.to_dataset()[["accept_x"]])["accept_x"]
        assert abs(idata.sample_stats["accept_x"].mean() - inside) < 4 * error
        np.testing.assert_allclose(idata.sample_stats["scale_x"], 0.2)


def test_draws_depend_on_the_seed_alone(tiny):
    def run(**options):
        return iot.sample(tiny, **{"draws": 60, "tune": 50, "random_seed": 3} | QUIET | options)

    first = run(cores=1).posterior["f"].values
    np.testing.assert_array_equal(run(cores=2).posterior["f"], first)
    np.testing.assert_array_equal(run(draws=20, thin=3).posterior["f"], first[:, 2::3])
    assert not np.array_equal(run(random_seed=4).posterior["f"], first)
    assert not np.array_equal(first[0], first[1])


def test_scales_are_tuned_in_warm_up_only_and_for_each_chain(paper_fit):
    scales = paper_fit.sample_stats["scale_u"]
    assert (scales.max("draw") == scales.min("draw")).all()
    assert len(set(scales[:, 0].values)) == 4
    assert (paper_fit.warmup_sample_stats["scale_u"].std("draw") > 0).all()
    assert 0.15 < paper_fit.sample_stats["accept_u"].mean() < 0.4


def test_tempering_crosses_between_modes():
    with pm.Model() as model:
        x = pm.Uniform("x", -3, 3)
        pm.Normal("y", x**2, 0.05, observed=4.0)
    options = {"random_seed": 1, "thin": 10, "scales": {"x": 0.3}} | QUIET
    stuck = iot.sample(model, 2000, 2000, **options).posterior["x"]
    assert set((stuck > 0).mean("draw").values) <= {0, 1}
    free = iot.sample(model, 2000, 5000, temperatures=7, **options).posterior["x"]
    side = (free > 0).astype(float).to_dataset()
    assert az.mcse(side)["x"] < 0.05
    assert abs(side["x"].mean() - 0.5) < 4 * az.mcse(side)["x"]


def test_failed_solves_are_rejected_counted_and_reported():
    with pm.Model() as model:
        epsilon = pm.Uniform("epsilon", -1, 3)
        plan = iot.ops.sinkhorn([0.5, 0.5], [0.5, 0.5], np.eye(2), epsilon)
        pm.Normal("y", plan[0, 0], 1, observed=0.2)
    with pytest.warns(iot.FitWarning, match="solve failed"):
        idata = iot.sample(model, 500, 0, random_seed=1, scales={"epsilon": 1}, **QUIET)
    assert idata.posterior["epsilon"].min() > 0
    assert idata.sample_stats["failed_solves"].sum() == idata.attrs["failed_solves"] > 0


def test_without_the_internal_handle_the_draws_are_the_same(tiny, monkeypatch):
    monkeypatch.setattr(native, "MOST_TAPED_VALUES", 0)
    fast = iot.sample(tiny, 50, 50, random_seed=1, **QUIET)
    monkeypatch.setattr(native, "_jitted", lambda function: function.moved_elsewhere)
    with pytest.warns(iot.FitWarning, match="more slowly"):
        slow = iot.sample(tiny, 50, 50, random_seed=1, **QUIET)
    np.testing.assert_array_equal(slow.posterior["f"], fast.posterior["f"])


def test_another_table_of_another_size_is_not_compiled_again(tiny, monkeypatch):
    monkeypatch.setattr(native, "MOST_TAPED_VALUES", 0)
    iot.sample(tiny, 1, 0, **QUIET)
    monkeypatch.delattr(pm, "compile")
    model = iot.build_model(np.ones((7, 7)), iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(0.01))
    assert iot.sample(model, 1, 0, **QUIET).posterior.sizes["offset"] == 12


def test_the_best_state_is_the_optimiser(tiny, weighted_prior):
    mode = iot.find_map(tiny, sweeps=20_000)
    assert mode["misfit"] < weighted_prior[1].min()
    assert mode.attrs["lp"] == pytest.approx(
        9 * stats.norm.logpdf(0, 0, SIGMA) - mode["misfit"].item()
    )

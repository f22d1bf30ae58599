"""PyMC's and ArviZ's own functions are right on a model from build_model, or refuse."""

import copy
import subprocess
import sys

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.distributions import Apportion
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.inference.gravity_posterior import gravity_of

QUICK = {"method": "laplace", "random_seed": 1, "progressbar": False}
DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def flows(linear_truth):
    return linear_truth["flow"]


def likelihood_at(model, idata, draw=0):
    """The observed variables' log density, at one draw of a result."""
    point = {}
    for x in model.free_RVs:
        own = pt.as_tensor(idata.posterior[x.name][0, draw].values * 1.0)
        transform = model.rvs_to_transforms[x]
        own = transform.forward(own, *x.owner.inputs) if transform else own
        point[model.rvs_to_values[x]] = evaluate([own])[0]
    return evaluate([model.observedlogp], point)[0]


@pytest.mark.parametrize(
    "priors",
    [
        {"beta": pm.Normal.dist(0, 1e-4)},
        {"beta": pm.Flat.dist()},
        {"alpha": pm.Gamma.dist(100, 100), "noise_slope": pm.Normal.dist(1, 0.01)},
        {"origin_effect": pm.ZeroSumNormal.dist(0.1, shape=12), "total": pm.LogNormal.dist(3, 1)},
    ],
    ids=["tight", "flat", "noise", "margins"],
)
def test_the_likelihood_does_not_depend_on_the_prior(flows, linear_cost, linear_fit, priors):
    usual, other = (iot.build_model(flows, linear_cost, priors=x) for x in (None, priors))
    assert likelihood_at(other, linear_fit) == pytest.approx(likelihood_at(usual, linear_fit))


def test_a_coefficient_that_is_fixed_is_an_offset_however_it_was_fixed(flows, linear_cost):
    alone = iot.LinearCost({"distance": linear_cost.covariates["distance"]})
    expected = iot.sample(iot.build_model(flows, alone), extras=False, **QUICK).posterior
    other = iot.build_model(flows, linear_cost, priors={"language": 3.0})
    for model in (
        iot.build_model(flows, linear_cost, priors={"language": 0.0}),
        pm.do(other, {"beta_given_1": 0.0}),
    ):
        found = iot.sample(model, extras=False, **QUICK).posterior
        # The draws are centred, so their means have no Monte Carlo error.
        assert float(found["beta"][..., 0].mean()) == pytest.approx(
            expected["beta"].mean().item(), 1e-3
        )
        gap = np.log(found["alpha"]).mean() - np.log(expected["alpha"]).mean()
        assert abs(gap) < 1e-3


def test_pm_do_is_the_same_as_fixing_in_priors(flows, linear_cost, linear_fit):
    values = {"beta": np.array([0.001, 0.0]), "alpha": 3.0}
    fixed = iot.build_model(flows, linear_cost, priors=values)
    done = pm.do(iot.build_model(flows, linear_cost), values, prune_vars=True)
    assert likelihood_at(done, linear_fit) == pytest.approx(likelihood_at(fixed, linear_fit))


def test_pm_do_beside_pair_effects_can_be_drawn_from_but_not_fitted(flows, linear_cost):
    done = pm.do(iot.build_model(flows, linear_cost + iot.PairEffects()), {"beta": np.zeros(2)})
    assert evaluate([done["flow"]], rng=np.random.default_rng(0))[0].shape == (132,)
    for fit in (done.logp, lambda: iot.sample(done, **QUICK)):
        with pytest.raises(iot.InputError, match=r"priors="):
            fit()


def test_pm_observe_scores_other_flows_only_cell_by_cell(flows, linear_cost, counts_fit):
    other = flows.values[~np.eye(12, dtype=bool)].astype(int) + 1
    with pytest.raises(iot.InputError, match="Build another model"):
        pm.observe(iot.build_model(flows, linear_cost), {"flow": other}).logp()
    model = iot.build_model(flows, linear_cost, noise=iot.NegativeBinomial())
    mean = iot.predict(counts_fit)[0, 0].values[~np.eye(12, dtype=bool)]
    alpha = float(counts_fit.posterior["alpha"][0, 0])
    expected = stats.nbinom.logpmf(other, alpha, alpha / (alpha + mean)).sum()
    assert likelihood_at(pm.observe(model, {"flow": other}), counts_fit) == pytest.approx(expected)


def test_arviz_scores_the_default_as_we_do(flows, linear_cost, linear_fit):
    ours, theirs = iot.loo(linear_fit), az.loo(linear_fit)
    assert theirs.elpd == pytest.approx(ours.elpd, abs=0.01)
    assert iot.loo(linear_fit.drop_nodes("log_likelihood")).elpd == pytest.approx(ours.elpd)
    stored = linear_fit["log_likelihood"]["flow"][0, 3]
    assert stored.size == 132
    whole = likelihood_at(iot.build_model(flows, linear_cost), linear_fit, 3)
    assert float(stored.sum()) == pytest.approx(whole)


def test_a_sampler_never_computes_the_cells_shares(flows, linear_cost):
    def apportions(graph):
        return any(isinstance(x.owner.op, Apportion) for x in ancestors([graph]) if x.owner)

    total, terms = pt.dscalar(), pt.dvector()
    shares = Apportion()(total, terms)
    assert evaluate([shares], {total: np.array(9.0), terms: np.arange(3.0)})[0].tolist() == [
        2,
        3,
        4,
    ]
    logp = iot.build_model(flows, linear_cost).logp()
    assert apportions(logp) and not apportions(rewrite_graph(logp, clone=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pymc_computes_the_stored_log_likelihood_and_draws_about_the_mean(
    flows, linear_cost, linear_fit
):
    model, idata = iot.build_model(flows, linear_cost), linear_fit.isel(draw=slice(100))
    options = {"model": model, "progressbar": False}
    theirs = pm.compute_log_likelihood(idata, extend_inferencedata=False, **options)
    np.testing.assert_allclose(theirs["flow"], idata["log_likelihood"]["flow"], rtol=1e-8)
    drawn = pm.sample_posterior_predictive(idata, random_seed=1, **options)
    totals = drawn["posterior_predictive"]["flow"].sum("cell")
    gaps = totals - idata.posterior["total"]
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(gaps.size)


@pytest.mark.parametrize("noise", [None, iot.Poisson()], ids=["default", "Poisson"])
def test_copies_keep_the_fast_path(flows, linear_cost, noise):
    model = iot.build_model(flows, linear_cost, noise=noise)
    expected = iot.sample(model, 50, extras=False, **QUICK).posterior["beta"]
    for other in (model.copy(), copy.deepcopy(model), cloudpickle.loads(cloudpickle.dumps(model))):
        idata = iot.sample(other, 50, extras=False, **QUICK)
        assert idata.attrs["margins_eliminated"]
        np.testing.assert_allclose(idata.posterior["beta"].mean(DRAWS), expected.mean(DRAWS), 1e-4)
    with model:
        pm.Normal("count", iot.expected(model)[0, 1], 10, observed=100)
    assert gravity_of(model) is None


def test_another_process_can_score_a_pickled_model(counts, tmp_path):
    model = iot.build_model(counts(year=[1, 2, 3]), iot.PairEffects(), drift="year")
    (path := tmp_path / "model").write_bytes(cloudpickle.dumps(model))
    program = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).logp().dtype)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "float64"


def test_a_second_likelihood_counts_and_is_stored(flows, linear_cost, linear_fit):
    with iot.build_model(flows, linear_cost) as model:
        pm.Normal("study", model["beta"][1], 0.05, observed=[-0.3])
    idata = iot.sample(model, **QUICK)
    assert set(idata["log_likelihood"]) == {"flow", "study"}
    alone, both = linear_fit.posterior["beta"][..., 1], idata.posterior["beta"][..., 1]
    precisions = np.array([float(alone.var()) ** -1, 0.05**-2])
    expected = np.average([alone.mean(), -0.3], weights=precisions)
    # The variance of 500 effective draws is known to 6%, and the weights with it.
    assert float(both.mean()) == pytest.approx(expected, abs=0.06 * abs(float(alone.mean()) + 0.3))


def test_what_a_potential_pins_is_not_called_learned(flows, linear_cost):
    with iot.build_model(flows, linear_cost) as model:
        pm.Potential("belief", -(((model["beta"][1] + 0.7) / 0.001) ** 2) / 2)
    idata = iot.sample(model, **QUICK)
    assert float(idata["prior"]["beta"][..., 1].std()) == pytest.approx(0.001, rel=0.15)
    verdicts = iot.identifiability(idata)["verdict"]
    assert verdicts["beta[language]"] == "mostly prior-driven"
    assert verdicts["beta[distance]"] == "learned"
    with pytest.raises(iot.InputError, match="changed by belief"):
        iot.identifiability(idata.drop_nodes("prior"))


def test_a_noise_that_indexes_its_cells_is_refused(flows, linear_cost):
    class ByOrigin(iot.Noise):
        def parameters(self, table):
            return [iot.Parameter("alpha", pm.LogNormal.dist(2, 2), dims=("origin",))]

        def distribution(self, table, mean, alpha):
            return pm.NegativeBinomial.dist(mu=mean, alpha=alpha[np.nonzero(table.allowed)[0]])

    with pytest.raises(iot.InputError, match="indexes alpha"):
        iot.build_model(flows, linear_cost, noise=ByOrigin())

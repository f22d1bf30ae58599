import arviz_stats
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import pymc_iot as iot
from pymc_iot.analysis import comparison
from pymc_iot.gravity.regression import ppml_mean

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
QUICK = {"draws": 500, "tune": 500, "chains": 2, "cores": 1, "progressbar": False}


def fitted(flows, cost, **options):
    return iot.sample(iot.build_model(flows, cost, **options), random_seed=1, **QUICK)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_in_chunks_is_that_of_arviz(counts_fit, monkeypatch):
    monkeypatch.setattr(comparison, "CHUNK_VALUES", 50_000)
    monkeypatch.setattr(comparison, "_relative_efficiency", lambda *_: 0.8)
    expected = arviz_stats.loo(counts_fit, pointwise=True, reff=0.8)
    for idata in (counts_fit, counts_fit.drop_nodes("log_likelihood")):
        found = iot.loo(idata)
        for name in ("elpd", "se", "p", "good_k", "elpd_i", "pareto_k", "n_data_points"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-7)


def test_weights_that_are_nearly_equal_need_no_smoothing(default_fits, monkeypatch):
    idata = next(iter(default_fits.values()))
    theirs = arviz_stats.loo(idata, pointwise=True)
    monkeypatch.setattr(comparison, "MOST_SMOOTHED", 0)
    ours = iot.loo(idata)
    spared = ours.pareto_k.values == 0
    assert spared.any() and (theirs.pareto_k.values[spared] < theirs.good_k).all()
    np.testing.assert_allclose(ours.elpd_i, theirs.elpd_i, atol=1e-3)


def test_a_large_table_is_scored_on_fewer_draws(counts_fit, monkeypatch):
    monkeypatch.setattr(comparison, "MOST_VALUES", 144 * 500)
    assert iot.loo(counts_fit.drop_nodes("log_likelihood")).n_samples == 500


def test_a_cell_that_the_exact_plan_never_uses_is_scored_exactly(paper_fit):
    result = iot.loo(paper_fit)
    values = paper_fit["log_likelihood"]["flow"].values
    constant = np.ptp(values, axis=(0, 1)) == 0
    assert constant.any()
    np.testing.assert_allclose(result.elpd_i.values[constant], values[0, 0][constant])
    assert (result.pareto_k.values[constant] == 0).all()
    assert not np.isnan(result.pareto_k).any()


def test_pareto_warnings_are_explained(demo_fit):
    with pytest.warns(iot.FitWarning, match="few cells for each parameter"):
        result = iot.loo(demo_fit)
    worst = result.pareto_k.idxmax("cell").item()
    assert f"such as {worst}," in comparison.explain_pareto(result)
    result.pareto_k[:] = 0.1
    assert comparison.explain_pareto(result) is None


def test_the_covariates_that_made_the_data_win_whatever_the_order_of_places(
    counts_fit, linear_truth, linear_cost
):
    distance, language = linear_cost.covariates.values()
    wrong = iot.LinearCost({"distance": distance, "noise": distance * 0 + language.values[::-1]})
    frames = [
        iot.compare(
            {"wrong": fitted(flows, wrong, noise=iot.NegativeBinomial()), "right": counts_fit}
        )
        for flows in (linear_truth["flow"], linear_truth["flow"][::-1, ::-1])
    ]
    for frame in frames:
        assert frame.index.tolist() == ["right", "wrong"]
        assert -frame.loc["wrong", "elpd_diff"] > 2 * frame.loc["wrong", "dse"]
        assert frame["weight"].sum() == pytest.approx(1)
    assert frames[0].loc["wrong", "dse"] == pytest.approx(frames[1].loc["wrong", "dse"], rel=0.1)


@pytest.fixture(scope="module")
def default_fits():
    """Of one table, with and without the covariate that matters besides distance."""
    rng = np.random.default_rng(0)
    distance, language, idle = rng.random((3, 12, 12))
    mean = np.exp(np.add.outer(*rng.normal(3, 0.5, (2, 12))) - 2 * distance + language)
    flows = rng.poisson(mean * rng.gamma(10, 0.1, mean.shape))
    costs = {"wrong": idle, "right": language}
    costs = {k: iot.LinearCost({"distance": distance, "other": x}) for k, x in costs.items()}
    return {name: fitted(flows, cost) for name, cost in costs.items()}


def test_the_right_covariates_win_under_the_quasi_likelihood(default_fits):
    assert all("quasi_likelihood" in x.posterior for x in default_fits.values())
    frame = iot.compare(default_fits)
    assert frame.index.tolist() == ["right", "wrong"] and not frame.attrs["cautions"]
    assert -frame.loc["wrong", "elpd_diff"] > 2 * frame.loc["wrong", "dse"]


def test_a_quasi_likelihoods_score_is_that_of_refitting_without_each_pair(default_fits):
    idata, moves = default_fits["right"], ~np.eye(12, dtype=bool)
    flows, covariates = (idata.constant_data[x].values for x in ("flow_table", "covariates"))
    means = np.ones((12, 12))
    for a, b in np.argwhere(np.triu(moves)):
        seen = moves.copy()
        seen[a, b] = seen[b, a] = False
        refitted = ppml_mean((flows * seen)[None], seen[None], covariates[:, None])[0]
        means[a, b], means[b, a] = refitted[a, b], refitted[b, a]
    alpha, slope = (idata.posterior[x].values.reshape(-1, 1) for x in ("alpha", "noise_slope"))
    flows, means = flows[moves], means[moves]
    alpha = alpha * ((means + 1) / (np.median(flows) + 1)) ** slope
    # The harmonic mean leaves each cell out of the noise's parameters too.
    expected = np.log(stats.hmean(stats.nbinom.pmf(flows, alpha, alpha / (alpha + means))))
    found = iot.loo(idata)
    # Scores that differ by less than 4 are taken to be alike.
    assert abs(found.elpd - expected.sum()) < 2
    assert np.corrcoef(found.elpd_i, expected)[0, 1] > 0.99


def test_a_tie_is_called_one(counts_fit):
    frame = iot.compare({"a": counts_fit, "b": counts_fit.isel(draw=slice(0, 400))})
    assert "cannot choose" in frame.attrs["cautions"][-1]


@pytest.mark.slow
def test_the_structure_and_noise_that_made_the_data_win():
    places = list("ABCDEFGHI")
    grid = nx.relabel_nodes(nx.grid_2d_graph(3, 3), lambda node: places[3 * node[0] + node[1]])
    costs = {"graph": iot.GraphCost(grid), "toeplitz": iot.ToeplitzCost()}
    values = {"alpha": 20, "total": 1e6, "epsilon": 0.005}
    for name, cost in costs.items():
        truth = iot.simulate(
            cost, places, noise=iot.NegativeBinomial(), values=values, random_seed=1
        )
        fits = {
            other: fitted(truth["flow"], x, noise=iot.NegativeBinomial())
            for other, x in costs.items()
        }
        fits["poisson"] = fitted(truth["flow"], costs["toeplitz"], noise=iot.Poisson())
        frame = iot.compare(fits)
        assert frame.index[0] == name
        assert -frame["elpd_diff"].iloc[1] > 2 * frame["dse"].iloc[1]


def test_models_that_cannot_be_ranked_are_refused(unsampled, counts):
    def result(flows, **options):
        return unsampled(iot.build_model(flows, iot.ToeplitzCost(), **options))

    flows, gaussian = counts(), iot.Gaussian()
    base = result(flows)
    for noise in (iot.LogNormal(), gaussian):
        with pytest.raises(iot.InputError, match="different scales"):
            iot.compare({"a": base, "b": result(flows, noise=noise)})
    pairs = [
        (base, result(flows + 1)),
        (base, result(flows.where(flows != flows[0, 1]))),
        (result(flows, noise=gaussian), result(flows, noise=gaussian, diagonal="include")),
    ]
    for a, b in pairs:
        with pytest.raises(iot.InputError, match="do not score the same flows"):
            iot.compare({"a": a, "b": b})
    with pytest.raises(iot.InputError, match="two or more"):
        iot.compare({"a": base})

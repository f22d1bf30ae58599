import arviz_stats
import networkx as nx
import numpy as np
import pytest

import pymc_iot as iot
from pymc_iot.analysis import comparison

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
QUICK = {"draws": 500, "tune": 500, "chains": 2, "cores": 1, "progressbar": False}


def fitted(flows, cost, **options):
    return iot.sample(iot.build_model(flows, cost, **options), random_seed=1, **QUICK)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_in_chunks_is_that_of_arviz(linear_fit, monkeypatch):
    monkeypatch.setattr(comparison, "CHUNK_VALUES", 50_000)
    monkeypatch.setattr(comparison, "_relative_efficiency", lambda *_: 0.8)
    expected = arviz_stats.loo(linear_fit, pointwise=True, reff=0.8)
    for idata in (linear_fit, linear_fit.drop_nodes("log_likelihood")):
        found = iot.loo(idata)
        for name in ("elpd", "se", "p", "good_k", "elpd_i", "pareto_k", "n_data_points"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-7)


def test_a_large_table_is_scored_on_fewer_draws(linear_fit, monkeypatch):
    monkeypatch.setattr(comparison, "MOST_VALUES", 144 * 500)
    assert iot.loo(linear_fit.drop_nodes("log_likelihood")).n_samples == 500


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
    linear_fit, linear_truth, linear_cost
):
    distance, language = linear_cost.covariates.values()
    wrong = iot.LinearCost({"distance": distance, "noise": distance * 0 + language.values[::-1]})
    frames = [
        iot.compare({"wrong": fitted(flows, wrong), "right": linear_fit})
        for flows in (linear_truth["flow"], linear_truth["flow"][::-1, ::-1])
    ]
    for frame in frames:
        assert frame.index.tolist() == ["right", "wrong"]
        assert -frame.loc["wrong", "elpd_diff"] > 2 * frame.loc["wrong", "dse"]
        assert frame["weight"].sum() == pytest.approx(1)
    assert frames[0].loc["wrong", "dse"] == pytest.approx(frames[1].loc["wrong", "dse"], rel=0.1)


def test_a_tie_is_called_one(linear_fit):
    frame = iot.compare({"a": linear_fit, "b": linear_fit.isel(draw=slice(0, 400))})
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
        fits = {other: fitted(truth["flow"], x) for other, x in costs.items()}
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

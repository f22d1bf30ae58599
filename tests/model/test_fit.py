"""What is computed from a result on demand."""

import numpy as np
import ot
import pytest

import pymc_iot as iot


@pytest.mark.parametrize("name", ["paper_fit", "linear_fit"])
def test_the_plan_solves_the_cost_matrix(name, request):
    idata = request.getfixturevalue(name)
    plans, costs = iot.plan(idata, max_draws=8), iot.cost_matrix(idata, max_draws=8)
    assert plans.dims == costs.dims == ("chain", "draw", "origin", "destination")
    where = {"chain": 1, "draw": plans["draw"].values[-1]}
    p, q = (idata.posterior[x].sel(where).values for x in "pq")
    plan, cost = plans.sel(where).values, costs.sel(where).values
    if name == "paper_fit":
        assert (plan * cost).sum() == pytest.approx(ot.emd2(p, q, cost), abs=1e-7)
    else:
        np.testing.assert_allclose(plan, ot.sinkhorn(p, q, cost, 1, stopThr=1e-14), atol=1e-10)


def test_two_reports_give_one_table_with_intervals(demo_fit):
    table = demo_fit["harmonised"].to_dataset()
    assert table["mean"].sum() == pytest.approx(float(demo_fit.posterior["total"].mean()))
    cell = table.sel(origin="PL", destination="DE")
    assert cell["lower"] < cell["median"] < cell["upper"]
    assert 14_417 < cell["lower"] < 136_927 < cell["upper"]
    coverage = demo_fit.posterior["coverage"].median(("chain", "draw"))
    assert (coverage.sel(place="PL") < coverage.sel(place="DE") / 3).all()


def test_gaps_are_imputed_and_observed_cells_kept(linear_cost, linear_truth):
    flows = linear_truth["flow"]
    hidden = (np.random.default_rng(0).random(flows.shape) < 0.3) & flows.notnull()
    model = iot.build_model(flows.where(~hidden), linear_cost, noise=iot.NegativeBinomial())
    table = iot.sample(model, 500, 500, 2, random_seed=1, progressbar=False)["harmonised"]
    np.testing.assert_array_equal(table["median"].where(~hidden), flows.where(~hidden))
    covered = ((table["lower"] <= flows) & (flows <= table["upper"])).values[hidden]
    assert covered.mean() > 0.9 - 3 * np.sqrt(0.09 / covered.size)
    assert (table["upper"] / table["lower"]).where(hidden).median() < 5


def test_other_results_are_refused(paper_fit):
    with pytest.raises(iot.InputError, match="build_model"):
        iot.plan(paper_fit.drop_nodes("constant_data"))

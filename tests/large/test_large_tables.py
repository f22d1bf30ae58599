"""The paths for large tables, held to the model's own graph and to the paths for small ones."""

import numpy as np
import ot
import pytest

import pymc_iot as iot
from pymc_iot import resources
from pymc_iot.gravity import blocks
from pymc_iot.gravity.effects import effects_solver, without_effects
from pymc_iot.gravity.jackknife import Jackknife
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.regression import Covariates, fit_poisson
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit


def test_blocks_give_the_regression_of_the_whole(zones, monkeypatch):
    flows, points = zones(150)
    table = Table(flows)
    x = iot.DistanceCost(points).covariate_tables(table)["log_distance"].values
    cost, pairs = Covariates(np.array([x, x > 1])[:, None] * 1.0), Pairs(table)
    arrays = np.array([table.counted, table.counted.T]), np.array([table.seen] * 2)
    whole = fit_poisson(*arrays, cost)
    errors = whole.basis @ Jackknife(whole, pairs).influence.T
    monkeypatch.setattr(blocks, "LARGE", 120**2)
    monkeypatch.setattr(blocks.row_blocks, "__defaults__", (5000,))
    parts = fit_poisson(*arrays, cost)
    assert parts.is_large
    np.testing.assert_allclose(parts.estimate, whole.estimate, atol=1e-4)
    np.testing.assert_allclose(parts.mean, whole.mean, rtol=1e-3)
    np.testing.assert_allclose(parts.basis @ Jackknife(parts, pairs).influence.T, errors, atol=2e-4)


def test_large_tables_are_centred_as_small_ones_are():
    rng = np.random.default_rng(0)
    values, cells = rng.random((2, 260, 1000)), rng.random((260, 1000)) < 0.7
    sums = np.hstack([(values * cells).sum(axis) for axis in (2, 1)])
    a, b = np.split(sums @ effects_solver(cells), [260], axis=1)
    expected = values - a[:, :, None] - b[:, None]
    np.testing.assert_allclose(without_effects(values, cells), expected, atol=1e-9)


def test_the_shares_are_those_of_the_models_own_plan(large):
    fit = Fit(large[3], max_draws=8)
    expected = fit.compute("expected")
    for name, dim in (("p", "destination"), ("q", "origin")):
        # They are expanded in the cost, so they are right to a small part of their own doubt.
        posterior, stored = large[3].posterior, fit.draws[name] * fit.draws["total"]
        doubt = (posterior[name] * posterior["total"]).std(("chain", "draw"))
        errors = abs(stored - expected.sum(dim)) / doubt
        assert errors.quantile(0.99) < 0.1
        assert errors.max() < 0.5
    fit.draws = fit.draws.drop_vars("total")  # So that the model computes it in full.
    np.testing.assert_allclose(iot.predict(large[3], max_draws=8), fit.compute("expected"), 1e-9)


def test_the_totals_are_the_tables(large):
    flows, posterior = large[0].where(~np.eye(520, dtype=bool)), large[3].posterior
    fitted, sent = (posterior["p"] * posterior["total"]).mean(("chain", "draw")), flows.sum(axis=1)
    assert np.median(abs(fitted / sent - 1)) < 0.02
    assert fitted[7] < 3  # A larger mean would hardly have given no flow.


def test_a_what_if_is_sinkhorns(large):
    idata = large[3]
    before = iot.predict(idata).values[0, 0]
    after = iot.predict(idata, scale=0.7, close=[("z001", "z002")]).values[0, 0]
    cost = 0.7 * iot.cost_matrix(idata, max_draws=4).values[0, 0]
    cost[1, 2] = cost[2, 1] = 1000
    p, q = (before.sum(axis) / before.sum() for axis in (1, 0))
    plan = ot.sinkhorn(p, q, cost, 1.0, numItermax=20_000, stopThr=1e-12)
    np.testing.assert_allclose(after, plan * before.sum(), rtol=1e-4, atol=1e-9)


def test_summaries_are_those_of_the_draws(large):
    ask = {"covariates": {"log_distance": {("z001", "z002"): -1}}, "outflows": {"z005": 0}}
    idata, ask = large[3], ask | {"max_draws": 20}
    before, after = iot.predict(idata, max_draws=20), iot.predict(idata, **ask)
    pairs, places = (iot.predict(idata, summary=x, **ask) for x in (True, "places"))
    change = (after - before).sel(origin="z001", destination="z002").values
    row = pairs.loc[("z001", "z002"), ["change", "change_lower", "change_upper"]]
    ends = np.quantile(change, [0.05, 0.95], method="weibull")
    np.testing.assert_allclose(row, [change.mean(), *ends], rtol=1e-4)
    assert len(pairs) == 520 * 519
    assert pairs.loc["z005", "flow"].max() < 1e-20
    arrived = after.sum("origin").mean(("chain", "draw"))
    np.testing.assert_allclose(places.loc["moves in", "flow"], arrived, rtol=1e-5)


def test_totals_that_no_table_has_are_refused(large):
    shut = [("z001", x) for x in large[1].index if x not in ("z001", "z007")]
    with pytest.raises(iot.InputError, match="No plan was found"):
        iot.predict(large[3], close=shut)


def test_gaps_are_filled(large):
    cells = iot.harmonise(large[3]).isel(origin=3, destination=slice(10, 20))
    means = iot.predict(large[3], max_draws=40).isel(origin=3, destination=slice(10, 20))
    assert float(cells["mean"].sum()) == pytest.approx(
        float(means.mean(("chain", "draw")).sum()), 0.2
    )
    assert not cells["reports"].any()


def test_a_saved_result_gives_a_small_report_with_a_what_if(large, tmp_path):
    iot.save(large[3], tmp_path / "posterior.nc")
    idata, what_if = iot.load(tmp_path), {"scale": 0.9, "max_draws": 8}
    page = iot.report(idata, tmp_path / "report.html", large[1], what_if=what_if).read_text()
    assert len(page) < 10_000_000
    assert "among the 150 largest of the 520 places" in page
    assert "passed its check" in page
    assert "The flow that changes most" in page
    assert iot.summary(idata).loc["beta[log_distance]", "verdict"] == "learned"


def test_poisson_noise_is_not_trusted_for_its_many_zeros(large):
    from pymc_iot.reporting.page import headline

    model = iot.build_model(large[0], iot.DistanceCost(large[1]), noise=iot.Poisson())
    idata = iot.sample(model, 100, method="laplace", random_seed=0)
    beta = [float(x.posterior["beta"].mean()) for x in (idata, large[3])]
    assert beta[0] == pytest.approx(beta[1], abs=0.002)
    assert "vary far more than the noise allows" in headline(idata)


def test_what_will_not_fit_is_refused_at_once(large, monkeypatch):
    monkeypatch.setattr(resources, "machine_memory", lambda: 2e7)
    with pytest.raises(iot.InputError, match="GB of memory"):
        iot.build_model(large[0], iot.DistanceCost(large[1]))
    monkeypatch.setattr(resources, "machine_memory", lambda: 2e8)  # For the model, not its draws.
    with pytest.raises(iot.InputError, match="max_draws"):
        iot.plan(large[3])

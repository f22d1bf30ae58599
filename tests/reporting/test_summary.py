import arviz_stats
import numpy as np
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.reporting import study
from pymc_iot.reporting.page import headline


def test_every_element_has_a_row_that_agrees_with_arviz(demo_fit):
    table = iot.summary(demo_fit)
    shown = {name.partition("[")[0] for name in table.index}
    assert len(table) == sum(demo_fit["posterior"][name][0, 0].size for name in shown)
    assert {"f", "epsilon", "alpha", "q", "origin_effect"} <= shown and "edge_effect" not in shown
    assert table.index.is_unique
    theirs = arviz_stats.summary(
        demo_fit, var_names=["p", "coverage", "total"], ci_prob=0.9, ci_kind="eti", round_to="none"
    ).rename(columns={"eti90_lb": "lower_90", "eti90_ub": "upper_90"})
    columns = ["mean", "sd", "lower_90", "upper_90", "r_hat", "ess_bulk"]
    np.testing.assert_allclose(table.loc[theirs.index, columns], theirs[columns].astype(float))


def test_verdicts_are_those_of_identifiability(demo_fit):
    rows, columns = ["p[DE]", "f[DE->PL]"], ["contraction", "verdict"]
    ours, theirs = (f(demo_fit).loc[rows, columns] for f in (iot.summary, iot.identifiability))
    assert ours.to_dict() == theirs.to_dict()


def test_a_model_written_by_hand():
    draws = np.random.default_rng(0).normal(3, 2, (1, 4000))
    posterior = xr.Dataset({"x": (("chain", "draw"), draws), "k": (("chain", "draw"), draws * 0)})
    idata = xr.DataTree.from_dict({"posterior": posterior})
    table = iot.summary(idata)
    assert table.loc["x", "mean"] == pytest.approx(3, abs=4 * 2 / np.sqrt(4000))
    assert table[["r_hat", "contraction", "verdict"]].isna().all(axis=None)
    assert "--chains 4" in headline(idata)
    with pytest.raises(iot.InputError, match="posterior"):
        iot.summary(posterior)


def test_a_study_shares_its_work_and_nothing_is_kept_beyond_it(linear_fit, cut, monkeypatch):
    calls, convergence = [], study.convergence
    monkeypatch.setattr(study, "convergence", lambda *x: calls.append(1) or convergence(*x))
    idata = cut(linear_fit, draw=slice(499))
    one = study.Study(idata)
    assert iot.summary(one).loc["alpha", "r_hat"] < 1.05
    headline(one)
    assert len(calls) == 1
    idata["posterior"]["alpha"].values[0] *= 10
    assert iot.summary(idata).loc["alpha", "r_hat"] > 1.2

"""Published answers on trade, and totals on the tables where a negative binomial misses them."""

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from benchmarks import public

QUICK = {"draws": 2000, "chains": 1, "method": "laplace", "random_seed": 1, "extras": False}


@pytest.mark.parametrize("unit", [1, 1e6])
def test_quasi_poisson_matches_the_wto_gravity_guide(public_data, unit):
    flows, facts = public.trade_panel(public_data)
    model = iot.build_model(flows * unit, iot.LinearCost(facts), noise=iot.QuasiPoisson())
    beta = iot.sample(model, **QUICK).posterior["beta"].values[0]
    np.testing.assert_allclose(beta.mean(axis=0), [0.8409, -0.4374, -0.2475, 0.2225], atol=0.02)
    assert 0.03 < beta[:, 0].std() < 0.08


@pytest.mark.parametrize("read", [public.trade, public.world], ids=lambda x: x.__name__)
def test_the_default_has_the_observed_totals(public_data, read):
    flows, facts = read(public_data)
    draws = iot.sample(iot.build_model(flows, iot.LinearCost(facts)), **QUICK).posterior
    fitted = (draws["total"] * draws["p"]).mean(("chain", "draw"))
    assert float(fitted.sum()) == pytest.approx(float(flows.sum()), rel=0.05)
    assert (abs(fitted / flows.sum("destination") - 1) < 0.25).mean() >= 0.9


@pytest.mark.slow
def test_an_agreement_and_nafta_match_yotov_et_al(public_data):
    flows, facts = public.agreements(public_data)
    cost = iot.LinearCost({"agreement": facts["agreement"]}) + iot.PairEffects(symmetric=True)
    model = iot.build_model(flows, cost, noise=iot.QuasiPoisson(), diagonal="include")
    idata = iot.sample(model, 600, 300, 1, random_seed=1, progressbar=False, extras=False)
    beta = idata.posterior["beta"]
    assert float(beta.mean()) == pytest.approx(-0.5572, abs=0.05)
    assert 0.07 < beta.std() < 0.2

    members, without = ["CAN", "MEX", "USA"], facts["agreement"].copy()
    without.loc[{"origin": members, "destination": members}] = 0
    found = iot.predict(idata, covariates={"agreement": without}, summary="places")
    found = found.xs("moves out", level="total").loc["1994"].loc[members]
    known = pd.read_csv(public_data / "trade_whatif_answers.csv", index_col=[0, 1]).squeeze()
    undone = 100 / (1 + known.xs("nafta_1994").loc[members] / 100) - 100
    assert undone.between(found["percent_lower"], found["percent_upper"]).all()

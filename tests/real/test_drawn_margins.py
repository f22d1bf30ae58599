"""What is computed from arrays, when margins are drawn separately, is what the model defines."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.inference import gravity_mode, margin_groups, totals
from pymc_iot.model.quasi.statistics import KNOWN_TOTAL

QUICK = {"method": "laplace", "random_seed": 1, "progressbar": False}


def with_gaps(flows, facts):
    flows[0, 2, 3:9] = flows[1, 5:8, 0] = np.nan
    return iot.build_model(flows, iot.LinearCost(facts))


def with_absent_pairs(flows, facts):
    flows[1, 2, 3:6] = facts["distance"][1, 2, 3:6] = np.nan
    return iot.build_model(flows, iot.LinearCost(facts))


def with_stayers(flows, facts):
    facts["stay"] = flows.copy(data=np.eye(14) * np.ones((3, 1, 1)))
    flows = flows.fillna(5 * flows.sum("destination"))
    return iot.build_model(flows, iot.LinearCost(facts), diagonal="include")


def with_an_empty_row(flows, facts):
    flows[:, 4] = 0
    return iot.build_model(flows.round(), iot.LinearCost(facts))


def with_separated_zeros(flows, facts):
    facts["embargo"] = xr.zeros_like(flows)
    flows[:, 1, 2:5], facts["embargo"][:, 1, 2:5] = 0, 1
    return iot.build_model(flows, iot.LinearCost(facts), noise=iot.QuasiPoisson())


def with_two_sets_of_places(flows, facts):
    part = {"year": 1, "origin": slice(5), "destination": slice(5, None)}
    facts = {name: x.isel(part, drop=True) for name, x in facts.items()}
    return iot.build_model(flows.isel(part, drop=True), iot.LinearCost(facts))


def with_one_cost_for_all_years(flows, facts):
    return iot.build_model(flows, iot.LinearCost({"x": facts["distance"].isel(year=0, drop=True)}))


def with_a_cost_that_repeats(flows, facts):
    flows[0, 2, 3:9] = np.nan
    return iot.build_model(flows, iot.LinearCost({"x": facts["distance"]}))


def with_a_fixed_coefficient(flows, facts):
    return iot.build_model(flows, iot.LinearCost(facts), priors={"treaty": -0.5})


def with_counts(flows, facts):
    flows[0, 2, 3:9] = np.nan
    return iot.build_model(flows.round(), iot.LinearCost(facts), noise=iot.Poisson())


def with_pair_effects(flows, facts):
    return iot.build_model(flows, iot.LinearCost(facts) + iot.PairEffects())


MODELS = [x for name, x in dict(globals()).items() if name.startswith("with_")]


@pytest.mark.filterwarnings("ignore::pymc_iot.FitWarning")
@pytest.mark.parametrize("make", MODELS)
def test_every_stored_value_is_the_models_own(make, trade_like, monkeypatch):
    monkeypatch.setattr(totals, "MOST_TOGETHER", 7)
    idata = iot.sample(model := make(*trade_like()), 10, chains=2, **QUICK)
    assert idata.attrs["margins_eliminated"]
    names = [x.name for x in model.free_RVs + model.deterministics]
    assert list(idata.posterior) == list(idata.prior) == names
    graphs = {("posterior", x.name): x for x in model.deterministics}
    graphs |= {("log_prior", x.name): pm.logp(x, x, warn_rvs=False).sum() for x in model.free_RVs}
    flow = model["flow"]
    graphs["log_likelihood", "flow"] = pm.logp(flow, model.rvs_to_values[flow], warn_rvs=False)
    for at in ((0, 0), (1, 9)):
        point = {x: idata.posterior[x.name].values[*at, ...] for x in model.free_RVs}
        for (group, name), own in zip(graphs, evaluate(list(graphs.values()), point), strict=True):
            stored = idata[group][name][at]
            np.testing.assert_allclose(stored, own, 1e-7, 1e-12, err_msg=f"{group} {name}")


def test_the_number_of_cores_changes_no_draw(trade_like):
    model = with_gaps(*trade_like())
    one, two = (iot.sample(model, 300, cores=x, **QUICK) for x in (1, 2))
    for group in ("posterior", "prior", "log_prior"):
        xr.testing.assert_equal(one[group].to_dataset(), two[group].to_dataset())


@pytest.mark.parametrize("own_costs", [True, False])
def test_sweeps_that_have_settled_are_near_their_end(own_costs, trade_like, monkeypatch):
    flows, facts = trade_like()
    model = iot.build_model(flows, iot.LinearCost(facts))
    monkeypatch.setattr(totals, "_needs_own_costs", lambda *_: own_costs)
    early = iot.sample(model, 100, extras=False, **QUICK).posterior
    monkeypatch.setattr(totals, "SETTLED", 0)
    monkeypatch.setattr(totals, "SWEEPS", 200)
    late = iot.sample(model, 100, extras=False, **QUICK).posterior
    for name in ("p", "q", "total"):
        gaps = abs(early[name] - late[name]) / late[name].std(("chain", "draw"))
        assert 0 < gaps.max() < totals.NEGLIGIBLE


def test_a_pruned_model_gets_the_variables_that_it_has_left(trade_like):
    model = pm.do(with_gaps(*trade_like()), {"sigma": 0.4}, prune_vars=True)
    idata = iot.sample(model, 10, extras=False, **QUICK)
    assert idata.attrs["margins_eliminated"] and "p" not in model.named_vars
    assert list(idata.posterior) == [x.name for x in model.free_RVs + model.deterministics]


def test_the_drawn_margins_outlive_a_failure_of_what_follows(trade_like, monkeypatch):
    monkeypatch.setattr(margin_groups, "evaluate_draws", lambda *_: 1 / 0)
    with pytest.warns(iot.FitWarning, match="ZeroDivisionError"):
        idata = iot.sample(with_gaps(*trade_like()), 10, extras=False, **QUICK)
    assert {"beta", "origin_effect", "intercept", "p", "total"} <= set(idata.posterior)


@pytest.mark.parametrize("most_climbed", [0, 10**6], ids=["structured", "general"])
def test_the_mode_beside_pair_effects_has_the_tables_totals(most_climbed, trade_like, monkeypatch):
    monkeypatch.setattr(gravity_mode, "MOST_CLIMBED", most_climbed)
    flows, facts = trade_like(places=8)
    cost = iot.LinearCost(facts) + iot.PairEffects()
    mode = iot.find_map(iot.build_model(flows, cost, noise=iot.QuasiPoisson()), starts=1)
    sent = (mode["p"] * mode["total"]).values
    # QuasiPoisson holds each total to 3%.
    np.testing.assert_allclose(sent, flows.sum("destination"), rtol=KNOWN_TOTAL)

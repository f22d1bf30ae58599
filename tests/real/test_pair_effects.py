"""Pair effects, and the cross-validation that judges them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import integrate, stats

import pymc_iot as iot
from pymc_iot.cli.main import main
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.model.quasi import pair_model
from pymc_iot.model.quasi.coordinates import Coordinates
from pymc_iot.model.table import Table
from pymc_iot.reporting import cost_findings
from pymc_iot.reporting.study import Study
from tests.real.dummies import dummies

SHORT = {"draws": 300, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}


def test_a_pairs_marginal_likelihood_agrees_with_quadrature():
    flows = np.random.default_rng(0).poisson(40, (1, 4, 4)) * (1.0 - np.eye(4))
    table, base = Table(flows[0]), np.full(flows.shape, 30.0)
    pairs = Pairs(table)
    model = pair_model.PairModel(
        table, pairs, True, Coordinates({}, {}), flows, base, base, np.zeros((2, 4, 4))
    )
    values = dict.fromkeys(pair_model.AUXILIARY, 0.0) | {"alpha": 20, "noise_slope": 0}
    found = model._mode(values | {"pair_scale": 0.4}, np.arange(6))[0]

    def density(effect, counts):
        noise = stats.nbinom(20, 20 / (20 + 30 * np.exp(effect)))
        return noise.pmf(counts).prod() * stats.norm.pdf(effect, 0, 0.4)

    exact = [integrate.quad(density, -3, 3, (x,))[0] for x in pairs.gather(flows[0])]
    np.testing.assert_allclose(found, np.log(exact), atol=0.01)


@pytest.fixture(scope="module")
def policy(trade_like):
    flows, facts = trade_like(places=12, years=4)
    cost = iot.LinearCost({"treaty": facts["treaty"]}) + iot.PairEffects(symmetric=True)
    idata = iot.sample(iot.build_model(flows, cost, noise=iot.QuasiPoisson()), **SHORT)
    frame = xr.Dataset({"flow": flows, **facts}).to_dataframe().dropna().reset_index()
    ends = frame[["origin", "destination"]]
    groups = (ends + 1000 * frame[["year"]].values).assign(pair=(2**ends).sum(axis=1))
    design = frame[["treaty"]].join(dummies(groups))
    return idata, flows, sm.GLM(frame["flow"], design, sm.families.Poisson()).fit()


@pytest.mark.slow
def test_a_policy_is_identified_within_pairs_as_by_three_way_fixed_effects(policy):
    idata, _, theirs = policy
    beta = idata.posterior["beta"]
    # NUTS gives at least one effective draw in four.
    assert abs(beta.mean() + theirs.params["treaty"]) < 4 * beta.std() / np.sqrt(300 / 4)
    assert abs(beta.mean() + 0.5) < 3 * beta.std()


@pytest.mark.slow
def test_the_report_says_what_pair_scale_is_not(policy):
    blocks = cost_findings.variables(Study(policy[0]))
    assert any("Do not quote it as the spread" in getattr(x, "text", "") for x in blocks)


@pytest.mark.slow
def test_quasi_poisson_fits_each_pairs_total_as_fixed_effects_do(policy):
    idata, flows, theirs = policy
    ours = iot.predict(idata).mean(("chain", "draw")).values[flows.notnull()]
    np.testing.assert_allclose(ours, theirs.fittedvalues, rtol=0.03)


@pytest.mark.slow
def test_a_what_if_changes_the_chosen_year_alone_and_holds_its_totals(policy):
    idata, flows, _ = policy
    what_if = {"covariates": {"treaty": 0 * flows}, "strata": {"year": [2]}, "max_draws": 20}
    change = iot.predict(idata, **what_if) - iot.predict(idata, max_draws=20)
    assert abs(change.drop_sel(year=2)).max() == 0
    assert abs(change.sel(year=2)).max() > 1
    assert abs(change.sum("destination")).max() < 1e-3
    places = iot.predict(idata, **what_if, summary="places")
    assert set(places.index.get_level_values("year")) == {2}


@pytest.mark.slow
def test_hidden_pairs_are_predicted_from_similar_places(trade_like):
    flows, facts = trade_like(places=24, years=1, ties=2.0)
    cost = iot.LinearCost({"distance": facts["distance"][0].drop_vars("year")}) + iot.PairEffects()
    scores = iot.cross_validate(flows[0].drop_vars("year"), cost, workers=1, **SHORT).loc["all"]
    ours, theirs = scores.loc["pymc_iot"], scores.loc["PPML"]
    assert ours["hidden"] == theirs["hidden"] == 24 * 23
    assert ours["absolute_error"] < 0.85 * theirs["absolute_error"]
    assert abs(ours["coverage"] - 0.9) < 4 * np.sqrt(0.09 / (24 * 23 / 2))


def test_the_command_scores_ppml_as_statsmodels_does(trade_like, tmp_path):
    flows, facts = trade_like(places=9, years=1)
    frame = xr.Dataset({"flow": flows, **facts}).isel(year=0, drop=True).to_dataframe().dropna()
    frame.to_csv(path := tmp_path / "trade.csv")
    flags = "--value flow --covariates distance --folds 3 --workers 1 --method laplace --seed 0"
    assert main(["cross-validate", str(path), *flags.split(), "-o", str(tmp_path / "o.csv")]) == 0
    scores = pd.read_csv(tmp_path / "o.csv", index_col=["cells", "model"])

    table = Table(iot.read_flows(path, value="flow"))
    folds = Pairs(table).folds(3, table.seen, np.random.default_rng(0))
    assert (folds == folds.T).all()
    frame = frame.reset_index()
    fold = folds[frame["origin"], frame["destination"]]
    design, errors = frame[["distance"]].join(dummies(frame[["origin", "destination"]])), []
    for hidden in (fold == k for k in range(3)):
        fit = sm.GLM(frame["flow"][~hidden], design[~hidden], sm.families.Poisson()).fit()
        errors += list(abs(fit.predict(design[hidden]) - frame["flow"][hidden]))
    assert scores.loc[("all", "PPML"), "absolute_error"] == pytest.approx(np.mean(errors), 1e-3)


@pytest.mark.parametrize("diagonal", ["exclude", "include"])
@pytest.mark.parametrize("shape", [(5, 5), (4, 6)])
def test_each_cell_is_found_in_the_list_of_pairs(shape, diagonal):
    pairs = Pairs(table := Table(np.ones(shape), diagonal))
    cells = np.flatnonzero(table.allowed)
    assert (pairs.cells[pairs.position(cells)] == cells[:, None]).any(axis=1).all()
    assert [(k, set(x)) for k, x in pairs.among(cells)] == list(enumerate(map(set, pairs.cells)))

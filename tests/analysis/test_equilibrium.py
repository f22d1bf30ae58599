import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import fsolve

import pymc_iot as iot
from benchmarks import equilibrium as guide
from pymc_iot.cli.main import main
from pymc_iot.gravity.equilibrium import solve

PLACES = ["=1+1", "<b>B</b>", "$C$", "007", "E", "F", "G", "H"]
ABROAD = pd.DataFrame(1 - np.eye(8), PLACES, PLACES)
QUICK = {"chains": 2, "method": "laplace", "random_seed": 1, "progressbar": False}
DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def trade():
    """Two years of trade among places of unequal size, which run deficits and surpluses."""
    rng = np.random.default_rng(0)
    sizes = rng.normal(0, 0.7, 8) + rng.normal(0, 0.15, (2, 2, 8))
    logs = 6 + sizes[0, :, :, None] + sizes[1, :, None] - 2 * ABROAD.values
    coords = {"year": [2000, 2010], "origin": PLACES, "destination": PLACES}
    return xr.DataArray(np.exp(logs) * rng.gamma(100, 1 / 100, logs.shape), coords)


@pytest.fixture(scope="module")
def fit(trade):
    cost = iot.LinearCost({"border": ABROAD})
    return iot.sample(iot.build_model(trade, cost, diagonal="include"), 200, **QUICK)


def in_levels(flows, shock, sigma):
    """Real incomes, exports and prices, from Armington's equations in levels and a root finder."""
    output, spending, home = flows.sum(1), flows.sum(0), np.eye(len(flows))

    def economy(price):
        weights = flows / spending * shock * price[:, None] ** (1 - sigma)
        budgets = spending * price * (output @ price) / (spending @ price)
        return weights / weights.sum(0) * budgets, weights.sum(0) ** (1 / (1 - sigma))

    def gaps(price):
        unsold = economy(price)[0].sum(1) / (output * price) - 1
        return [*unsold[1:], output @ price / output.sum() - 1]

    price = fsolve(gaps, np.ones(len(flows)), xtol=1e-12)
    new, index = economy(price)
    return price / index, (new * (1 - home)).sum(1) / (flows * (1 - home)).sum(1), price


@pytest.mark.parametrize(("sigma", "left"), [(7, 0.0), (3, 0.5), (5, 3.0)])
def test_two_symmetric_countries_have_the_closed_form(unsampled, sigma, left):
    abroad, fixed = 1 - np.eye(2), {"origin_effect": [0.0, 0.0], "destination_effect": [0.0, 0.0]}
    cost = iot.LinearCost({"border": abroad})
    model = iot.build_model(90 - 80 * abroad, cost, diagonal="include", priors=fixed)
    idata = unsampled(model)
    with pytest.warns(iot.FitWarning):  # Draws from the prior have learned nothing.
        found = iot.equilibrium(idata, sigma, covariates={"border": left * abroad})
    beta = idata.posterior["beta"].values
    before, after = 1 / (1 + np.exp(-beta)), 1 / (1 + np.exp(-left * beta))
    gain = 100 * (after / before) ** (1 / (1 - sigma)) - 100
    exports = 100 * (1 + np.exp(beta)) / (1 + np.exp(left * beta)) - 100
    for name, known in {"real_income": gain, "exports": exports, "price": 0 * gain}.items():
        np.testing.assert_allclose(found[name], known.repeat(2, -1), rtol=1e-7, atol=1e-6)


def test_each_draw_solves_the_equations_in_levels(fit):
    first, second = PLACES[:2]
    found = iot.equilibrium(
        fit, 5, covariates={"border": {(first, second): 0}}, close=[("E", "F")], max_draws=4
    )
    assert found["price"].dims == (*DRAWS, "year", "place")
    flows = iot.predict(fit, max_draws=4)
    for chain, draw, year in np.ndindex(flows.shape[:3]):
        shock = np.ones((8, 8))
        shock[0, 1] = np.exp(fit.posterior["beta"].sel(draw=flows["draw"])[chain, draw].item())
        shock[4, 5] = shock[5, 4] = 0
        known = in_levels(flows.values[chain, draw, year], shock, 5)
        np.testing.assert_allclose(
            found.to_dataarray()[:, chain, draw, year] / 100 + 1, known, 1e-8
        )


def test_strata_are_chosen_and_real_income_has_no_numeraire(fit):
    whole = iot.equilibrium(fit, 7, covariates={"border": 0})
    part = iot.equilibrium(fit, 7, covariates={"border": 0}, strata={"year": 2010}, numeraire="E")
    xr.testing.assert_allclose(part["real_income"], whole["real_income"].isel(year=[1]))
    np.testing.assert_allclose(part["price"].sel(place="E"), part["real_income"].sel(place="E"))
    ratios = [(100 + x["exports"]) / (100 + x["price"]) for x in (part, whole.isel(year=[1]))]
    xr.testing.assert_allclose(*ratios)


def test_a_change_to_domestic_costs_is_pointed_out(fit):
    """Every cost falls alike, so no flow moves, and all gain what is no longer used up."""
    with pytest.warns(iot.FitWarning, match="cost of domestic sales") as caught:
        found = iot.equilibrium(fit, 7, covariates={"border": ABROAD - 1})
    assert len(caught) == 1
    known = 100 * np.expm1(fit.posterior["beta"].values / 6)
    np.testing.assert_allclose(found["real_income"][:, :, 0], known.repeat(8, -1))


def test_a_cost_that_misses_the_home_bias_is_pointed_out(trade):
    cost = iot.LinearCost({"border": ABROAD}, prior=[0.0])
    idata = iot.sample(iot.build_model(trade, cost, diagonal="include"), 10, **QUICK, extras=False)
    with pytest.warns(iot.FitWarning) as caught:
        iot.equilibrium(idata, 7, close=[("E", "F")])
    assert any("times the observed exports" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"substitution": 1}, "above 1"),
        ({"substitution": "7"}, "above 1"),
        ({"numeraire": "Z"}, "numeraire must be one of"),
        ({"covariates": None}, "Say what changes"),
        ({"covariates": {"visa": 0}}, "no covariate visa"),
        ({"close": [("H", x) for x in PLACES[:-1]]}, "H could not trade"),
        ({"covariates": {"border": 500 * ABROAD}}, "No equilibrium was found"),
    ],
)
def test_a_question_without_an_answer_is_refused(fit, arguments, message):
    usual = {"substitution": 7, "covariates": {"border": 0}, "max_draws": 4}
    with pytest.raises(iot.InputError, match=message):
        iot.equilibrium(fit, **usual | arguments)


def test_domestic_sales_are_needed(trade, unsampled):
    cost = iot.LinearCost({"x": np.log(trade[0]) ** 2})
    for flows, diagonal, message in (
        (trade, "exclude", "needs domestic sales"),
        (trade.where(ABROAD.values > 0), "include", "needs domestic sales"),
        (trade[:, 1:], "include", "=1.1 is on one side only"),
    ):
        idata = unsampled(iot.build_model(flows, cost, noise=iot.LogNormal(), diagonal=diagonal))
        with pytest.raises(iot.InputError, match=message):
            iot.equilibrium(idata, 7, covariates={"x": 0})


def test_a_solve_that_is_cut_short_gives_no_number(trade, monkeypatch):
    monkeypatch.setattr("pymc_iot.gravity.equilibrium.MOST_STEPS", 1)
    found = solve(trade.values, np.array([0, 2])[:, None, None] * ABROAD.values, 6)
    np.testing.assert_allclose(np.array(found)[:, 0], 1)
    assert np.isnan(np.array(found)[:, 1]).all()


@pytest.mark.filterwarnings("default::pymc_iot.errors.FitWarning")
def test_the_command_and_the_report_give_the_same_answer(fit, tmp_path, capsys):
    iot.save(fit, tmp_path / "posterior.nc")
    flags = [str(tmp_path), "--set-all", "border", "0", "--in", "year", "2010"]
    flags += ["--substitution", "7"]
    assert main(["equilibrium", *flags, "-o", str(tmp_path / "gains.xlsx")]) == 0
    written = pd.read_excel(
        tmp_path / "gains.xlsx", dtype={"place": str}, engine="openpyxl"
    ).set_index("place")
    draws = iot.equilibrium(fit, 7, covariates={"border": 0})["real_income"].isel(year=1)
    assert list(written.index) == PLACES
    np.testing.assert_allclose(written["real_income"], draws.median(DRAWS))
    np.testing.assert_allclose(written["real_income_upper"], draws.quantile(0.95, DRAWS))
    assert f"{written['real_income'].max():+.1f} (" in capsys.readouterr().out

    assert main(["report", *flags, "--scale", "2"]) == 2
    assert "cannot set scale" in capsys.readouterr().err
    assert main(["report", *flags]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    section = page.partition('<section id="equilibrium">')[2].partition("</section>")[0]
    assert "real income rises in 8 and falls in none" in section
    assert "&lt;b&gt;B&lt;/b&gt;" in section
    assert f"<b>{written['real_income'].max():.1f}%</b>" in section
    with pytest.raises(iot.InputError, match="needs substitution"):
        iot.report(fit, tmp_path / "other.html", equilibrium={"covariates": {"border": 0}})


@pytest.mark.slow
def test_trade_without_borders_matches_the_wto_guide(public_data):
    """At the guide's coefficients. With learned ones the intervals are some twenty points wide."""
    found = guide.no_borders(guide.fit_2006(public_data, guide.NO_BORDERS, 50))
    known = guide.published(public_data, "no_borders_2006")["real_income"]
    gaps = found["real_income"].mean(DRAWS).to_series() - known
    assert len(gaps) == 69
    assert (gaps.abs() < 0.7).all()

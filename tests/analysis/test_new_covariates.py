"""What-ifs that go through a formula, against covariates made again from the changed frame."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_iot as iot
from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.new_covariates import FittedCovariates, NewCovariates
from pymc_iot.cli.main import main
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit

PAIRS = list(permutations("ABCDEF", 2))
SERVICES = ["bus", "ferry", "rail"]
FORMULA = "log(km)*pact + km^2 + service + I(km > 5):pact + lag(pact)"


def make_panel(years):
    rng = np.random.default_rng(0)
    rows = [(year, *pair) for year in years for pair in PAIRS]
    panel = pd.DataFrame(rows, columns=["year", "origin", "destination"])
    return panel.assign(
        km=np.tile(rng.uniform(1, 9, len(PAIRS)).round(1), len(years)),
        service=np.tile(rng.choice(SERVICES, len(PAIRS)), len(years)),
        pact=rng.integers(0, 2, len(panel)),
        flow=rng.integers(20, 200, len(panel)),
    )


PANEL = make_panel([2000, 2001, 2002])
ONE = PANEL[PANEL["year"] == 2002].drop(columns="year").reset_index(drop=True)


@pytest.fixture(scope="module")
def fit_of(unsampled):
    def make(cost, frame=ONE):
        flows = iot.read_flows(frame, value="flow", by="year" if "year" in frame else None)
        return unsampled(iot.build_model(flows, cost, noise=iot.Poisson()), 8)

    return make


@pytest.fixture(scope="module")
def saved(fit_of, tmp_path_factory):
    """A panel's fit, whose covariates begin a year before its flows."""
    idata = fit_of(iot.LinearCost.from_formula(FORMULA, PANEL), PANEL[PANEL["year"] > 2000])
    iot.save(idata, path := tmp_path_factory.mktemp("fit") / "posterior.nc")
    return path


@pytest.fixture(scope="module")
def fit(saved):
    return Fit(iot.load(saved))


def assert_covariates(fit, changes, expected):
    found = fit.spec.terms[0].covariate_tables(fit.table) | changes.covariates
    assert list(found) == list(expected)
    for name, table in expected.items():
        ours, theirs = np.broadcast_arrays(fit.table.align(found[name]), fit.table.align(table))
        np.testing.assert_allclose(
            ours[..., fit.table.allowed], theirs[..., fit.table.allowed], atol=1e-12
        )


VALUES = {"km": st.floats(0.5, 12), "pact": st.integers(0, 1), "service": st.sampled_from(SERVICES)}
CELLS = {
    x: st.dictionaries(st.sampled_from(PAIRS), y, min_size=1, max_size=3) for x, y in VALUES.items()
}


@settings(max_examples=6)
@given(st.fixed_dictionaries({}, optional=CELLS).filter(bool))
def test_a_what_if_equals_making_the_covariates_from_the_changed_frame(fit, cells):
    changed = PANEL.copy()
    for name, values in cells.items():
        for (a, b), value in values.items():
            changed.loc[(changed["origin"] == a) & (changed["destination"] == b), name] = value
    rebuilt = iot.LinearCost.from_formula(FORMULA, changed).covariates
    for form in (cells, changed.sample(frac=1, random_state=0), rebuilt):
        changes = CostChanges(fit, covariates=form)
        assert_covariates(fit, changes, rebuilt)
        assert not changes.cautions


def test_a_change_in_one_year_reaches_only_the_lags_of_that_year(fit):
    changes = CostChanges(fit, covariates={"pact": 0}, chosen=np.array([True, False]))
    changed = PANEL.assign(pact=PANEL["pact"].where(PANEL["year"] != 2001, 0))
    assert_covariates(fit, changes, iot.LinearCost.from_formula(FORMULA, changed).covariates)
    assert "lag(pact) also changes" in changes.cautions[0]


def test_a_term_that_is_given_directly_takes_its_interactions_along(fit):
    changes = CostChanges(fit, covariates={"log(km)": 2})
    pact = fit.spec.terms[0].covariate_tables(fit.table)["pact"]
    difference = changes.covariates["log(km):pact"] - 2 * pact
    assert not difference.values[fit.table.present].any()
    assert "I(km ** 2)" in changes.cautions[0]


def test_centres_and_baselines_stay_the_fits_own(fit_of):
    formula = "scale(km) + C(service, contr.treatment('bus'))"
    fit = Fit(fit_of(iot.LinearCost.from_formula(formula, ONE)))
    planned = ONE.assign(km=ONE["km"] * 2, service=ONE["service"].replace("ferry", "rail"))
    expected = planned.assign(
        km=(planned["km"] - ONE["km"].mean()) / ONE["km"].std(),
        ferry=0,
        rail=planned["service"] == "rail",
    )
    tables = iot.read_covariates(expected, ["km", "ferry", "rail"]).values()
    expected = dict(zip(fit.spec.terms[0].covariates, tables, strict=True))
    matrices = {
        x: planned.pivot(index="origin", columns="destination", values=x) for x in ("km", "service")
    }
    for form in (planned, matrices, iot.LinearCost.from_formula(formula, planned).covariates):
        assert_covariates(fit, CostChanges(fit, covariates=form), expected)


@pytest.mark.parametrize("has_recipe", [True, False])
def test_categories_that_lose_their_baseline(fit_of, has_recipe):
    tables = iot.read_covariates(ONE, "service")
    fit = Fit(
        fit_of(iot.LinearCost({x: y if has_recipe else y.drop_attrs() for x, y in tables.items()}))
    )
    new = iot.read_covariates(ONE.replace("bus", "ferry"), "service")
    expected = tables | {"service[T.ferry]": 1 - tables["service[T.rail]"]}
    assert_covariates(fit, CostChanges(fit, covariates=new), expected)
    same = CostChanges(fit, covariates=tables)
    assert_covariates(fit, same, tables)
    assert not same.cautions
    changes = CostChanges(fit, covariates={"service": "bus"})
    assert_covariates(fit, changes, {name: 0 * x for name, x in tables.items()})
    assert len(changes.cautions) == (not has_recipe)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"service": "tram"}, "service has the category 'tram'"),
        ({"km": {("A", "B"): 0}}, r"log\(km\) has no finite value for .*A->B"),
        ({"km": "far"}, "must be a finite number"),
        ({"km": {}}, "needs a table"),
        ({"miles": 1}, "no covariate miles"),
        (ONE[["origin", "destination", "flow"]], "uses none of its columns"),
        (PANEL[PANEL["year"] == 2002], "lacks the year 2001"),
    ],
)
def test_faulty_changes(fit, covariates, message):
    with pytest.raises(iot.InputError, match=message):
        CostChanges(fit, covariates=covariates)


def test_what_is_not_used_is_named(fit):
    extra = pd.concat([PANEL, PANEL[PANEL["origin"] == "A"].assign(origin="Z")]).assign(packt=1)
    cautions = " ".join(CostChanges(fit, covariates=extra).cautions)
    assert "'packt'" in cautions and "no origin Z" in cautions and "flow" not in cautions


def test_an_interaction_without_a_recipe_is_named(fit_of):
    tables = dict(iot.LinearCost.from_formula("km * pact", ONE).covariates)
    changes = CostChanges(Fit(fit_of(iot.LinearCost(tables))), covariates={"pact": 1})
    assert "km:pact did not" in changes.cautions[0]


def test_altered_covariates_are_not_made_again(fit_of):
    cost = iot.LinearCost.from_formula("log(km)", ONE)
    cost.covariates["log(km)"] *= 2
    with pytest.raises(iot.InputError, match="altered"):
        CostChanges(Fit(fit_of(cost)), covariates={"km": 3})


def test_the_users_own_python_is_not_run_again(fit_of):
    fit = Fit(fit_of(iot.LinearCost.from_formula("km:I(service.str.len())", ONE)))
    (new,) = CostChanges(fit, covariates={"km": 2}).covariates.values()
    assert new.sel(origin="A", destination="B") == 2 * len(ONE["service"][0])
    with pytest.raises(iot.InputError, match="service by Python code"):
        CostChanges(fit, covariates={"service": "bus"})


def test_saved_text_is_never_run(saved, tmp_path):
    idata, mark = iot.load(saved), tmp_path / "mark"
    stored = idata["constant_data"].to_dataset()
    code = json.dumps(f"log(km) + open({str(mark)!r}, 'w').write('')")
    text = (
        stored["settings"].item().replace('{"tuple": ["log(km)", null', f'{{"tuple": [{code}, null')
    )
    idata["constant_data"] = xr.DataTree(stored.assign_coords(settings=[text]))
    with pytest.raises(iot.InputError, match="not an operation"):
        CostChanges(Fit(idata), covariates={"km": 3})
    assert not mark.exists()


def test_lags_move_on_in_the_strata_to_come(fit):
    future = Table(fit.table.flows.assign_coords(year=["2003", "2004"]), drift="year")
    fitted, last = (
        FittedCovariates(fit.spec.terms, fit.table),
        iot.read_covariates(ONE, "pact")["pact"],
    )
    moves = fit.table.allowed
    for covariates, following in (({}, last), ({"pact": 1 - last}, 1 - last)):
        found = NewCovariates(fitted, covariates, future=future).tables["lag(pact)"]
        np.testing.assert_array_equal(
            found.values[:, moves], [x.values[moves] for x in (last, following)]
        )


def test_flows_without_a_history():
    cost, flows = (
        iot.LinearCost.from_formula("lag(pact)", PANEL),
        iot.read_flows(PANEL, value="flow", by="year"),
    )
    xr.testing.assert_equal(cost.with_history(flows), flows[1:])
    with pytest.raises(iot.InputError, match=r"lag\(pact\) is missing for 2000\|A->B.*fill=0"):
        cost.check_table(Table(flows), [])


def test_a_fit_of_one_stratum_keeps_the_formula(fit_of):
    formula = "km:pact + lag(pact)"
    fit = Fit(fit_of(iot.LinearCost.from_formula(formula, PANEL).in_stratum("year", "2002")))
    changed = PANEL.assign(pact=1 - PANEL["pact"])
    expected = iot.LinearCost.from_formula(formula, changed).in_stratum("year", "2002").covariates
    assert_covariates(fit, CostChanges(fit, covariates=changed), expected)


@pytest.mark.filterwarnings("ignore::pymc_iot.FitWarning")
def test_the_command_takes_columns_and_categories(saved, tmp_path, capsys):
    changed = PANEL.copy()
    changed.loc[(PANEL["origin"] == "A") & (PANEL["destination"] == "B"), ["service", "km"]] = (
        "bus",
        2,
    )
    changed.to_csv(tmp_path / "new.csv", index=False)
    rebuilt = dict(iot.LinearCost.from_formula(FORMULA, changed).covariates)
    expected = iot.predict(iot.load(saved), covariates=rebuilt, summary=True)["change"]
    assert expected.abs().max() > 0
    flags = ["--set", "service", "A", "B", "bus", "--set", "km", "A", "B", "2"]
    for what_if in (flags, ["--covariates", str(tmp_path / "new.csv")]):
        assert (
            main(["predict", str(saved), *what_if, "--force", "-o", str(tmp_path / "a.csv")]) == 0
        )
        np.testing.assert_allclose(
            pd.read_csv(tmp_path / "a.csv")["change"], expected, rtol=1e-6, atol=1e-6
        )
    with pytest.raises(SystemExit):
        main(["predict", str(saved), "--scale", "2", "--scale", "3"])
    assert "given twice" in capsys.readouterr().err

"""Formulas, against the same arithmetic in NumPy."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables.formulas import formula_covariates, read_formula

KM = np.array([[0, 10, 25], [12, 0, 40], [25, 41, 0.0]])
BLOC = np.array([["none", "east", "west"], ["east", "none", "none"], ["west", "east", "none"]])
MOVES = ~np.eye(3, dtype=bool)


@pytest.fixture
def frame():
    pairs = pd.DataFrame(product("ABC", repeat=2), columns=["exporter", "importer"])
    return pairs.assign(km=KM.ravel(), bloc=BLOC.ravel(), flow=np.arange(9) ** 2)


@pytest.fixture(params=["frame", "file"])
def covariates(request, saved):
    if request.param == "frame":
        return formula_covariates
    return lambda formula, data, **layout: read_formula(
        saved(data.to_csv(index=False)), formula, **layout
    )


@pytest.mark.parametrize("start", ["", "~ ", "0 + ", "1 + "])
def test_treatment_coding_without_an_intercept(covariates, frame, start):
    found = covariates(start + "log(km) + C(bloc)", frame.sample(frac=1, random_state=0))
    assert list(found) == ["log(km)", "C(bloc)[T.none]", "C(bloc)[T.west]"]
    found = {name: term.loc[list("ABC"), list("ABC")] for name, term in found.items()}
    np.testing.assert_allclose(found["log(km)"], np.log(np.where(MOVES, KM, np.nan)))
    np.testing.assert_array_equal(found["C(bloc)[T.west]"], BLOC == "west")


def test_gaps_stay_gaps(covariates, frame):
    frame.loc[1, "bloc"], frame.loc[2, "km"] = None, np.nan
    found = covariates("km + bloc", frame.drop(index=5))
    assert np.flatnonzero(found["km"].isnull()).tolist() == [2, 5]
    assert np.flatnonzero(found["bloc[T.west]"].isnull()).tolist() == [1, 5]


def test_a_term_that_uses_all_rows_survives_the_diagonal(covariates, frame):
    logs = np.log(KM[MOVES])
    found = covariates("center(log(km)) + I(exporter != importer)", frame)
    np.testing.assert_allclose(found["center(log(km))"].values[MOVES], logs - logs.mean())
    np.testing.assert_array_equal(found["I(exporter != importer)"], MOVES)


def test_strata_are_found_and_constant_terms_lose_them(covariates, frame):
    panel = pd.concat(
        [frame.assign(year=2000), frame.assign(year=2010, flow=frame["flow"] + 1)[:-2]]
    )
    for by in (None, "year"):
        found = covariates("sqrt(km) + km:I(year - 2000)", panel, by=by)
        np.testing.assert_allclose(found["sqrt(km)"], np.sqrt(KM))
        trend = found["km:I(year - 2000)"]
        assert trend.dims == ("year", "origin", "destination")
        assert trend.loc["2010", "A", "B"] == 100
        assert np.isnan(trend.loc["2010", "C", "B"])


def test_unclear_strata_are_asked_for(covariates, frame):
    panel = pd.concat([frame.assign(sex="F", mode="bus"), frame.assign(sex="M", mode="rail")])
    with pytest.raises(InputError, match=r"'sex', 'mode'.*--by"):
        covariates("km", panel)


def test_a_frame_keeps_the_order_of_its_categories(frame):
    frame["bloc"] = pd.Categorical(frame["bloc"], ["none", "unused", "west", "east"])
    assert list(formula_covariates("bloc", frame)) == ["bloc[T.west]", "bloc[T.east]"]


def test_the_file_is_read_as_the_flows_are(saved, frame):
    frame = frame.rename(columns={"exporter": "a", "importer": "b", "km": "road km"})
    path = saved(
        "Trade\n" + (frame.assign(**{"road km": KM.ravel() / 4})).to_csv(sep=";", decimal=",")
    )
    found = read_formula(path, "`road km`", origin="a", destination="b", drop="C", absent="zero")
    np.testing.assert_array_equal(found["road km"], KM[:2, :2] / 4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(distance)", "no column or function 'distance'.*'km'"),
        ("miles", "no column or function 'miles'"),
        ("lg(km)", "no column or function 'lg'"),
        ("log(km", "cannot be read"),
        ("flow ~ km", "only the covariates"),
        ("km | bloc", "only the covariates"),
        ("1", "no covariate"),
        ("log(bloc)", "cannot be worked out"),
        ("log(-km)", "no finite value"),
        ("km + C(km > -1)", "only one level"),
    ],
)
def test_faulty_formulas(covariates, frame, formula, message):
    with pytest.raises(InputError, match=message):
        covariates(formula, frame)


def test_a_word_among_numbers_does_not_make_them_categories(covariates, frame):
    frame["km"] = frame["km"].astype(object).where(frame.index != 3, "far")
    with pytest.raises(InputError, match="'far' is not a number"):
        covariates("km", frame)


def test_many_pairs_keep_their_exact_values_and_dotted_names():
    km = np.random.default_rng(0).random((110, 110))
    frame = pd.DataFrame(product(range(110), repeat=2), columns=["orig", "dest"])
    frame["dist.km"] = km.ravel()
    np.testing.assert_array_equal(formula_covariates("dist.km", frame)["dist.km"], km)

"""Each operator and transform of a formula, against pandas, SciPy, or what R gives."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from pymc_iot.errors import InputError
from pymc_iot.tables.formulas import formula_covariates, read_formula

KEYS = ["year", "origin", "destination"]
TIERS = ["low", "medium", "high"]


def make_panel(years=(2000, 2004, 2008, 2012), places=(8, 9, 10)):
    rng = np.random.default_rng(0)
    panel = pd.DataFrame(product(years, places, places), columns=KEYS)
    count = len(panel)
    return panel.assign(
        km=rng.uniform(1, 9, count).round(2),
        hops=rng.integers(1, 5, count),
        pact=rng.random(count) < 0.5,
        bloc=rng.choice(["east", "north", "west"], count),
        tier=pd.Categorical(rng.choice(TIERS, count), TIERS, ordered=True),
    )


PANEL = make_panel()
KM, HOPS, PACT, BLOC = (PANEL[name] for name in ("km", "hops", "pact", "bloc"))


def by_row(tables, frame):
    """Each covariate's value in each row of the frame."""
    labels = {key: frame[key].astype(str).to_xarray() for key in KEYS}
    return {
        name: table.sel({dim: labels[dim] for dim in table.dims}).values
        for name, table in tables.items()
    }


def made(formula, frame=PANEL):
    return by_row(formula_covariates(formula, frame, by="year"), frame)


def shifted(name, periods):
    return PANEL.groupby(KEYS[1:])[name].shift(periods)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("km + km^2", {"km": KM, "I(km ** 2)": KM**2}),
        ("log(km)**3", {"I(log(km) ** 3)": np.log(KM) ** 3}),
        ("km*km", {"km": KM, "I(km ** 2)": KM**2}),
        ("c.km##c.km", {"km": KM, "I(km ** 2)": KM**2}),
        ("pact:km:km", {"pact:I(km ** 2)": PACT * KM**2}),
        ("(km + hops)^2", {"km": KM, "hops": HOPS, "km:hops": KM * HOPS}),
        ("km*hops - hops - 1", {"km": KM, "km:hops": KM * HOPS}),
        ("km %in% pact", {"km:pact": KM * PACT}),
        ("pact/km", {"pact": PACT, "pact:km": KM * PACT}),
        ("I(2*hops^2 + 1)", {"I(2 * hops ** 2 + 1)": 2 * HOPS**2 + 1}),
        ("I(km > 4 & hops == 2)", {"I((km > 4) & (hops == 2))": (KM > 4) & (HOPS == 2)}),
        ("I(!pact | km <= 3)", {"I(~pact | (km <= 3))": ~PACT | (KM <= 3)}),
        ("I(pact + (km > 4))", {"I(pact + (km > 4))": 1 * PACT + (KM > 4)}),
        ("I(tier >= 'medium')", {"I(tier >= 'medium')": PANEL["tier"] != "low"}),
        ("I(origin > destination)", [PANEL["origin"] > PANEL["destination"]]),
        ("I(bloc %in% c('east', 'west'))", [BLOC != "north"]),
        ("I(2 < km < 5)", [KM.between(2, 5, "neither")]),
        ("exp10(hops) + log(km, 2) + ln(km)", [10.0**HOPS, np.log2(KM), np.log(KM)]),
        ("ifelse(pact, km, 0) + pmin(km, 5)", [KM * PACT, KM.clip(upper=5)]),
        ("scale(km) + standardize(km)", [(KM - KM.mean()) / KM.std(ddof=k) for k in (1, 0)]),
        ("center(km) + I(km - km.median())", [KM - KM.mean(), KM - KM.median()]),
        ("poly(km, 2, raw=TRUE) + Q('hops')", [KM, KM**2, HOPS]),
        ("i.bloc", {f"C(bloc)[T.{x}]": x == BLOC for x in ("north", "west")}),
        ("relevel(factor(bloc), ref='west')", [BLOC == "east", BLOC == "north"]),
        ("C(bloc, contr.SAS)", [BLOC == "east", BLOC == "north"]),
        ("C(bloc, contr.sum)", [1 * (x == BLOC) - (BLOC == "west") for x in ("east", "north")]),
        (
            "C(tier, contr.helmert)",
            [np.take(x, PANEL.tier.cat.codes) for x in ([-1, 1, 0], [-1, -1, 2])],
        ),
        ("C(pact)", {"C(pact)[T.True]": PACT}),
        ("cut(km, c(0, 3, Inf))", [KM > 3]),
        ("km:bloc", {f"km:bloc[{x}]": KM * (x == BLOC) for x in ("east", "north", "west")}),
        ("i(year, pact, ref=2004)", [PACT * (PANEL["year"] == x) for x in (2000, 2008, 2012)]),
        ("I(bloc.str.startswith('e'))", [BLOC == "east"]),
        ("I(hops.between(2, 4, inclusive='left'))", [HOPS.isin([2, 3])]),
        ("lag(km, -1:1)", {f"lag(km, {k})": shifted("km", k) for k in (-1, 0, 1)}),
        ("L2.km + F.hops + D.km", [shifted("km", 2), shifted("hops", -1), KM - shifted("km", 1)]),
        ("L(1/2).km", [shifted("km", 1), shifted("km", 2)]),
        ("lag(log(km), fill=0)", [np.log(shifted("km", 1)).fillna(0)]),
        ("I(lag(bloc) == bloc)", [(shifted("bloc", 1) == BLOC).where(PANEL["year"] > 2000)]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_meaning_of_a_formula(formula, expected):
    found = made(formula)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        expected = list(expected.values())
    np.testing.assert_allclose(list(found.values()), np.array(expected, float), atol=1e-12)


def test_polynomials_and_splines():
    q = np.linalg.qr(np.vander(KM, 3, increasing=True))[0][:, 1:]
    np.testing.assert_allclose(np.abs(list(made("poly(km, 2)").values())), np.abs(q.T))
    knots = np.r_[[KM.min()] * 4, KM.median(), [KM.max()] * 4]
    basis = BSpline.design_matrix(KM, knots, 3).toarray()
    np.testing.assert_allclose(list(made("bs(km, df=4)").values()), basis.T[1:], atol=1e-12)
    for formula in ("cr(km, df=4)", "cc(km, df=4)"):  # The margins hold the constant.
        assert (
            np.linalg.matrix_rank([np.ones(len(KM)), *made(formula).values()])
            == 4
            == 1 + len(made(formula))
        )


@pytest.mark.parametrize(
    "formula",
    [
        *("I(km > 4)", "I(km != 4)", "I(bloc == 'east')", "np.where(km > 4, 1, 0)", "I(km ** 0)"),
        *("I(bloc.isin(['east']))", "I(~(km > 4))", "I((km > 4).astype(int))", "scale(km)"),
        *("bs(km, df=3)", "cr(km, df=3)", "poly(km, 2)", "np.digitize(km, [4])", "C(km > 4)"),
        *("I(bloc.str.contains('t'))", "np.greater(km, 4)", "I(km > np.median(km))"),
    ],
)
def test_only_the_row_with_a_gap_is_missing(formula):
    frame = PANEL.copy()
    frame.loc[1, ["km", "bloc"]] = np.nan
    for values in made(formula, frame).values():
        assert np.flatnonzero(np.isnan(values)).tolist() == [1]


def test_a_gap_that_cannot_matter_does_not():
    (values,) = made("I(km > 4 & hops > 2)", PANEL.assign(km=KM.where(HOPS > 2))).values()
    np.testing.assert_array_equal(values, (KM > 4) & (HOPS > 2))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(km.shift(1))", "order of the rows.*lag"),
        ("np.cumsum(km)", "order of the rows"),
        ("I(km.groupby(origin).diff())", "order of the rows"),
        ("km - hops", r"I\(a - b\)"),
        ("-km + hops", "km is not one"),
        ("km + .", "Name each"),
        ("km > 4", r"inside I\(\)"),
        ("I((km > 4) ^ (hops > 2))", "is a power"),
        ("bloc^2", "numbers are needed"),
        ("max(km, 4)", "pmax"),
        ("offset(log(km))", "prior"),
        ("hashed(bloc, levels=2)", r"C\(\)"),
        ("C(bloc, levels=['east', 'west'])", "'north'"),
        ("i(year, pact, ref=1999)", "1999"),
        ("lag(km, 1.5)", "whole number"),
        ("lag(km, 4)", "Shorten"),
        ("lag(km, 1:2)^2", "unclear"),
    ],
)
def test_what_would_mislead_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        made(formula)


def test_a_lag_needs_one_axis_of_time():
    with pytest.raises(InputError, match="lag needs a stratum of time"):
        formula_covariates("lag(km)", PANEL[PANEL["year"] == 2000])
    with pytest.raises(InputError, match="several periods"):
        made("lag(km)", make_panel(["before", "after"]))
    both = pd.concat([PANEL.assign(age=20), PANEL.assign(age=30, km=KM + 1)])
    with pytest.raises(InputError, match="along='year'"):
        formula_covariates("lag(km)", both, by=["year", "age"])
    (steps,) = formula_covariates("diff(km, along='age')", both, by=["year", "age"]).values()
    np.testing.assert_allclose(steps.sel(age="30"), 1)


def test_dates_compare_by_the_calendar():
    frame = make_panel(["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"])
    (values,) = made("km:I(year >= 'Jan 2020')", frame).values()
    np.testing.assert_array_equal(values, frame["km"] * frame["year"].str.endswith("2020"))


@settings(max_examples=12)
@given(
    st.sampled_from(["%Y%m", "%b %Y", "%d/%m/%Y"]),
    st.integers(-3, 3),
    st.sampled_from([None, 2, 3]),
    st.randoms(use_true_random=True),
)
def test_shuffling_rows_changes_no_lag(form, periods, hole, random):
    months = pd.period_range("2019-10", periods=7, freq="M")
    frame = make_panel(range(7), "ABC").query("year != @hole")
    frame = frame.sample(frac=0.9, random_state=random.getrandbits(16))
    later = frame[[*KEYS, "km"]].assign(year=frame["year"] + periods)
    expected = frame[KEYS].merge(later, how="left")["km"]
    frame["year"] = months[frame["year"]].strftime(form)
    for values in made(f"lag(km, {periods}) + lead(km, {-periods})", frame).values():
        np.testing.assert_array_equal(values, expected)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_a_file_and_a_frame_agree(kind, tmp_path_factory, seed):
    frame = PANEL.sample(frac=0.9, random_state=seed).reset_index(drop=True)
    frame.loc[seed % 30, "km"] = np.nan
    formula = "I(origin > destination) + pact*scale(km) + bloc + lag(hops)"
    formula += " + tier + C(hops, contr.poly)" * (kind != "csv")
    WRITERS[kind](frame, path := tmp_path_factory.mktemp("panel") / f"panel.{kind}")
    found, expected = by_row(read_formula(path, formula, by="year"), frame), made(formula, frame)
    assert list(found) == list(expected)
    np.testing.assert_allclose(list(found.values()), list(expected.values()))

"""What-ifs on places: new ones, added ones, and changed attributes."""

from functools import cache

import numpy as np
import ot
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import pymc_iot as iot
from pymc_iot.results.fit import Fit
from pymc_iot.results.tables import Factored, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")

OLD, ALL = list("ABCDEFGH"), [*"ABCDEFGH", "NEW"]
RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.uniform(0, 30, (9, 2)), ALL, ["x", "y"])
KM = pd.DataFrame(cdist(SITES, SITES) + 1, ALL, ALL)
ZONES = pd.DataFrame({"wage": RNG.normal(size=9), "log(jobs)": RNG.normal(5, 1, 9)}, ALL)
MEAN = np.exp(np.add.outer(0.5 * ZONES["wage"].values, ZONES["log(jobs)"].values) + 3) / KM
TRIPS = pd.DataFrame(RNG.poisson(MEAN * RNG.gamma(20, 0.05, (9, 9))) * 1.0, ALL, ALL)
FLOWS = TRIPS.loc[OLD, OLD]
PAIRS = KM.stack().rename_axis(["origin", "destination"]).rename("km").reset_index()
ENDS = (PAIRS[["origin", "destination"]] == "NEW").sum(axis=1)
IS_NEW = ENDS > 0
PARK = {"outflows": {"NEW": 300}, "inflows": {"NEW": 2000}}
MOVES = 1 - np.eye(9)


@pytest.fixture(scope="module")
def fitted(unsampled):
    """Draws from a prior that is tamed, so that the park is of a size with the other places."""

    def fit(flows=FLOWS, cost=None, draws=6, **options):
        cost = cost or iot.LinearCost.from_formula("log(km)", PAIRS[~IS_NEW])
        idata = unsampled(iot.build_model(flows, cost, **options), draws)
        posterior = idata["posterior"].to_dataset()
        for name in {"origin_effect", "destination_effect"} & set(posterior):
            posterior[name] = posterior[name] / 5
        for name in {"beta", "beta_scaled"} & set(posterior):
            posterior[name] = abs(posterior[name]) / 3
        posterior["intercept"] = 0 * posterior["intercept"] + 7
        idata["posterior"] = posterior.drop_vars(["p", "q", "total"], errors="ignore")
        return idata

    return fit


@pytest.fixture(scope="module")
def plain(fitted):
    return fitted()


@pytest.fixture(scope="module")
def explained():
    @cache
    def fit(constrained):
        sides = {"push": ZONES.loc[OLD, ["wage"]], "pull": ZONES.loc[OLD, ["log(jobs)"]]}
        sides.pop({"origin": "push", "destination": "pull"}.get(constrained), None)
        cost = iot.LinearCost.from_formula("log(km)", PAIRS[~IS_NEW])
        model = iot.build_model(FLOWS, cost, constrained=constrained, **sides)
        run = {"chains": 1, "method": "laplace", "extras": False, "progressbar": False}
        return iot.sample(model, 400 if constrained is None else 20, random_seed=1, **run)

    return fit


def first(idata, name):
    return idata["posterior"][name].values[0, 0].item()


def scaled(kernel, outflows, inflows):
    """By POT."""
    total, cost = outflows.sum(), -np.log(np.maximum(kernel / kernel.max(), 1e-300))
    options = {"numItermax": 100_000, "stopThr": 1e-13}
    return total * ot.sinkhorn(outflows / total, inflows / total, cost, 1.0, **options)


def with_park(before, kernel):
    """The inflows grow more, so the old origins share what the new one does not send."""
    outflows = before.sum(axis=1) * (before.sum() + 2000 - 300) / before.sum()
    return scaled(kernel, np.append(outflows, 300), np.append(before.sum(axis=0), 2000))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.fixture(scope="module")
def blank(fitted):
    return fitted(FLOWS.reindex(index=ALL, columns=ALL), iot.LinearCost({"log_km": np.log(KM)}))


def test_a_blank_place_with_totals_is_new(blank):
    before = iot.predict(blank).values[0, 0, :8, :8]
    after = iot.predict(blank, **PARK)
    close(after[0, 0], with_park(before, KM.values ** -first(blank, "beta") * MOVES))
    assert after.attrs["what_if"].startswith("NEW opened")
    assert "left out of the baseline" in after.attrs["held"]
    places = iot.predict(blank, summary="places", **PARK).loc["moves in"]
    close(places["change"], [0] * 8 + [2000])
    assert places["percent"].isna().tolist() == [False] * 8 + [True]


def test_a_blank_place_with_known_sums_is_not_new(unsampled):
    moves = TRIPS * MOVES
    sums = {"outflows": moves.sum(axis=1), "inflows": moves.sum()}
    flows, cost = FLOWS.reindex(index=ALL, columns=ALL), iot.LinearCost({"log_km": np.log(KM)})
    idata = unsampled(iot.build_model(flows.where(MOVES > 0), cost, **sums), 4)
    frame = iot.predict(idata, inflows={"NEW": 0}, summary=True)
    assert frame.attrs["what_if"] == "new inflows to NEW"
    assert frame.loc["NEW", "baseline"].sum() > 0
    assert not iot.predict(idata).attrs["cautions"]


def test_a_blank_place_without_totals_brings_a_caution(blank):
    with pytest.warns(iot.FitWarning, match="NEW was observed, so its (in|out)flow comes from"):
        iot.predict(blank)
    after = iot.predict(blank, inflows={"NEW": 2000})
    assert "NEW was given no outflow, so it sends nothing" in after.attrs["cautions"][0]
    close(after, iot.predict(blank, inflows={"NEW": 2000}, outflows={"NEW": 0}))


@pytest.mark.parametrize(
    "km", [KM, PAIRS[ENDS == 1].set_index(["origin", "destination"])["km"].to_dict(), None]
)
def test_an_added_place_goes_through_the_formula(plain, km):
    covariates = PAIRS[IS_NEW] if km is None else {"km": km}
    after = iot.predict(plain, add="NEW", covariates=covariates, **PARK)
    kernel = KM.values ** -first(plain, "beta") * MOVES
    close(after[0, 0], with_park(iot.predict(plain).values[0, 0], kernel))
    assert list(after["origin"].values) == list(after["destination"].values) == ALL
    assert after.attrs["what_if"] == "NEW added; new outflows from NEW; new inflows to NEW"


def test_an_added_place_combines_with_other_changes_on_a_saved_fit(plain, tmp_path):
    iot.save(plain, tmp_path / "posterior.nc")
    km = KM.copy()
    km.loc["A", "B"] = 2
    changes = {"close": [("NEW", "C")], "scale": 1.2, "scale_pairs": {("D", "NEW"): 0.5}}
    after = iot.predict(iot.load(tmp_path), add="NEW", covariates={"km": km}, **changes, **PARK)
    km.loc["D", "NEW"] **= 0.5
    kernel = km.values ** (-1.2 * first(plain, "beta")) * MOVES
    kernel[8, 2] = kernel[2, 8] = 0
    close(after[0, 0], with_park(iot.predict(plain).values[0, 0], kernel))


@pytest.mark.parametrize("decay", ["log", "linear", "spline"])
def test_coordinates_give_an_added_place_its_distances(fitted, decay):
    idata = fitted(cost=iot.DistanceCost(SITES.loc[OLD], decay))
    after = iot.predict(idata, add={"NEW": SITES.loc["NEW"]}, **PARK)
    km, beta = cdist(SITES, SITES) + np.eye(9), idata["posterior"]["beta"][0, 0]
    cost = beta.values[0] * (km if decay == "linear" else np.log(km))
    if decay == "spline":
        knot = float(beta["covariate"].values[0].split()[-1])
        cost += (beta.values[1] - beta.values[0]) * np.log(km / knot).clip(0)
    close(after[0, 0], with_park(iot.predict(idata).values[0, 0], np.exp(-cost) * MOVES))


def test_a_place_that_the_formula_has_seen_needs_no_more_and_may_have_stayers(fitted):
    cost = iot.LinearCost.from_formula("log(km) + I(origin == destination)", PAIRS)
    idata = fitted(cost=cost, diagonal="include")
    decay, stay = idata["posterior"]["beta"].values[0, 0]
    expected = with_park(
        iot.predict(idata).values[0, 0], KM.values**-decay * np.exp(-stay * np.eye(9))
    )
    close(iot.predict(idata, add="NEW", **PARK)[0, 0], expected)
    cost = iot.LinearCost.from_formula("log(km) + I(origin == destination)", PAIRS[~IS_NEW])
    idata = fitted(cost=cost, diagonal="include")
    close(iot.predict(idata, add="NEW", covariates={"km": KM}, **PARK)[0, 0], expected)


def test_a_place_joins_only_the_side_of_an_oblong_table_that_names_it(fitted):
    idata = fitted(FLOWS.loc[:"E", "F":], iot.LinearCost({"log_km": np.log(KM)}))
    to_new = {(x, "NEW"): np.log(KM.loc[x, "NEW"]) for x in "ABCDE"}
    after = iot.predict(idata, add="NEW", covariates={"log_km": to_new}, inflows={"NEW": 50})
    before, kernel = iot.predict(idata).values[0, 0], KM.values[:5, 5:] ** -first(idata, "beta")
    outflows = before.sum(axis=1) * (1 + 50 / before.sum())
    close(after[0, 0], scaled(kernel, outflows, np.append(before.sum(axis=0), 50)))


def test_a_place_is_added_in_the_chosen_strata(fitted):
    flows = xr.DataArray([FLOWS, 2 * FLOWS], {"year": [1, 2], "origin": OLD, "destination": OLD})
    idata = fitted(flows, noise=iot.Poisson(), strata="pooled")
    totals = {side: {(2, "NEW"): x["NEW"]} for side, x in PARK.items()}
    after = iot.predict(idata, add="NEW", covariates={"km": KM}, strata={"year": 2}, **totals)
    before, beta = (
        iot.predict(idata).values[0, 0],
        idata["posterior"]["beta_stratum"][0, 0, 1].item(),
    )
    in_year = PAIRS[IS_NEW].assign(year=2)
    close(after, iot.predict(idata, add="NEW", covariates=in_year, strata={"year": 2}, **totals))
    close(after[0, 0, 0], np.pad(before[0], (0, 1)))
    close(after[0, 0, 1], with_park(before[1], KM.values**-beta * MOVES))


def test_an_added_pair_has_effects_from_their_prior(fitted):
    cost = iot.LinearCost({"log_km": np.log(KM)}) + iot.PairEffects()
    fixed = {"beta": [1.0], "pair_scale": 0.4, "reciprocity": 0.8, "similarity": 1e-6}
    idata = fitted(cost=cost, draws=300, priors=fixed, noise=iot.Poisson())
    options = {"add": "NEW", "covariates": {"log_km": np.log(KM)}, **PARK}
    after = np.log(iot.predict(idata, **options).values.reshape(-1, 9, 9) + np.eye(9))

    def left(logs):
        """Between A and B, less what places' effects and the old pairs explain."""
        return logs[:, 8, 0] - logs[:, 8, 1] - (logs[:, 2:8, 0] - logs[:, 2:8, 1]).mean(axis=1)

    after += np.log(KM.values)
    # Besides the two new pairs, only the old pairs' part in the two places' effects is left.
    out, back = left(after), left(after.mT)
    assert out.std() == pytest.approx(0.4 * np.sqrt(2), rel=0.15)
    assert np.corrcoef(out, back)[0, 1] == pytest.approx(0.8, abs=0.1)


def test_a_large_table_gives_the_same_answers(blank, plain, monkeypatch):
    added = {"add": "NEW", "covariates": {"km": KM}}
    cases = [(blank, PARK), (plain, added | PARK)]
    dense = [iot.predict(idata, summary="places", **x)["flow"] for idata, x in cases]
    monkeypatch.setattr("pymc_iot.model.table.LARGE", 30)
    for (idata, what_if), expected in zip(cases, dense, strict=True):
        assert isinstance(tables_of(Fit(idata)), Factored)
        close(iot.predict(idata, summary="places", **what_if)["flow"], expected)
        pairs = iot.predict(idata, summary=True, **what_if).xs("NEW", level="destination")
        close(pairs[["baseline", "flow"]].sum(), [0, 2000])


def test_an_added_place_has_recorded_counts(fitted):
    idata = fitted(noise=iot.Poisson(), draws=40)
    counts = iot.predict(idata, add="NEW", covariates={"km": KM}, recorded=True, **PARK)
    inflows = counts.sel(destination="NEW").sum("origin")
    assert (counts % 1 == 0).all()
    assert inflows.std() > 0
    assert abs(inflows.mean() - 2000) < 4 * np.sqrt(2000 / 40)


def natural(idata, before, wage=0.0, jobs=0.0):
    """The first draw, with A's wage and B's log jobs raised by so much."""
    after, posterior = before.copy(), idata["posterior"]
    after[0] *= np.exp(wage * first(idata, "push")) if "push" in posterior else 1
    after[:, 1] *= np.exp(jobs * first(idata, "pull")) if "pull" in posterior else 1
    return after


@pytest.mark.parametrize("constrained", [None, "origin", "destination", "neither"])
def test_what_is_held_follows_the_model(explained, constrained):
    idata = explained(constrained)
    changes = {
        "push": {"wage": {"A": ZONES.loc["A", "wage"] + 1}},
        "pull": pd.DataFrame({"jobs": {"B": 2 * np.exp(ZONES.loc["B", "log(jobs)"])}}),
    }
    changes = {name: x for name, x in changes.items() if name in idata["posterior"]}
    road = {"km": {("C", "D"): KM.loc["C", "D"] / 2}}
    after = iot.predict(idata, covariates=road, max_draws=4, **changes)
    before = iot.predict(idata, max_draws=4).values[0, 0]
    grown = natural(idata, before, 1, np.log(2))
    kernel = grown.copy()
    kernel[2, 3] *= 2 ** first(idata, "beta")
    expected, held = {
        None: (scaled(kernel, grown.sum(axis=1), grown.sum(axis=0)), "changes of cost then hold"),
        "origin": (kernel * (before.sum(1) / kernel.sum(1))[:, None], "the inflows respond"),
        "destination": (kernel * before.sum(0) / kernel.sum(0), "the outflows respond"),
        "neither": (kernel, "nothing"),
    }[constrained]
    close(after[0, 0], expected)
    assert held in after.attrs["held"]


@pytest.mark.parametrize("constrained", ["origin", "destination", "neither"])
def test_given_totals_win_and_other_places_keep_their_effects(explained, constrained):
    idata = explained(constrained)
    before = iot.predict(idata).values[0]
    after = iot.predict(idata, outflows={"A": 900}, inflows={"B": 700}).values[0]
    close(after[:, 0].sum(axis=-1), 900)
    close(after[:, :, 1].sum(axis=-1), 700)
    # From C and D to the places whose totals were not given.
    factors = after[:, 2:4, 4:] / before[:, 2:4, 4:]
    if constrained == "neither":
        close(factors, 1)
    else:
        held, free = (-1, -1) if constrained == "origin" else (-2, -2)
        close(after.sum(held)[:, 2:], before.sum(held)[:, 2:])
        close(np.ptp(factors, axis=free), 0)


def test_a_side_given_in_full_overrules_the_constraint(explained):
    after = iot.predict(explained("origin"), inflows=dict.fromkeys(OLD, 100))
    close(after.sum("origin"), 100)
    assert after.attrs["held"].startswith("the inflows that were given")
    with pytest.raises(iot.InputError, match="Give larger outflows too"):
        iot.predict(explained("origin"), inflows={"A": 1e9})


def test_an_added_place_is_sized_by_its_attributes(explained):
    new = {"add": "NEW", "covariates": {"km": KM}, "pull": ZONES[["log(jobs)"]]}
    idata = explained("neither")
    logs = first(idata, "push") * ZONES["wage"].values[:, None]
    kernel = np.exp(logs + first(idata, "pull") * ZONES["log(jobs)"].values) * MOVES
    kernel *= KM.values ** -first(idata, "beta")
    expected = kernel * iot.predict(idata).values[0, 0, 0, 1] / kernel[0, 1]
    close(iot.predict(idata, push=ZONES[["wage"]], **new)[0, 0], expected)

    idata = explained("origin")
    kernel = np.exp(first(idata, "pull") * ZONES["log(jobs)"].values) * MOVES
    kernel *= KM.values ** -first(idata, "beta")
    outflows = np.append(iot.predict(idata).values[0, 0].sum(axis=1), 40)
    after = iot.predict(idata, outflows={"NEW": 40}, **new)
    close(after[0, 0], kernel * (outflows / kernel.sum(axis=1))[:, None])
    assert "inflow of NEW is taken to be just what its attributes say" in after.attrs["cautions"][0]
    with pytest.raises(iot.InputError, match="Give that of NEW in outflows"):
        iot.predict(idata, **new)


def test_an_added_place_strays_from_its_attributes_as_the_others_do(explained):
    idata = explained(None)
    sides = {"push": ZONES[["wage"]], "pull": ZONES[["log(jobs)"]]}
    after = iot.predict(idata, add="NEW", covariates={"km": KM}, **sides).values[0]
    close(after[:, :8, :8], iot.predict(idata).values[0])
    draws = {name: x.values[0] for name, x in idata["posterior"].data_vars.items()}
    # From A, the new destination against B gives the difference of their effects.
    gap = np.log(after[:, 0, 8] / after[:, 0, 1])
    gap += draws["beta"][:, 0] * np.log(KM.loc["A", "NEW"] / KM.loc["A", "B"])
    jobs = ZONES["log(jobs)"]
    own = gap + draws["destination_effect"][:, 1]
    own -= draws["pull"][:, 0] * (jobs["NEW"] - jobs[OLD].mean())
    scores = own / draws["destination_spread"]
    assert abs(scores.mean()) < 4 / np.sqrt(400)
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(800))


@pytest.mark.parametrize(
    ("what_if", "message"),
    [
        ({"push": {"wage": {"A": 2}}, "outflows": {"A": 5}}, "its new push has no effect"),
        ({"push": ZONES.loc[OLD] + 1}, "does not use: log"),
        ({"push": ZONES[["wage"]] + 1}, "no origin NEW, so its attributes were not used"),
        ({"push": ZONES.loc[OLD, ["wage"]]}, "changes nothing"),
        ({"scale": 2}, "where the cost has its zero"),
    ],
)
def test_nothing_given_is_ignored_in_silence(explained, what_if, message):
    assert message in " ".join(iot.predict(explained("neither"), **what_if).attrs["cautions"])


@pytest.mark.parametrize(
    ("what_if", "message"),
    [
        ({"push": {"rent": {"A": 1}}}, "push has no rent. It has wage"),
        ({"push": {"wage": {"A": 1, "Z": 1}}}, "no origin Z"),
        ({"push": {"wage": {"A": "high"}}}, "must hold numbers"),
        ({"push": {"wage": {"A": np.inf}}}, "not finite"),
        ({"push": {"wage": [1, 2]}}, "by place"),
        ({"push": 3}, "must be a mapping"),
        ({"pull": {"jobs": {"A": 0}}}, r"log\(jobs\) is not finite"),
        ({"add": "NEW", "push": ZONES}, r"NEW needs its log\(jobs\) in pull"),
    ],
)
def test_bad_attributes_are_refused(explained, what_if, message):
    with pytest.raises(iot.InputError, match=message):
        iot.predict(explained("neither"), **what_if)


@pytest.mark.parametrize(
    ("what_if", "message"),
    [
        ({"add": "A"}, "already has A"),
        ({"add": ["NEW", "NEW"]}, "label once"),
        ({"add": {"NEW": 5000}}, "two coordinates"),
        ({"add": {"NEW": (1, 2)}}, "Only a DistanceCost"),
        ({"add": "NEW", "covariates": {"km": KM}}, "how large NEW is"),
        ({"add": "NEW", **PARK}, "no value for A->NEW"),
        ({"add": "NEW", "covariates": {"km": KM.drop(index="NEW")}, **PARK}, "NEW->A"),
        ({"pull": ZONES}, "no attributes of destinations"),
    ],
)
def test_a_bad_new_place_is_refused(plain, what_if, message):
    with pytest.raises(iot.InputError, match=message):
        iot.predict(plain, **what_if)


def test_other_costs_need_a_blank_row_and_column(ring_draws):
    with pytest.raises(iot.InputError, match="Fit again with a blank row and column"):
        iot.predict(ring_draws, add="NEW", **PARK)


def test_a_constrained_fit_has_no_equilibrium(explained):
    with pytest.raises(iot.InputError, match="constrained='origin'"):
        iot.equilibrium(explained("origin"), 5, covariates={"km": 2})

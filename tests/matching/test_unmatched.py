"""Choo and Siow's model, against a Poisson regression written out in full."""

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr
from pytensor.gradient import grad
from scipy import stats

import pymc_iot as iot
from pymc_iot.analysis.quantities import quantities
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.forward import draw_forward
from pymc_iot.cli.main import main
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.inference import groups as results
from pymc_iot.tables.labelled import labelled
from pymc_iot.tables.unmatched import read_unmatched

SIDES = ("origin", "destination")
DRAWS = ("chain", "draw")
SHORT = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def regression(matches, singles, tables):
    (n, m), facts = matches.shape, np.stack([x.to_numpy().ravel() for x in tables.values()], 1)
    rows, columns = np.indices((n, m)).reshape(2, -1)
    cells = [-facts, np.eye(n)[rows] / 2, np.eye(m)[columns] / 2]
    design = np.block([cells, [np.zeros((n + m, len(tables))), np.eye(n + m)]])
    counts = np.concatenate([matches.to_numpy().ravel(), *singles])
    return sm.GLM(counts, design, sm.families.Poisson(), missing="drop")


def as_result(model, count=30):
    """Draws from the prior, laid out as a result, so that nothing is compiled."""
    variables = model.free_RVs + model.deterministics
    drawn = draw_forward(variables, count, np.random.default_rng(0))
    arrays = {x.name: y[None] for x, y in zip(variables, drawn, strict=True)}
    groups = {"posterior": results.dataset(model, arrays, DRAWS), **results.data_groups(model)}
    return xr.DataTree.from_dict(groups)


def quasi_normal(model):
    """The mean and spread of beta under the quasi-likelihood alone, with the singles profiled."""
    names = ["beta", "origin_unmatched", "destination_unmatched"]
    sizes = [len(model.coords[model.named_vars_to_dims[x][0]]) for x in names]
    density = model["quasi_likelihood"]
    slopes = grad(density, [model[x] for x in names])

    def gradient(point):
        beta, a, b = np.split(point, np.cumsum(sizes)[:2])
        given = {model[x]: y for x, y in zip(names, (beta, np.exp(a), np.exp(b)), strict=True)}
        given |= {x: np.ones(()) for x in model.free_RVs if not x.ndim}
        return np.concatenate(evaluate(slopes, given)) * np.r_[np.ones(sizes[0]), np.exp([*a, *b])]

    here = gradient(np.zeros(sum(sizes)))
    covariance = np.linalg.inv([here - gradient(axis) for axis in np.eye(sum(sizes))])
    return (covariance @ here)[: sizes[0]], np.sqrt(np.diag(covariance))[: sizes[0]]


@pytest.fixture(scope="module")
def fit(market):
    model = iot.build_model(
        market.matches, market.cost, noise=iot.Poisson(), unmatched=market.singles
    )
    return iot.sample(model, **SHORT)


def test_the_posterior_is_the_regressions(market, fit):
    known = regression(market.matches, market.singles, market.tables).fit()
    beta = fit["posterior"]["beta"]
    assert (abs(beta.mean(DRAWS) - known.params[:3]) < 0.2 * known.bse[:3]).all()
    np.testing.assert_allclose(beta.std(DRAWS), known.bse[:3], rtol=0.15)
    verdicts = iot.identifiability(fit)
    assert set(verdicts["verdict"]) == {"learned"}
    assert [verdicts.attrs[x] for x in ("equations", "unknowns", "rank")] == [71, 18, 18]
    cost = iot.cost_matrix(fit, max_draws=4)
    np.testing.assert_allclose(quantities(fit, max_draws=4)["net_cost"], cost)


def test_a_what_if_is_the_equilibrium_of_the_numbers_available(market, fit, equilibrium, tmp_path):
    iot.save(fit, tmp_path / "fit.nc")
    fit = iot.load(tmp_path / "fit.nc")
    men, women = (market.singles[k] + market.matches.sum(axis=1 - k) for k in (0, 1))
    cost = iot.cost_matrix(fit, max_draws=50)[0, 0]
    same = iot.predict(fit, outflows=men, inflows=women, max_draws=50)
    np.testing.assert_allclose(same, iot.predict(fit, max_draws=50))
    np.testing.assert_allclose(same[0, 0], equilibrium(men, women, cost), rtol=1e-8)

    more = women.mask(women.index == 21, 9000)
    flows = iot.predict(fit, inflows={21: 9000}, scale=1.1, max_draws=50)
    np.testing.assert_allclose(flows[0, 0], equilibrium(men, more, 1.1 * cost), rtol=1e-8)
    places = iot.predict(fit, inflows={21: 9000}, summary="places", max_draws=50)
    change = places["change"].groupby("total").sum()
    assert change["matched origins"] == pytest.approx(places.attrs["matches"]["change"])
    assert change["matched origins"] == pytest.approx(-change["unmatched origins"])
    assert 0 < change["matched origins"] < 9000 - women[21]
    assert places.xs("21", level="place")["flow"].filter(like="dest").sum() == pytest.approx(9000)
    shut = iot.predict(fit, close=[(27, 19)], max_draws=50)
    assert not shut.sel(origin="27", destination="19").any()


def test_the_likelihood_scores_the_singles_by_label_and_skips_gaps(market):
    men, women = market.singles
    men, matches = men.mask(men.index == 22), market.matches.mask(market.matches > 900)
    given = (men[::-1], women.rename(str))
    model = iot.build_model(matches, market.cost, noise=iot.NegativeBinomial(7), unmatched=given)
    s, t = np.linspace(1000, 2000, 8), np.linspace(900, 1500, 7)
    scores = [score(model, x) for x in model.observed_RVs]
    point = {"beta": market.beta, "origin_unmatched": s, "destination_unmatched": t}
    found = evaluate(scores, {model[x]: y for x, y in point.items()})
    cost = sum(x * y.to_numpy() for x, y in zip(market.beta, market.tables.values(), strict=True))
    means = np.r_[(np.sqrt(np.outer(s, t)) * np.exp(-cost)).ravel(), s, t]
    expected = stats.nbinom.logpmf(
        np.r_[matches.to_numpy().ravel(), men, women], 7, 7 / (7 + means)
    )
    assert sum(x.sum() for x in found) == pytest.approx(np.nansum(expected))


def score(model, variable):
    return pm.logp(variable, model.rvs_to_values[variable], warn_rvs=False)


@pytest.mark.parametrize("unit", [1, 1234.567])
def test_quasi_poisson_has_the_regressions_estimate_and_robust_errors(market, unit):
    rng = np.random.default_rng(3)
    matches = (market.matches * rng.gamma(10, 0.1, market.mean.shape)).round()
    singles = (market.singles[0].mask(market.singles[0].index == 22), market.singles[1])
    known = regression(matches, singles, market.tables).fit(cov_type="HC0")
    given = [unit * x for x in singles]
    model = iot.build_model(unit * matches, market.cost, noise=iot.QuasiPoisson(), unmatched=given)
    mean, spread = quasi_normal(model)
    assert (abs(mean - known.params[:3]) < 0.02 * known.bse[:3]).all()
    assert ((spread > known.bse[:3]) & (spread < 1.6 * known.bse[:3])).all()


class Steps(iot.Cost):
    def parameters(self, table):
        return [iot.Parameter("rate", pm.HalfNormal.dist(1))]

    def matrix(self, table, rate):
        return 1 + rate * abs(np.subtract(*np.indices(table.allowed.shape)))


COSTS = {
    "toeplitz": iot.ToeplitzCost,
    "general": iot.GeneralCost,
    "pairs": iot.PairEffects,
    "graph": lambda: iot.GraphCost(nx.path_graph(list(map(str, range(19, 28))))),
    "distance": lambda: iot.DistanceCost(pd.DataFrame({"x": range(9), "y": 0.0}, range(19, 28))),
    "own": Steps,
}


def two_years(market):
    table = labelled(market.matches, "flows")
    panel = xr.concat([table, 2 * table], pd.Index([1970, 1980], name="year"))
    return panel, [pd.concat({1980: 3 * x, 1970: x}, names=["year"]) for x in market.singles]


@pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [*((x, {}) for x in COSTS), ("distance", {"strata": "pooled"}), ("own", {"drift": "year"})],
)
def test_any_cost_and_strata_obey_the_matching_function(market, equilibrium, name, options):
    panel, singles = two_years(market)
    model = iot.build_model(panel, COSTS[name](), unmatched=singles, **options)
    assert ("cost_level" in model.named_vars) == (name != "own")
    idata = as_result(model)
    point = {x: np.asarray(idata["posterior"][x.name].values[0, 0]) for x in model.free_RVs}
    scores = evaluate([score(model, x).sum() for x in model.observed_RVs], point)
    assert np.isfinite(scores).all()
    one = {"chain": 0, "draw": 0, "year": 1980}
    draw, cost = idata["posterior"].to_dataset().sel(one), iot.cost_matrix(idata)
    cost = cost.sel({x: y for x, y in one.items() if x in cost.dims})
    expected = np.sqrt(draw["origin_unmatched"] * draw["destination_unmatched"]) * np.exp(-cost)
    np.testing.assert_allclose(iot.plan(idata).sel(one) * draw["total"], expected)
    men, women = (3 * market.singles[k] + 2 * market.matches.sum(axis=1 - k) for k in (0, 1))
    found = iot.predict(idata, outflows={(1980, 20): 100}).sel(one)
    np.testing.assert_allclose(found, equilibrium([100, *men[1:]], women, cost), rtol=1e-6)


def test_the_default_noise_holds_the_singles_and_a_poor_cost_is_named(market):
    model = iot.build_model(market.matches, iot.PairEffects(), unmatched=market.singles)
    fitted = {
        model[f"{x}_unmatched"]: y.to_numpy(float)
        for x, y in zip(SIDES, market.singles, strict=True)
    }
    near, far = (
        evaluate([score(model, model["unmatched"])], {x: factor * y for x, y in fitted.items()})[0]
        for factor in (1, 1.2)
    )
    assert (near - far > 8).all()
    with pytest.warns(FitWarning, match="times the observed matches"):
        iot.predict(as_result(model))


def test_unobserved_singles_leave_their_own_costs_undetermined(market):
    men, women = market.singles
    given = (men.mask(men.index == 22), women)
    model = iot.build_model(market.matches, iot.PairEffects(), unmatched=given)
    known = iot.identifiability(as_result(model))["determinable"]
    assert known[["net_cost[21->19]", "origin_unmatched[21]"]].all()
    assert not known[["net_cost[22->19]", "origin_unmatched[22]"]].any()
    only = {"aged_22": (market.tables["his_age"] == -1) * 1.0}
    with pytest.raises(InputError, match=r"aged_22: .* singles were not observed"):
        iot.build_model(market.matches, iot.LinearCost(only), unmatched=given)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"unmatched": s[0]}, "pair of Series"),
        (lambda s: {"unmatched": s[::-1]}, "origins, lacks 26, 27"),
        (lambda s: {"unmatched": (s[0].to_numpy(), s[1])}, "Series by label"),
        (lambda s: {"unmatched": (pd.concat([s[0], s[0][:1]]), s[1])}, "20 twice"),
        (lambda s: {"unmatched": (s[0], -s[1])}, "destination 19 is -"),
        (lambda s: {"unmatched": (s[0], s[1] * np.nan)}, "nobody among the destinations"),
        (lambda s: {"unmatched": (s[0] + 0.5, s[1]), "noise": iot.NegativeBinomial()}, "whole"),
        (lambda s: {"noise": iot.Gaussian()}, "hides how many"),
        (lambda s: {"solver": iot.Exact()}, "Sinkhorn"),
        (lambda s: {"margins": "observed"}, "cannot be 'observed'"),
        (lambda s: {"unmatched": None}, "constant, his_age: absorbed"),
    ],
)
def test_bad_input_is_named(market, change, message):
    with pytest.raises(InputError, match=message):
        options = {"unmatched": market.singles} | change(market.singles)
        iot.build_model(market.matches, market.cost, **options)


def long_layout(market, sides=("husband", "wife")):
    single = pd.concat(dict(zip(sides, market.singles, strict=True)), names=["side", "age"])
    return pd.DataFrame({"available": single + 7, "single": single}).reset_index()


def test_files_of_singles_are_read_in_either_layout_and_never_guessed(market, tmp_path):
    flows, path = labelled(market.matches, "flows"), tmp_path / "singles.csv"
    sides = {"origin": "husband", "destination": "wife"}
    wide = pd.concat(market.singles, axis=1, keys=["single_husband", "single_wife"])
    for frame, options in (
        (long_layout(market)[::-1], sides),
        (long_layout(market, ("origin", "destination")), {}),
        (wide.iloc[:, ::-1].reset_index(names="age"), sides),
    ):
        frame.to_csv(path, index=False)
        for found, own in zip(read_unmatched(flows, path, **options), market.singles, strict=True):
            assert found.sort_index().tolist() == own.tolist()
    for frame, options, message in (
        (long_layout(market), {}, "which numbers are the origins'"),
        (long_layout(market).drop(columns="single"), sides, "which of 'available' holds"),
    ):
        frame.to_csv(path, index=False)
        with pytest.raises(InputError, match=message):
            read_unmatched(flows, path, **options)


def test_the_command_line_fits_reports_and_predicts(market, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pairs = {name: x.stack() for name, x in ({"couples": market.matches} | market.tables).items()}
    pd.DataFrame(pairs).rename_axis(["husband", "wife"]).to_csv("pairs.csv")
    long_layout(market).to_csv("singles.csv", index=False)
    command = (
        "fit pairs.csv --origin husband --destination wife --value couples --unmatched singles.csv "
        "--covariates constant gap his_age --noise poisson --draws 500 --tune 300 --seed 1 "
        "--absent zero"
    )
    assert main(command.split()) == 0
    beta = pd.read_csv("out/summary.csv", index_col=0).filter(like="beta[", axis=0)
    assert (abs(beta["mean"] - market.beta) < 4 * beta["sd"]).all()
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "The joint surplus" in page and "The number of matches changes by" in page
    assert main(["predict", "out", "--inflow", "21", "9000", "--max-draws", "100"]) == 0
    assert "and a change of +" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("noise", [iot.Poisson(), iot.QuasiPoisson()], ids=repr)
def test_the_known_answers_for_marriages(public_data, noise):
    from benchmarks.matching import ERRORS, SURPLUS, marriage_model, more_women

    idata = iot.sample(marriage_model(public_data, noise), **SHORT)
    surplus = -2 * idata["posterior"]["beta"]
    if isinstance(noise, iot.Poisson):
        np.testing.assert_allclose(surplus.mean(DRAWS), SURPLUS, atol=0.03)
    else:
        assert (abs(np.log2(surplus.std(DRAWS) / ERRORS)) < 1).all()
        assert (abs(surplus.mean(DRAWS) - SURPLUS) < 0.25 * np.array(ERRORS)).all()
    assert more_women(public_data, idata)["change"] == pytest.approx(24_100, rel=0.1)

"""Intervals and verdicts one step away from the plain table."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr

import pymc_iot as iot
from benchmarks import intervals, intervals_of_models, public
from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.forward import draw_forward
from pymc_iot.model.table import resolution

QUICK = {"method": "laplace", "random_seed": 1, "progressbar": False, "extras": False}
DRAWS = ("chain", "draw")


def labelled(values):
    return xr.DataArray(values, dims=("year", "origin", "destination")[-values.ndim :])


def spreads(model):
    """Of the coefficients, from the quasi-likelihood alone."""
    found = carried_by(model["flow"])[0].statistics({})
    covariance = np.linalg.pinv(found.whitening.T @ found.whitening)
    return np.sqrt(np.diag(covariance)) * found.cost.coordinates.spread


@pytest.mark.parametrize(
    ("kind", "places"),
    [("one table", 5), ("panel", 4), ("rare dummy", 13), ("policy on one pair", 13)],
)
def test_intervals_cover_and_are_not_too_wide(kind, places):
    covered, width, warned = intervals.judged(kind, places, tables := 60)
    assert covered > 0.9 - 3 * np.sqrt(0.09 / tables)
    assert places < 13 or width < 1.4 * (1 + 3 / np.sqrt(2 * tables))
    assert warned <= 0.1


@pytest.mark.parametrize(
    ("kind", "places", "tables"),
    [("pair costs", 13, 5), ("pair costs", 5, 20), ("drifting coefficient", 5, 100)],
)
def test_a_drifts_levels_and_changes_are_covered(kind, places, tables):
    for covered, error, width in intervals_of_models.judged(kind, places, tables).values():
        assert 0.85 - 3 * error < covered < 0.97 + 3 * error
        assert places < 13 or width < 1.4


def test_smooth_errors_bring_a_warning_that_names_the_remedy():
    flows, facts, _ = intervals.simulated("smooth errors", 30, 0)
    choices = flows[0], iot.LinearCost({"distance": facts[0, 0]})
    with pytest.warns(iot.FitWarning, match=r"err alike.*cluster="):
        by_pair = iot.build_model(*choices)
    by_place = iot.build_model(*choices, noise=iot.QuasiPoisson(cluster="place"))
    assert spreads(by_place) > spreads(by_pair)


@pytest.mark.parametrize("cluster", ["pair", "place", {k: k // 2 for k in range(10)}], ids=str)
def test_the_sandwich_is_statsmodels(cluster):
    flows, facts, _ = intervals.simulated("smooth errors", 10, 1)
    noise = iot.QuasiPoisson(cluster=cluster, errors="sandwich")
    model = iot.build_model(flows[0], iot.LinearCost({"distance": facts[0, 0]}), noise=noise)
    i, j = np.nonzero(~np.eye(10, dtype=bool))
    design = np.column_stack([facts[0, 0, i, j], np.eye(10)[i], np.eye(10)[j, 1:]])
    size = 2 if isinstance(cluster, dict) else 1
    groups = np.minimum(i, j) * 10 + np.maximum(i, j) if cluster == "pair" else np.c_[i, j] // size
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    error = sm.GLM(flows[0, i, j], design, sm.families.Poisson()).fit(**options).bse[0]
    count = np.inf if cluster == "pair" else 10 // size
    assert spreads(model)[0] == pytest.approx(error / np.sqrt(1 - 1 / count), rel=0.01)


@pytest.mark.parametrize(
    ("cluster", "published"),
    [("pair", [0.0321, 0.0844, 0.0777, 0.1180]), ("place", [0.0540, 0.1233, 0.0960, 0.1207])],
)
def test_the_sandwich_gives_pyfixests_errors_on_trade(public_data, cluster, published):
    flows, facts = public.trade_panel(public_data)
    noise = iot.QuasiPoisson(cluster=cluster, errors="sandwich")
    model = iot.build_model(flows, iot.LinearCost(facts), noise=noise)
    np.testing.assert_allclose(spreads(model), published, rtol=0.02)  # It corrects for 800 effects.


def test_clusters_are_checked_and_saved(counts, unsampled, tmp_path):
    cost, regions = iot.ToeplitzCost(), dict(zip("ABCDEFGH", "NNSSEEWW", strict=True))
    with pytest.raises(iot.InputError, match="'jackknife' or 'sandwich'"):
        iot.QuasiPoisson(errors="robust")
    for cluster, words in (({"A": 1}, "no group for B"), (dict.fromkeys(regions, 1), "at least 3")):
        with pytest.raises(iot.InputError, match=words):
            iot.build_model(counts(regions), cost, noise=iot.QuasiPoisson(cluster))
    model = iot.build_model(counts(regions), cost, noise=iot.QuasiPoisson(regions))
    iot.save(unsampled(model), tmp_path / "posterior.nc")
    assert "jackknife, by 4 groups" in str(iot.load(tmp_path).constant_data["settings"].item())
    assert iot.plan(iot.load(tmp_path)).notnull().all()


@pytest.mark.slow
def test_a_pair_that_never_trades_is_set_aside_and_bounded_on_one_side():
    flows, facts, _ = intervals.simulated("panel", 7, 0)
    embargo = np.zeros((7, 7))
    embargo[0, 1] = embargo[1, 0] = 1
    distance = {"distance": facts[0, 0]}
    blank = iot.build_model(labelled(np.where(embargo, np.nan, flows)), iot.LinearCost(distance))
    with pytest.warns(iot.FitWarning, match="embargo: separates"):
        model = iot.build_model(
            labelled(flows * (1 - embargo)), iot.LinearCost(distance | {"embargo": embargo})
        )
    # The dummy costs one degree of freedom of about 13.
    assert spreads(model)[0] == pytest.approx(spreads(blank)[0], rel=0.02)
    idata = iot.sample(model, 300, 300, 1, **QUICK | {"method": "nuts"})
    assert iot.predict(idata)[..., 0, 1].sum("year").median() < 1
    assert idata.posterior["beta"][..., 1].std() > 2


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("years", "make up an effect for each pair"),
        ("pact", "separates the zero"),
        ("one", "one or two"),
    ],
)
def test_covariates_are_judged_within_pairs(kind, words):
    flows, facts, _ = intervals.simulated("panel", 7, 0)
    later, signers = (
        np.arange(8)[:, None, None] >= 4,
        np.eye(7, k=1) * (np.arange(7) % 2 == 0)[:, None],
    )
    own = {"x": later * np.outer(*np.eye(7)[:2])} if kind == "one" else {"x": later * signers}
    if kind == "years":
        own |= {"y": ~later * signers}
    flows = flows * (1 - (kind == "pact") * ~later * signers)
    cost = iot.LinearCost(
        {x: labelled(y * 1.0) for x, y in (own | {"fuel": facts[0] + later}).items()}
    )
    with pytest.warns(iot.FitWarning, match=f"^x.*{words}"):
        model = iot.build_model(labelled(flows), cost + iot.PairEffects())
    frame = iot.identifiability(iot.sample(model, 50, **QUICK))
    assert "learned" not in set(frame.loc[["beta[x]", "beta[fuel]", "pair_scale"], "verdict"])
    assert any(x.startswith("fuel: never changes") for x in frame.attrs["cautions"])


def test_counts_of_one_and_two_are_counts():
    assert [resolution(np.array(x, float)) for x in ([1], [1, 2], [10, 20])] == [1, 1, 10]
    assert resolution(np.array([500.0])) < 1


def test_a_pairs_change_is_as_uncertain_as_its_counts_make_it(unsampled):
    rng = np.random.default_rng(0)
    means = 500 * rng.lognormal(0, 0.5, (12, 12))
    flows = labelled(rng.poisson(means * np.exp(rng.normal(0, 0.03, (6, 12, 12)).cumsum(axis=0))))
    model = iot.build_model(flows, iot.PairEffects(), drift="year")
    change = iot.cost_matrix(unsampled(model)).diff("year").sum("year")
    moves = ~np.eye(12, dtype=bool)
    # A count of 500 measures each end to 4.5%, and five steps of 3% are all that there is to find.
    assert 0.02 < np.median(change.std(DRAWS).values[moves]) < np.sqrt(2 / 500)


def test_a_place_that_closes_has_no_flow(unsampled):
    flows = intervals.simulated("panel", 6, 0)[0]
    flows[-2:, 0] = flows[-2:, :, 0] = 0
    with pytest.warns(iot.FitWarning, match="^0 sent or received no flow"):
        model = iot.build_model(labelled(flows), iot.PairEffects(), drift="year")
    sent = iot.predict(unsampled(model))[..., 0, :].sum("destination").max(DRAWS)
    assert (sent[-2:] == 0).all() and (sent[:-2] > 0).all()


def test_recorded_flows_have_each_reports_coverage_and_noise(demo_fit):
    drawn = iot.predict(demo_fit, recorded=True).sel(origin="PL", destination="DE")
    lower, upper = drawn.quantile([0.005, 0.995], DRAWS)
    seen = demo_fit.constant_data["flow_table"].sel(origin="PL", destination="DE")
    assert ((lower < seen) & (seen < upper)).all() and (drawn == drawn.round()).all()
    assert drawn.sel(report="sender").median() < drawn.sel(report="receiver").median() / 4
    with pytest.raises(iot.InputError, match="summary or recorded"):
        iot.predict(demo_fit, recorded=True, summary=True)


def test_where_each_cell_is_scored_a_pair_has_lasting_effects_with_their_stated_priors(counts):
    flows = counts(report=["sender", "receiver"], year=[1, 2, 3])
    spread = {
        "mutual_spread": 0.3,
        "lasting_spread": 0.4,
        "pair_spread": 0.2,
        "corridor_spread": 0.1,
    }
    model = iot.build_model(flows, iot.ToeplitzCost(), priors=spread)
    effect, bias = draw_forward(
        [model["pair_effect"], model["corridor_bias"]], 2000, np.random.default_rng(0)
    )
    pairs = list(model.coords["pair"])
    there, back = (effect[..., pairs.index(x)] for x in ("A->B", "B->A"))
    found = np.cov([there[:, 0], there[:, 1], back[:, 0], bias[:, 0, 0]])
    error = 4 * 0.29 * np.sqrt(2 / 2000)
    np.testing.assert_allclose(found[0], [0.29, 0.25, 0.09, 0], atol=error)
    assert bias.std() == pytest.approx(0.1, rel=0.02)

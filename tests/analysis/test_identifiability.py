import networkx as nx
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_iot as iot
from pymc_iot.analysis import structure
from pymc_iot.analysis.contraction import robust_contraction
from pymc_iot.analysis.draws import term
from pymc_iot.analysis.quantities import quantities
from pymc_iot.results.fit import Fit

PAPER = {"solver": iot.Exact(), "noise": iot.Gaussian(0.04)}


def of_kind(frame, *kinds):
    return frame[frame["kind"].isin(kinds)]


def with_posterior(idata, posterior):
    copy = idata.copy()
    copy["posterior"] = posterior
    return copy


def narrowed(idata):
    """As if the data had pinned every parameter near its first draw."""
    posterior = idata["posterior"].to_dataset()
    first = posterior.isel(chain=0, draw=0, drop=True)
    return with_posterior(idata, 0.001 * posterior + 0.999 * first)


def test_the_papers_general_cost_is_prior_driven_and_its_margins_are_learned(general_fit):
    noisy, clear = (iot.identifiability(general_fit(sigma)) for sigma in (0.04, 0.01))
    assert (of_kind(noisy, "f")["verdict"] == "mostly prior-driven").all()
    # The paper's sigma is as large as the average cell, and only about halves a margin's spread.
    assert of_kind(noisy, "p", "q")["verdict"].isin(["learned", "partly learned"]).all()
    assert (of_kind(clear, "p", "q")["verdict"] == "learned").all()
    for frame in (noisy, clear):
        costs = of_kind(frame, "f", "net_cost")["verdict"]
        assert (costs == "mostly prior-driven").mean() > 0.5
        assert (costs != "learned").all()


def test_contraction_is_one_less_the_ratio_of_variances(demo_fit):
    frame = iot.identifiability(demo_fit)
    for name, labels in (("p", {"origin": "DE"}), ("f", {"edge": "DE->PL"})):
        after, before = (demo_fit[group][name].sel(labels) for group in ("posterior", "prior"))
        row = frame.loc[f"{name}[{', '.join(labels.values())}]"]
        assert row["contraction"] == pytest.approx(float(1 - after.var() / before.var()))
        assert row["upper"] == pytest.approx(float(after.quantile(0.95)))
    assert frame["determinable"].is_monotonic_decreasing
    assert not of_kind(frame, "total", "coverage", "f")["determinable"].any()


def test_a_heavy_tailed_prior_does_not_inflate_the_robust_contraction():
    scores = stats.norm.ppf(np.linspace(0, 1, 4002)[1:-1])[:, None]
    prior, posterior = np.exp(2 * scores), np.exp(2 * 0.8 * scores)
    assert 1 - posterior.var() / prior.var() > 0.8
    assert robust_contraction(posterior, prior) == pytest.approx(1 - 0.8**2, abs=0.005)


@pytest.mark.parametrize(
    "options", [{}, PAPER, {"solver": iot.Sinkhorn(), "margins": "uniform"}], ids=str
)
def test_adding_origin_and_destination_effects_changes_nothing_identified(
    unsampled, counts, options
):
    idata = narrowed(unsampled(iot.build_model(counts(), iot.GeneralCost(), **options)))
    posterior = idata["posterior"].to_dataset()
    a, b = (dict(zip("ABCDEF", x, strict=True)) for x in np.random.default_rng(1).random((2, 6)))
    f = posterior["f"] + [a[pair[0]] + b[pair[-1]] for pair in posterior["pair"].values]
    shifted = posterior.assign(f=f)
    if "epsilon" in posterior:
        # Costs are scaled to sum to 1, so the same problem has another epsilon.
        shifted["epsilon"] = posterior["epsilon"] * posterior["f"].sum("pair") / f.sum("pair")
    other = with_posterior(idata, shifted)
    np.testing.assert_allclose(iot.plan(other), iot.plan(idata), atol=1e-8)

    before, after = (iot.identifiability(x) for x in (idata, other))
    assert not np.allclose(of_kind(before, "f")["mean"], of_kind(after, "f")["mean"])
    before, after = (x[x["determinable"]] for x in (before, after))
    assert len(of_kind(before, "net_cost")) == 30
    assert before["verdict"].equals(after["verdict"])
    numbers = ["mean", "lower", "upper", "contraction"]
    np.testing.assert_allclose(before[numbers], after[numbers], atol=1e-9)


def test_shifting_a_graphs_weights_by_a_potential_changes_no_quantity(ring_draws):
    posterior = ring_draws["posterior"].to_dataset()
    phi = dict(zip("ABCDEF", np.linspace(0, 0.9, 6), strict=True))
    shift = xr.DataArray([phi[x[0]] - phi[x[-1]] for x in posterior["edge"].values], dims="edge")
    shifted = posterior.assign(f=posterior["f"] + shift * posterior["f"].min("edge"))
    xr.testing.assert_allclose(
        quantities(with_posterior(ring_draws, shifted)), quantities(ring_draws), atol=1e-9
    )


def test_net_costs_are_the_residuals_of_the_log_plan(ring_draws):
    rows, columns = np.nonzero(~np.eye(6, dtype=bool))
    design = np.c_[np.eye(6)[rows], np.eye(6)[columns]]
    logs = np.log(iot.plan(ring_draws).values[0, 0, rows, columns])
    logs -= term(Fit(ring_draws), "pair_effect")[0]
    residual = logs - design @ np.linalg.lstsq(design, logs)[0]
    found = quantities(ring_draws).isel(chain=0, draw=0)
    np.testing.assert_allclose(found["net_cost"].values[rows, columns], -residual, atol=1e-9)
    cost = (
        iot.cost_matrix(ring_draws).values[0, 0] / ring_draws["posterior"]["epsilon"].values[0, 0]
    )
    assert found["round_trip"].sel(border="A<->B") == pytest.approx(cost[0, 1] + cost[1, 0])


def test_what_the_structure_hides_is_never_learned(unsampled, counts):
    """On a line, routes pass through every place but the ends, whose borders look like size."""
    line = nx.path_graph("ABCDEF")
    frame = iot.identifiability(narrowed(unsampled(iot.build_model(counts(), iot.GraphCost(line)))))
    trips = of_kind(frame, "round_trip")["verdict"]
    assert trips.index[trips == "learned"].tolist() == [
        f"round_trip[{border}]" for border in ("B<->C", "C<->D", "D<->E")
    ]
    assert (of_kind(frame, "f", "epsilon")["verdict"] == "not determined").all()
    assert (of_kind(frame, "net_cost", "p", "q")["verdict"] == "learned").all()
    assert frame.attrs["rank"] == 2 * 5 + 3
    assert any("A<->B, E<->F" in caution for caution in frame.attrs["cautions"])


def test_a_gap_hides_a_general_cost_but_not_a_linear_one(unsampled, counts):
    flows = counts()
    linear = iot.LinearCost({"x": flows.copy()})
    flows.loc["A", "C"] = np.nan
    general, linear = (
        iot.identifiability(narrowed(unsampled(iot.build_model(flows, cost))))
        for cost in (iot.GeneralCost(), linear)
    )
    net = of_kind(general, "net_cost")
    assert net.index[~net["determinable"]].tolist() == ["net_cost[A->C]"]
    assert general.loc[["p[A]", "alpha"], "verdict"].tolist() == ["not determined"] * 2
    assert (linear["verdict"] == "learned").all()


@pytest.mark.parametrize(("share", "is_determined"), [(0.005, True), (0.05, False)])
def test_a_slight_gap_leaves_its_places_share_determined(
    unsampled, counts, monkeypatch, share, is_determined
):
    flows, expected = counts(), np.ones((1, 6, 6))
    flows.loc["A", "C"], expected[0, 0, 2] = np.nan, 5 * share
    monkeypatch.setattr("pymc_iot.analysis.support.term", lambda *_: expected)
    frame = iot.identifiability(narrowed(unsampled(iot.build_model(flows, iot.GeneralCost()))))
    assert frame.loc[["p[A]", "q[C]"], "determinable"].tolist() == [is_determined] * 2
    assert frame.loc["p[B]", "determinable"] and not frame.loc["net_cost[A->C]", "determinable"]


def test_collinear_coefficients_are_not_determined(unsampled, counts):
    x = counts()
    cost = iot.LinearCost(
        {"km": x, "miles": x / 1.6, "other": x.copy(data=x.values.T)}, sparse=True
    )
    with pytest.warns(iot.FitWarning, match="collinear"):
        idata = unsampled(iot.build_model(counts(), cost))
    beta = of_kind(iot.identifiability(narrowed(idata)), "beta")["determinable"]
    assert beta.to_dict() == {"beta[other]": True, "beta[km]": False, "beta[miles]": False}


def test_a_separating_covariate_is_at_most_partly_learned(unsampled, counts):
    flows = counts()
    flows.loc["A", "C"] = 0
    with pytest.warns(iot.FitWarning, match="separates"):
        model = iot.build_model(flows, iot.LinearCost({"ban": flows == 0, "x": counts()}))
    verdict = iot.identifiability(narrowed(unsampled(model)))["verdict"]
    assert (verdict["beta[ban]"], verdict["beta[x]"]) == ("partly learned", "learned")


def test_equations_and_unknowns_are_the_papers(unsampled, counts, ring):
    n, m = 6, 12
    costs = {iot.ToeplitzCost(): 4 * n - 5, iot.GeneralCost(): n * n + n - 3}
    for cost, unknowns in (costs | {iot.GraphCost(ring): 2 * n + m - 3}).items():
        attrs = iot.identifiability(unsampled(iot.build_model(counts(), cost, **PAPER))).attrs
        assert (attrs["equations"], attrs["unknowns"], attrs["rank"]) == (n * n - 1, unknowns, None)


def test_the_rank_is_that_of_the_design_matrix(unsampled, counts):
    flows = counts("ABCDEFGHIJKLMN")
    flows[0, 13] = flows[2, 5] = np.nan
    rows, columns = np.nonzero(flows.notnull().values & ~np.eye(14, dtype=bool))
    design = np.c_[np.eye(14)[rows], np.eye(14)[columns], np.eye(27)[columns - rows + 13]]
    frame = iot.identifiability(unsampled(iot.build_model(flows, iot.ToeplitzCost())))
    assert frame.attrs["rank"] == np.linalg.matrix_rank(design) - 1


def test_a_model_too_large_to_check_says_so(ring_draws, monkeypatch):
    monkeypatch.setattr(structure, "MOST_PARAMETERS", 5)
    frame = iot.identifiability(narrowed(ring_draws))
    assert frame.attrs["rank"] is None
    assert "too large" in frame.attrs["cautions"][0]
    assert (of_kind(frame, "round_trip", "f")["verdict"] != "learned").all()


def test_a_sigma_larger_than_every_cell_brings_a_warning(unsampled, counts):
    with pytest.warns(iot.FitWarning):
        model = iot.build_model(counts(), iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(0.5))
    with pytest.warns(iot.FitWarning, match="say almost nothing"):
        assert "sigma is 0.5" in iot.identifiability(unsampled(model)).attrs["cautions"][0]


def test_a_saved_result_without_its_prior_gives_the_same_answer(linear_fit, tmp_path):
    iot.save(linear_fit.drop_nodes(["prior", "log_prior", "log_likelihood"]), tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as opened:
        frame = iot.identifiability(opened)
    expected = iot.identifiability(linear_fit)
    assert frame["mean"].equals(expected["mean"])
    # Variances of 1,000 and 2,000 normal draws have relative errors of 4.5% and 3.2%.
    remaining = (1 - of_kind(x, "beta")["contraction"] for x in (frame, expected))
    np.testing.assert_allclose(*remaining, rtol=4 * np.hypot(0.045, 0.032))


def test_a_custom_prior_that_was_not_saved_is_refused(unsampled, counts):
    idata = unsampled(iot.build_model(counts(), iot.ToeplitzCost()))
    custom = iot.build_model(counts(), iot.ToeplitzCost(prior=pm.Beta.dist(2, 2)))
    stored = idata["constant_data"].to_dataset()
    idata["constant_data"] = stored.assign_coords(settings=list(custom.coords["settings"]))
    with pytest.raises(iot.InputError, match="own prior for f"):
        iot.identifiability(idata.drop_nodes("prior"))

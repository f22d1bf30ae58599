"""What `build_model` makes of bounds, totals and blocks, and the likelihood that they add."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.model.build import specify


def log_density_and_means(model, name, prior_point, seed=0):
    point = prior_point(model, np.random.default_rng(seed))
    given = {
        x: 0.2 * point[x.name] if "effect" in x.name else point[x.name] for x in model.value_vars
    }
    given = {x: y * 0 + 1 if x.name == "beta_scaled" else y for x, y in given.items()}
    own = [model[x] for x in ("alpha", "noise_slope", "sigma") if x in model.named_vars]
    graphs = model.replace_rvs_by_values([iot.expected(model), *own])
    return evaluate([model.logp(model[name], sum=False)[0], *graphs], given)


@pytest.mark.parametrize("bounds", [(0, 9), (1, 9), (2.5, 7.5), (0, 60), (5, 300), (4, np.inf)])
@pytest.mark.parametrize("noise", [None, iot.Poisson(), iot.NegativeBinomial(), iot.LogNormal()])
def test_a_range_has_the_chance_that_scipy_gives(region, prior_point, noise, bounds):
    flows = region.flows.where(region.flows >= 10)
    model = iot.build_model(flows, region.cost, noise=noise, bounds=bounds)
    found, means, *own = log_density_and_means(model, "flow_ranges", prior_point)
    mean, (low, high) = means[(region.flows < 10).values], bounds
    if isinstance(noise, iot.LogNormal):
        law = stats.lognorm(own[0], scale=mean * np.exp(-(own[0] ** 2) / 2))
    else:
        low, law = np.ceil(low) - 1, stats.poisson(mean)
        if own:
            size = (mean + 1) / (float(flows.median()) + 1)
            alpha = own[0] * size ** (own[1] if noise is None else 0)
            law = stats.nbinom(alpha, alpha / (alpha + mean))
    chance = law.cdf(high) - law.cdf(low)
    clear = chance > 1e-8
    assert clear.sum() > 20 and np.isfinite(found).all()
    np.testing.assert_allclose(found[clear], np.log(chance[clear]), atol=1e-5)


def test_a_sum_has_the_mean_and_the_variance_of_its_blank_cells(region, prior_point):
    flows = region.flows.where(region.flows["destination"] > "D")
    outflows = region.totals(region.flows)["outflows"]
    model = iot.build_model(flows, region.cost, noise=iot.NegativeBinomial(), outflows=outflows)
    found, means, alpha = log_density_and_means(model, "flow_sums", prior_point)
    mean, left = means[:, :4].sum(axis=1), region.flows[:, :4].sum("destination")
    shape = mean**2 / (means[:, :4] ** 2 / alpha).sum(axis=1)
    np.testing.assert_allclose(
        found, stats.nbinom.logpmf(left, shape, shape / (shape + mean)), 1e-6
    )
    assert model.coords["sum"][0] == "outflow of A"


def test_pymc_draws_the_ranges_and_the_sums(region):
    flows, values = region.flows.where(region.flows >= 10), {"beta": 1.5, "total": 5000.0}
    model = iot.build_model(
        flows,
        region.cost,
        None,
        iot.Poisson(),
        priors=values,
        bounds=(0, 9),
        **region.totals(region.flows),
    )
    given = {model[x]: np.zeros(12) for x in ("origin_effect", "destination_effect")}
    outputs = [iot.expected(model), model["flow_ranges"], model["flow_sums"]]
    means, within, sums = evaluate(outputs, given, rng=np.random.default_rng(0))
    chances = stats.poisson.cdf(9, blank := means[(region.flows < 10).values])
    assert abs(within.sum() - chances.sum()) < 4 * np.sqrt((chances * (1 - chances)).sum())
    assert abs(sums.sum() / 2 - blank.sum()) < 4 * np.sqrt(blank.sum())


def refusals(region):
    flows, groups, totals = region.flows, region.groups, region.totals(region.flows)
    gappy, blank, out = flows.where(flows >= 10), flows * np.nan, totals["outflows"]
    more, coarse = out + 40 * (out.index == "C"), region.coarse(flows)
    return [
        (flows, {"outflows": more}, "outflow of C is .* add up to"),
        (gappy, {"outflows": out * (out.index != "E")}, "outflow of E is 0, .* at least"),
        (gappy, {"outflows": out + 500 * (out.index == "C"), "bounds": (0, 9)}, "of C .* at most"),
        (blank, totals | {"outflows": more}, "outflows leave 4,452 and the inflows leave 4,412"),
        (blank, {"outflows": more, "blocks": (groups, coarse)}, "outflow of [ABC]|block w->"),
        (gappy, {"inflows": {"Z": 3}}, "no destination Z, which inflows names"),
        (gappy, {"inflows": {"A": -3}}, "inflow to A is -3"),
        (gappy, {"inflows": {"A": "many"}}, "'many' for A"),
        (gappy, {"inflows": [1, 2]}, "totals by place"),
        (gappy, {"inflows": pd.Series([900, 900], ["A", "A"])}, "A twice"),
        (gappy, {"bounds": (9, 0)}, "bounds of A->. are 9 and 0"),
        (gappy, {"bounds": 9}, "pair such as"),
        (gappy, {"bounds": (0, 9), "noise": iot.Gaussian()}, "Gaussian noise scales"),
        (gappy, {"bounds": (0, 9), "noise": iot.QuasiPoisson()}, "known only to lie in a range"),
        (blank, {"blocks": (groups[:-1], coarse)}, "no group for L"),
        (blank, {"blocks": (groups.replace("z", "y"), coarse)}, "has the origin z"),
        (blank, {"blocks": coarse}, "must be a pair"),
        (blank, {}, "No flow between two places"),
    ]


def test_contradictions_and_faulty_arguments_are_named(region):
    for flows, options, words in refusals(region):
        with pytest.raises(iot.InputError, match=words):
            iot.build_model(flows, region.cost, **options)


def test_totals_that_were_rounded_are_moved_until_they_agree(region):
    totals = {x: (10 * y).round(-1) for x, y in region.totals(region.flows * 1.03).items()}
    assert totals["outflows"].sum() != totals["inflows"].sum()
    sums = specify(region.flows * np.nan, region.cost, **totals).table.partial.sums
    assert sums[:12].sum() == pytest.approx(sums[12:].sum())
    assert abs(sums - np.concatenate(list(totals.values()))).max() < 5.1


@pytest.mark.parametrize("counted", [0, 1])
def test_totals_may_count_the_stayers_or_not(region, counted):
    flows = region.flows.fillna(5000)
    flows[0, 1:3] = np.nan
    outflows = region.totals(region.flows)["outflows"] + 5000 * counted
    partial = specify(flows, region.cost, outflows=outflows).table.partial
    assert partial.sums.tolist() == [region.flows[0, 1:3].sum()]


def test_strata_can_be_grouped_or_summed(region):
    ages = xr.DataArray([1, 2, 4], {"age": ["0", "5", "10"]})
    flows, grouped = ages * region.flows, {"age": {"0": "young", "5": "young", "10": "older"}}
    coarse = xr.DataArray([3], {"age": ["young"]}) * region.flows
    partial = specify(
        flows * np.nan, region.cost, blocks=[(grouped, coarse), (None, flows.sum("age"))]
    ).table.partial
    first = float(region.flows[0, 1])
    found = dict(zip(partial.names, partial.sums, strict=True))
    assert (found["block A->B in young"], found["block A->B"]) == (3 * first, 7 * first)
    assert (partial.of_cell[0, 2] == -1).all()


def test_a_threshold_is_pointed_out_only_where_the_values_start_abruptly():
    rng = np.random.default_rng(0)
    counts, cost = rng.poisson(rng.lognormal(2, 1.5, (30, 30))) * 1.0, iot.ToeplitzCost()
    with pytest.warns(iot.FitWarning, match=r"bounds=\(0, 9\)"):
        iot.build_model(np.where(counts < 10, np.nan, counts), cost)
    for table in (counts, rng.poisson(100, (30, 30)), rng.integers(20, 200, (30, 30))):
        assert iot.build_model(np.where(rng.random((30, 30)) < 0.2, np.nan, table), cost)


def test_simulated_tables_have_the_sums_and_hide_the_range(region):
    totals, blocks = region.totals(region.flows), (region.groups, region.coarse(region.flows))
    options = {"noise": iot.Poisson(), "values": {"beta": [1.5]}, "random_seed": 1}
    found = iot.simulate(region.cost, bounds=(0, 9), blocks=blocks, **totals, **options)
    np.testing.assert_allclose(found["complete"].sum("origin"), totals["inflows"], 1e-6)
    np.testing.assert_allclose(region.coarse(found["complete"]), blocks[1], 1e-6)
    xr.testing.assert_equal(found["flow"], found["complete"].where(found["complete"] > 9))

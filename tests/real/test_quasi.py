"""The default and QuasiPoisson, against statsmodels' Poisson regression."""

import networkx as nx
import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr

import pymc_iot as iot
from tests.real.dummies import dummies

DRAWS = 4000


def fit(flows, cost, **options):
    model = iot.build_model(flows, cost, **options)
    return iot.sample(model, DRAWS, chains=1, method="laplace", random_seed=1, extras=False)


def moments(idata):
    beta = idata.posterior["beta"].values[0]
    return beta.mean(axis=0), beta.std(axis=0)


def regression(flows, facts):
    """A function that fits PPML to some of the rows, and each row's unordered pair."""
    frame = xr.Dataset({"flow": flows, **facts}).to_dataframe().dropna().reset_index()
    ends = frame[["origin", "destination"]]
    effects = dummies(ends + 1000 * frame[["year"]].values)
    design = frame[list(facts)].join(effects).values

    def estimate(rows=slice(None), start=None):
        model = sm.GLM(frame["flow"].values[rows], design[rows], sm.families.Poisson())
        return model.fit(start_params=start).params

    return estimate, (ends.min(axis=1) * 1000 + ends.max(axis=1)).values


def test_quasi_poisson_is_ppml_with_the_jackknifes_error(trade_like):
    flows, facts = trade_like(places=12, years=2)
    estimate, pair = regression(flows, facts)
    whole = estimate()
    without = np.array([estimate(pair != k, whole)[:2] for k in np.unique(pair)])
    error = np.sqrt(((without - whole[:2]) ** 2).sum(axis=0))

    mean, spread = moments(fit(flows, iot.LinearCost(facts), noise=iot.QuasiPoisson()))
    # The prior takes back about spread² / 4 of a standardised estimate.
    assert (abs(mean + whole[:2]) < 4 * spread / np.sqrt(DRAWS) + spread**2 / 4).all()
    # Ours is one Newton step of the jackknife, with a floor from the noise.
    assert (spread > 0.8 * error).all()
    assert (spread < 1.5 * error).all()


@pytest.mark.parametrize("noise", [None, iot.QuasiPoisson()], ids=["default", "quasi"])
def test_the_unit_changes_no_conclusion_even_if_it_makes_whole_numbers(trade_like, noise):
    flows, facts = trade_like()
    fits = [
        fit(x, iot.LinearCost(facts), noise=noise) for x in (flows.round(3), (1e3 * flows).round())
    ]
    np.testing.assert_allclose(*map(moments, fits), rtol=0.03)
    sigma, alpha = fits[0].posterior["sigma"].median(), fits[1].posterior["alpha"].median()
    assert float(alpha) == pytest.approx(float(sigma) ** -2, rel=0.02)


def test_repeating_a_year_teaches_nothing_more(trade_like):
    flows, facts = trade_like(years=1)
    cost = iot.LinearCost({"distance": facts["distance"].isel(year=0, drop=True)})
    repeated = flows.isel(year=[0] * 5).assign_coords(year=range(5))
    once, often = (moments(fit(x, cost))[1] for x in (flows, repeated))
    assert often == pytest.approx(once, rel=4 / np.sqrt(DRAWS))


def test_totals_add_up_where_the_mean_model_is_wrong(trade_like):
    flows, facts = trade_like(places=25, ties=2.0)
    fitted = iot.predict(fit(flows**1.5, iot.LinearCost(facts))).mean(("chain", "draw"))
    assert float(fitted.sum()) == pytest.approx(float((flows**1.5).sum()), rel=0.05)
    shares = fitted.sum("destination") / (flows**1.5).sum("destination")
    assert (abs(shares - 1) < 0.25).all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, iot.QuasiPoisson()], ids=["default", "quasi"])
def test_nuts_is_not_pulled_off_the_estimate_by_the_margins(trade_like, noise):
    flows, facts = trade_like(places=25)
    model = iot.build_model(flows, iot.LinearCost(facts), noise=noise)
    idata = iot.sample(model, 600, 300, 1, random_seed=1, progressbar=False, extras=False)
    assert ("margins_eliminated" in idata.attrs) == (noise is not None)
    mean, spread = moments(idata)
    # NUTS gives at least one effective draw in four.
    assert (abs(mean + regression(flows, facts)[0]()[:2]) < 4 * spread / np.sqrt(150)).all()


def test_quasi_poisson_refuses_what_it_cannot_judge(six_flows, six_borders):
    with pytest.raises(iot.InputError, match="several reports"):
        iot.build_model(six_flows, iot.GraphCost(six_borders), noise=iot.QuasiPoisson())
    with pytest.raises(iot.InputError, match="too few pairs"):
        iot.build_model(six_flows[0], iot.GeneralCost(), noise=iot.QuasiPoisson())


@pytest.mark.slow
def test_the_likelihood_of_each_cell_keeps_the_largest_flows():
    cost = iot.GraphCost(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)), symmetric=True)
    values = {"total": 1e6, "alpha": 20, "epsilon": 0.006}
    flows = iot.simulate(cost, noise=iot.NegativeBinomial(), values=values, random_seed=1)["flow"]
    idata = iot.sample(iot.build_model(flows, cost), random_seed=1, progressbar=False)
    total = idata.posterior["total"]
    assert (abs(total.mean("draw") - 1e6) < 3 * total.std("draw")).all()
    assert total.std() < 2e5

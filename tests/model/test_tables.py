"""What a model makes of a table's order, unit and holes, and of covariates that say nothing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate


@pytest.mark.parametrize(
    "ages", [["5", "10", "15", "20", "100"], ["0-4", "5-9", "10-14", "15-19", "20+"]]
)
def test_toeplitz_offsets_follow_the_natural_order(counts, ages):
    flows = counts(ages)
    model = iot.build_model(flows[[3, 0, 4, 1, 2], [1, 4, 2, 0, 3]], iot.ToeplitzCost())
    assert list(model.coords["origin"]) == list(model.coords["destination"]) == ages
    np.testing.assert_array_equal(model["flow_table"].get_value(), flows)


def test_a_place_that_joins_a_panel_late_has_no_flows_before(counts, unsampled):
    flows = counts(year=[2010, 2011])
    exists = (flows["year"] > 2010) | ((flows["origin"] != "F") & (flows["destination"] != "F"))
    tariff = flows.copy(data=np.random.default_rng(0).random(flows.shape))
    model = iot.build_model(flows.where(exists), iot.LinearCost({"tariff": tariff.where(exists)}))
    assert len(model.coords["cell"]) == 20 + 30
    fitted = iot.predict(unsampled(model))
    moves = exists & (flows["origin"] != flows["destination"])
    assert ((fitted > 0) == moves).all()

    tariff.loc[2011, "A", "B"] = np.nan
    with pytest.raises(iot.InputError, match=r"tariff has no finite value for .*A->B"):
        iot.build_model(flows.where(exists), iot.LinearCost({"tariff": tariff.where(exists)}))


@pytest.mark.parametrize("decimals", [2, 4, 7])
def test_a_covariate_that_the_margins_absorb_up_to_rounding_is_refused(counts, decimals):
    income = np.random.default_rng(0).normal(10, 1, 6)
    joint = counts().copy(data=np.add.outer(income, income).round(decimals))
    with pytest.raises(iot.InputError, match=r"^income: absorbed"):
        iot.build_model(counts(), iot.LinearCost({"x": counts(), "income": joint}))


def test_a_covariate_that_only_an_empty_row_informs_is_not_determinable(counts, unsampled):
    flows, treaty = counts(), xr.zeros_like(counts())
    flows[0], treaty[0, 1:3] = 0, 1
    with pytest.warns(iot.FitWarning, match="treaty: varies only"):
        model = iot.build_model(flows, iot.LinearCost({"x": counts(), "treaty": treaty}))
    determinable = iot.identifiability(unsampled(model))["determinable"]
    assert determinable["beta[x]"] and not determinable["beta[treaty]"]


def test_a_border_dummy_is_no_fault_beside_domestic_flows(counts):
    cost = iot.LinearCost({"abroad": counts().copy(data=1 - np.eye(6))})
    assert "beta" in iot.build_model(counts(), cost, diagonal="include").named_vars
    with pytest.raises(iot.InputError, match="diagonal='include'"):
        iot.build_model(counts(), cost)


@pytest.mark.parametrize("likelihood", ["quasi", "cells"])
def test_a_change_of_unit_leaves_the_posterior_as_it_is(likelihood, prior_point):
    """Whole dollars and millions: the log densities of like points differ by a constant."""
    rng = np.random.default_rng(0)
    distance = pd.DataFrame(rng.random((8, 8)))
    dollars = np.round(3e9 * np.exp(-2 * distance + rng.normal(0, 0.5, (8, 8))))
    cost = iot.LinearCost({"distance": distance}) if likelihood == "quasi" else iot.ToeplitzCost()
    whole, millions = (iot.build_model(x, cost) for x in (dollars, dollars / 1e6))
    assert ("quasi_likelihood" in whole.named_vars) == (likelihood == "quasi")

    def density(model, point):
        return evaluate([model.logp()], {x: point[x.name] for x in model.value_vars})[0]

    densities = []
    for _ in range(4):
        point = prior_point(whole, rng)
        other = point | {
            "intercept": point["intercept"] - np.log(1e6),
            "sigma_log__": -point["alpha_log__"] / 2,
        }
        densities.append((density(whole, point), density(millions, other)))
    # The quasi-likelihood of the noise is found by a search, which starts from draws of its prior.
    allowed = 0.01 * np.ptp(densities) if likelihood == "quasi" else 1e-3
    assert np.ptp(np.diff(densities)) < allowed

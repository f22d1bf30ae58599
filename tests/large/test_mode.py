import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.gravity.blocks import each_block


def in_two_years(flows):
    return xr.concat([flows, (flows * 1.5).round()], xr.Variable("year", [2020, 2021]))


def statistics_of(model):
    likelihood, inputs = carried_by(model["flow"])
    return likelihood.statistics(likelihood.held_in(inputs))


@pytest.mark.parametrize(
    ("noise", "arranged", "diagonal"),
    [
        (iot.QuasiPoisson(), lambda x: x, "exclude"),
        (iot.Poisson(), lambda x: x, "exclude"),
        (iot.QuasiPoisson(), in_two_years, "include"),
    ],
    ids=["quasi", "poisson", "strata and stayers"],
)
def test_it_has_what_the_models_own_graphs_give(large, noise, arranged, diagonal):
    cost = iot.DistanceCost(large[1])
    with iot.build_model(arranged(large[0]), cost, noise=noise, diagonal=diagonal) as model:
        pm.Potential("pull", -((model["beta"] - 2) ** 2).sum() + 7)
        mode = iot.find_map()
    known = {x: mode[x.name].values for x in model.free_RVs}
    for variable in model.deterministics:
        expected = evaluate([variable], known)[0]
        np.testing.assert_allclose(mode[variable.name], expected, 1e-8, err_msg=variable.name)
    values = {
        model.rvs_to_values[x]: evaluate([way.forward(x) if way else x], known)[0]
        for x, way in model.rvs_to_transforms.items()
        if x in known
    }
    (logp,) = evaluate([model.logp(jacobian=False)], values)
    assert mode.attrs["lp"] == pytest.approx(logp, rel=1e-10)


def test_a_prior_far_from_the_data_keeps_the_totals(large):
    cost = iot.DistanceCost(large[1], prior=pm.Normal.dist(1, 0.001))
    mode = iot.find_map(iot.build_model(large[0].fillna(0), cost, noise=iot.QuasiPoisson()))
    sent = large[0].where(~np.eye(520, dtype=bool)).sum("destination")
    assert float(mode["beta"].item()) < 1.1
    assert np.median(abs(mode["p"] * mode["total"] / sent - 1)) < 0.01


@pytest.mark.parametrize("destinations", [slice(None), slice(5, None)], ids=["square", "oblong"])
def test_left_out_means_are_the_same_by_rows_as_by_cells(large, destinations):
    flows = in_two_years(large[0][:, destinations])
    model = iot.build_model(flows, iot.DistanceCost(large[1]), noise=iot.QuasiPoisson())
    jackknife = statistics_of(model)._jackknife
    fit = jackknife.fit
    assert len(fit.blocks) > 1
    by_rows = np.concatenate(each_block(jackknife.left_out_in, fit.blocks), axis=-2)[fit.seen]
    np.testing.assert_allclose(by_rows, jackknife.left_out_means(np.flatnonzero(fit.seen)), 1e-9)

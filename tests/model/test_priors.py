"""Priors reach the elements that they name, and the analysis describes the model as sampled."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.forward import draw_forward
from pymc_iot.inference.groups import data_groups

VALUES = pd.Series({"language": -0.5, "distance": 0.002})
MOVES = ~np.eye(12, dtype=bool)


@pytest.fixture
def build(linear_truth, linear_cost):
    return lambda **options: iot.build_model(linear_truth["flow"], linear_cost, **options)


@pytest.mark.parametrize(
    "priors",
    [
        {"beta": VALUES},
        {"beta": VALUES.rename_axis("covariate").to_xarray()},
        {"beta": VALUES.to_dict()},
        {"beta[language]": -0.5, "beta[distance]": 0.002},
        VALUES.to_dict(),
    ],
)
def test_fixed_values_are_matched_by_label(build, priors):
    model = build(priors=priors)
    (beta,) = evaluate([model["beta"]], rng=np.random.default_rng(0))
    assert dict(zip(model.coords["covariate"], beta, strict=True)) == VALUES.to_dict()


def test_simulated_values_are_matched_by_label(linear_cost):
    for given in (VALUES, VALUES.rename_axis("covariate").to_xarray()):
        truth = iot.simulate(linear_cost, noise=iot.Poisson(), values={"beta": given})
        assert truth["beta"].to_series().to_dict() == VALUES.to_dict()


def test_a_prior_for_one_covariate_leaves_the_other_its_default(build):
    given, default = (
        draw_forward([model["beta"]], 1000, np.random.default_rng(seed))[0]
        for seed, model in enumerate([build(priors={"language": pm.Normal.dist(3, 0.1)}), build()])
    )
    assert stats.kstest(given[:, 1], stats.norm(3, 0.1).cdf).pvalue > 1e-3
    assert stats.ks_2samp(given[:, 0], default[:, 0]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": VALUES.rename({"language": "tongue"})}, "label tongue"),
        ({"beta": VALUES[:1]}, "lacks the label distance"),
        ({"beta": {"tongue": 1}}, "label tongue"),
        ({"beta": {"language": 1}, "language": 2}, "set twice"),
    ],
)
def test_a_wrong_label_is_named(build, priors, message):
    with pytest.raises(iot.InputError, match=message):
        build(priors=priors)


def test_an_improper_prior_is_flat_and_the_verdicts_say_what_they_rest_on(build, linear_fit):
    for prior in (pm.Flat.dist(), lambda name, dims: pm.Flat(name, dims=dims)):
        model = build(priors={"beta": prior})
        assert not evaluate([pm.logp(model["beta"], np.array([5.0, -1e4]))])[0].any()
    # With this much data the draws would be the same, so those of the default prior stand in.
    idata = linear_fit.drop_nodes(["prior", "log_prior"])
    stored = idata["constant_data"].to_dataset()
    idata["constant_data"] = stored.assign_coords(settings=list(model.coords["settings"]))
    frame = iot.identifiability(idata)
    assert frame.loc["beta[distance]", "verdict"] == "learned"
    assert any("prior of beta is improper" in caution for caution in frame.attrs["cautions"])


@pytest.mark.parametrize("name", ["covariates", "flow_table"])
@pytest.mark.parametrize("fit", [iot.sample, iot.find_map])
def test_data_that_were_swapped_are_refused_before_fitting(build, name, fit):
    model = build()
    new = 2 * model[name].get_value()
    with pytest.raises(iot.InputError, match=f"{name} changed.*Build another"):
        fit(pm.do(model, {name: new}))
    pm.set_data({name: new}, model=model)
    with pytest.raises(iot.InputError, match=f"{name} changed.*Build another"):
        fit(model)


def test_a_result_of_other_flows_is_not_analysed_as_the_tables(build, unsampled, linear_truth):
    model, other = build(noise=iot.Poisson()), linear_truth["flow"].values.T[MOVES]
    with pytest.raises(iot.InputError, match=r"pm\.observe"):
        iot.residuals(unsampled(pm.observe(model, {"flow": other})))


def test_a_parameter_that_was_set_by_do_is_followed(build, linear_fit):
    model = pm.do(build(), {"beta": VALUES[::-1].to_numpy()})
    idata = linear_fit.copy()
    idata["posterior"] = idata["posterior"].to_dataset().drop_vars(["beta", "beta_scaled"])
    idata["constant_data"] = data_groups(model)["constant_data"]
    covariates = idata["constant_data"]["covariates"].values
    expected = np.tensordot(VALUES[::-1], covariates, 1)[MOVES]
    np.testing.assert_allclose(iot.cost_matrix(idata, 8).values[0, 0][MOVES], expected)

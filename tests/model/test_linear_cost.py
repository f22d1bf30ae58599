import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pymc_iot as iot


def pairs(table):
    series = table.to_series() if hasattr(table, "to_series") else table.stack()
    return series[[a != b for a, b in series.index]].astype(float)


def test_the_mode_is_the_poisson_gravity_fit(linear_cost, linear_truth):
    flows = pairs(linear_truth["flow"])
    effects = pd.get_dummies(flows.index.to_frame(), drop_first=True, dtype=float).values
    covariates = np.array([pairs(x) for x in linear_cost.covariates.values()]).T
    design = np.c_[covariates, effects, np.ones(len(flows))]
    glm = sm.GLM(flows.values, design, sm.families.Poisson()).fit()
    mode = iot.find_map(iot.build_model(linear_truth["flow"], linear_cost, noise=iot.Poisson()))
    # The priors move the mode by a small share of a standard error.
    assert (abs(mode["beta"].values + glm.params[:2]) < 0.1 * glm.bse[:2]).all()
    assert mode["total"] == pytest.approx(flows.sum(), rel=1e-4)


def test_the_posterior_recovers_the_truth_in_its_own_units(linear_fit, counts_fit, linear_truth):
    for idata in (linear_fit, counts_fit):
        beta = idata.posterior["beta"]
        spread = beta.std(("chain", "draw"))
        assert (abs(beta.mean(("chain", "draw")) - linear_truth["beta"]) < 3.5 * spread).all()
    assert (spread < 0.2 * abs(linear_truth["beta"])).all()


def test_covariates_that_cannot_be_estimated_are_named(linear_cost, linear_truth):
    flows, distance = linear_truth["flow"], linear_cost.covariates["distance"]
    size = np.arange(12.0)

    def build(flows=flows, sparse=False, **extra):
        return iot.build_model(flows, iot.LinearCost({**linear_cost.covariates, **extra}, sparse))

    with pytest.raises(iot.InputError, match=r"^wealth: absorbed"):
        build(wealth=0 * distance + size[:, None] - 3 * size)
    with pytest.raises(iot.InputError, match=r"^distance, miles: collinear"):
        build(miles=distance / 1.6 + size)
    with pytest.warns(iot.FitWarning, match="collinear"):
        build(miles=distance / 1.6, sparse=True)
    with pytest.raises(iot.InputError, match="tolls lacks the origin L"):
        build(tolls=distance.iloc[:-1])
    with pytest.raises(iot.InputError, match="tolls has no finite value for A->B"):
        build(tolls=distance.where(distance != distance.loc["A", "B"]))

    embargo = (distance > 900).astype(float)
    assert embargo.values.any()
    with pytest.warns(iot.FitWarning, match=r"^embargo: separates"):
        build(flows.where(embargo.values == 0, 0), embargo=embargo)


@pytest.mark.slow
def test_the_sparsity_prior_shrinks_what_is_not_needed(linear_cost, linear_truth):
    rng, like = np.random.default_rng(1), linear_cost.covariates["distance"]
    idle = {f"idle{k}": 0 * like + rng.normal(size=like.shape) for k in range(12)}
    sizes = {}
    for sparse in (False, True):
        model = iot.build_model(
            linear_truth["flow"],
            iot.LinearCost(linear_cost.covariates | idle, sparse),
            noise=iot.NegativeBinomial(),
        )
        idata = iot.sample(model, 400, 400, 2, random_seed=1, progressbar=False, extras=False)
        beta = idata.posterior["beta"]
        assert beta.sel(covariate="distance").mean() == pytest.approx(0.004, rel=0.15)
        sizes[sparse] = float((beta.sel(covariate=list(idle)) ** 2).mean())
    assert sizes[True] < 0.7 * sizes[False]

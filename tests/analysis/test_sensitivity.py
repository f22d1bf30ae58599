import arviz_stats
import numpy as np
import pytest

import pymc_iot as iot


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
def test_sensitivities_are_those_of_arviz(counts_fit):
    frame = iot.prior_sensitivity(counts_fit).query("kind == 'beta'")
    for group in ("prior", "likelihood"):
        expected = arviz_stats.psense(counts_fit, var_names="beta", group=group)["beta"]
        # ArviZ smooths the largest weights, which moves a sensitivity by less than this.
        np.testing.assert_allclose(frame[group], expected, rtol=0.05, atol=0.002)
    assert (frame["verdict"] == "insensitive to the prior").all()


def test_a_prior_that_decides_the_answer_is_found(unsampled, counts):
    cost = iot.LinearCost({"x": counts()})
    idata = unsampled(iot.build_model(counts(), cost, noise=iot.NegativeBinomial()), draws=1000)
    silent = (0 * idata["posterior"]["alpha"]).expand_dims(cell=30)
    idata["log_likelihood"] = silent.to_dataset(name="flow")
    assert iot.prior_sensitivity(idata).loc["beta[x]", "verdict"] == "sensitive to the prior"


def test_a_flat_prior_is_not_called_harmless(paper_fit):
    assert set(iot.prior_sensitivity(paper_fit)["verdict"]) == {"not tested: its prior is flat"}


def test_missing_groups_are_computed_again(demo_fit):
    thin = demo_fit.isel(draw=slice(0, 100))
    again = iot.prior_sensitivity(thin.drop_nodes(["prior", "log_prior", "log_likelihood"]))
    columns = ["prior", "likelihood"]
    np.testing.assert_allclose(again[columns], iot.prior_sensitivity(thin)[columns], atol=1e-4)

import numpy as np
import pytest
from scipy import stats

import pymc_iot as iot


def held_at(idata, truth):
    """A result whose every draw is the truth."""
    posterior = idata["posterior"].to_dataset()
    copy = idata.copy()
    copy["posterior"] = 0 * posterior + truth[[name for name in posterior if name in truth]]
    return copy


@pytest.fixture(scope="module")
def overdispersed(unsampled):
    """Negative binomial flows on 30 places, and a way to hold any noise at their true mean."""
    cost, values = iot.ToeplitzCost(), {"alpha": 4, "total": 1e7}
    truth = iot.simulate(cost, 30, noise=iot.NegativeBinomial(), values=values, random_seed=1)
    return truth, lambda noise: held_at(
        unsampled(iot.build_model(truth["flow"], cost, noise=noise), draws=200), truth
    )


def test_residuals_at_the_truth_are_the_noises_own_quantiles(overdispersed):
    truth, with_noise = overdispersed
    found = iot.residuals(with_noise(iot.NegativeBinomial()))
    moves = ~np.eye(30, dtype=bool)
    flows, mean = truth["flow"].values[moves], truth["expected"].values[moves]
    noise = stats.nbinom(4, 4 / (4 + mean))
    expected = stats.norm.ppf((noise.cdf(flows) + noise.cdf(flows - 1)) / 2)
    np.testing.assert_allclose(found["residual"].values[moves], expected, atol=1e-7)
    np.testing.assert_allclose(found["fitted"].values[moves], mean)
    assert stats.kstest(expected, "norm").pvalue > 0.001
    inside = (found["lower"] <= found["observed"]) & (found["observed"] <= found["upper"])
    assert inside.values[moves].mean() == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / flows.size))
    assert np.isnan(found.to_dataarray().values[:, ~moves]).all()


def test_a_censored_zero_lies_in_the_middle_of_its_share(unsampled, counts):
    flows = counts()
    flows[0, 1] = 0
    model = iot.build_model(flows, iot.ToeplitzCost(), noise=iot.LogNormal(0.5, "censored"))
    idata = unsampled(model, draws=20)
    mean, limit = (
        iot.predict(idata).values[..., 0, 1],
        flows.values[~np.eye(6, dtype=bool)][1:].min(),
    )
    below = stats.norm.cdf(np.log(limit), np.log(mean) - 0.125, 0.5).mean()
    assert iot.residuals(idata)["residual"][0, 1] == pytest.approx(stats.norm.ppf(below / 2))


def test_gaussian_residuals_are_in_the_datas_units(paper_fit, six_flows):
    found = iot.residuals(paper_fit).sel(origin="PL", destination="DE")
    assert found["observed"] == six_flows.sel(report="receiver", origin="PL", destination="DE")
    assert found["lower"] < found["fitted"] < found["upper"]
    assert found["fitted"] == pytest.approx(float(found["observed"]), rel=0.3)


def test_the_right_model_passes_its_checks(linear_fit, linear_truth):
    frame = iot.predictive_checks(linear_fit)
    assert (frame["verdict"] == "consistent").all()
    assert frame.loc["total flow", "observed"] == linear_truth["flow"].sum()
    assert frame.equals(iot.predictive_checks(linear_fit))


def test_poisson_noise_fails_on_overdispersed_flows(overdispersed):
    row = iot.predictive_checks(overdispersed[1](iot.Poisson())).loc["scatter about the fit"]
    assert row["verdict"] == "higher than the model expects"
    assert row["lower"] < np.sqrt(2 / np.pi) < row["upper"]


def test_reports_are_checked_one_by_one(demo_fit, six_flows):
    observed = iot.predictive_checks(demo_fit)["observed"]
    moves = six_flows.where(six_flows["origin"] != six_flows["destination"])
    for report in ("sender", "receiver"):
        assert observed[f"total flow ({report})"] == moves.sel(report=report).sum()

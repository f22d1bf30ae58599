"""Published answers, and convergence with default settings, on real tables."""

import numpy as np
import pytest

import pymc_iot as iot
from pymc_iot.results.convergence import convergence

pytestmark = pytest.mark.slow


def test_austria_matches_oshan_2016(public_data):
    path = public_data / "austria.csv"
    cost = iot.LinearCost(iot.read_covariates(path, "distance"))
    model = iot.build_model(iot.read_flows(path, value="flow"), cost, noise=iot.Poisson())
    beta = iot.sample(model, random_seed=1, progressbar=False).posterior["beta"]
    assert beta.mean() == pytest.approx(0.00791533, abs=2e-5)
    assert beta.std() == pytest.approx(0.0000506, rel=0.15)


def test_trade_matches_the_wto_gravity_guide(public_data):
    path, names = public_data / "trade.csv.gz", ["log_distance", "border", "language", "colony"]
    cost = iot.LinearCost(iot.read_covariates(path, names, by="year"))
    with pytest.warns(iot.FitWarning, match="unit"):
        model = iot.build_model(
            iot.read_flows(path, value="flow", by="year"), cost, noise=iot.Poisson()
        )
    beta = iot.find_map(model, starts=1)["beta"].sel(covariate=names)
    np.testing.assert_allclose(beta, [0.8409, -0.4374, -0.2475, 0.2225], atol=0.002)


@pytest.mark.parametrize("with_language", [False, True])
def test_europe_converges(public_data, with_language):
    flows = iot.read_flows(public_data / "europe9_flows.csv")
    cost = iot.GraphCost(iot.read_graph(public_data / "europe9_borders.csv"))
    if with_language:
        spoken = [x.split() for x in ("AUT BEL CHE DEU LUX", "BEL CHE FRA LUX", "BEL NLD")]
        shared = sum(flows.origin.isin(x) & flows.destination.isin(x) for x in spoken)
        cost += iot.LinearCost({"language": 1.0 * (shared > 0)})
    model = iot.build_model(flows, cost)
    assert convergence(iot.sample(model, random_seed=1, progressbar=False)).problems == []


def test_two_reports_of_27_countries_converge(public_data):
    path = public_data / "eu27_two_reports.csv"
    cost = iot.LinearCost(iot.read_covariates(path, ["log_distance", "border", "language"]))
    model = iot.build_model(iot.read_flows(path, value=["sender", "receiver"]), cost)
    assert convergence(iot.sample(model, random_seed=1, progressbar=False)).problems == []

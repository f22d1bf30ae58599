"""The scripts in models/ are the models that they say they are."""

import runpy
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import linprog

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate

FOLDER = Path(__file__).resolve().parents[1] / "models"

BUILT = {
    "toeplitz": lambda s: iot.build_model(
        s["flows"], iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(s["SIGMA"])
    ),
    "general": lambda s: iot.build_model(
        s["flows"], iot.GeneralCost(), iot.Sinkhorn(s["EPSILON"]), iot.Gaussian(s["SIGMA"])
    ),
    "graph": lambda s: iot.build_model(
        s["flows"], iot.GraphCost(s["borders"]), iot.Exact(), iot.Gaussian(s["SIGMA"])
    ),
    "covariates": lambda s: iot.build_model(
        s["flows"],
        iot.LinearCost(s["covariates"]),
        noise=iot.NegativeBinomial(),
        margins="uniform",
        priors={
            "beta": pm.Normal.dist(0, 3),
            "total": pm.LogNormal.dist(np.log(100_000), 1.5),
            "alpha": pm.LogNormal.dist(np.log(5), 1.5),
        },
    ),
}

OWN = ["drift", "marriages", "couples"]
"""Simpler than the package's own models, and held to the truths of their simulations."""


def script(name, run_name=None):
    return runpy.run_path(str(FOLDER / f"{name}.py"), run_name=run_name)


def log_density(model, point):
    return float(evaluate([model.logp()], {x: point[x.name] for x in model.value_vars})[0])


def test_every_script_is_tested():
    assert {path.stem for path in FOLDER.glob("*.py")} == {*BUILT, *OWN, "production"}


@pytest.mark.parametrize("name", BUILT)
def test_a_transport_script_has_the_density_of_build_model(name):
    found = script(name)
    by_hand, built = found["model"], BUILT[name](found)
    assert {x.name for x in by_hand.value_vars} == {x.name for x in built.value_vars}
    for dim in {"offset", "pair", "edge", "covariate"} & by_hand.coords.keys():
        assert by_hand.coords[dim] == built.coords[dim]

    rng = np.random.default_rng(0)
    for _ in range(5):
        point = {
            by_hand.rvs_to_values[rv].name: rng.normal(size=np.shape(draw))
            for rv, draw in zip(by_hand.free_RVs, evaluate(by_hand.free_RVs, rng=rng), strict=True)
        }
        expected = log_density(built, point)
        assert np.isfinite(expected)
        assert log_density(by_hand, point) == pytest.approx(expected, rel=1e-8)


def test_the_production_plan_is_scipys():
    found = script("production")
    cost = np.array([25.0, 40.0, 28.0])
    expected = [
        linprog(cost - price, found["NEEDS"], found["STOCK"]).x for price in found["prices"]
    ]
    (output,) = evaluate([found["output"]], {found["cost"]: cost})
    np.testing.assert_allclose(output, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.long] * (x == "drift")) for x in (*BUILT, *OWN)]
)
def test_a_transport_script_runs_and_converges(name, capsys):
    summary = script(name, "__main__")["summary"]
    assert "r_hat" in capsys.readouterr().out
    assert summary["r_hat"].max() < 1.05
    if "truth" in summary:
        error = (summary["mean"] - summary["truth"]).abs()
        assert (error < 4 * summary["sd"]).all()


@pytest.mark.slow
def test_the_production_script_recovers_its_costs():
    found = script("production", "__main__")
    summary, truth = found["summary"], found["TRUE_COST"]
    assert (abs(summary["mean"] - truth) < 3 * summary["sd"]).all()
    assert (summary["sd"] < 0.05 * truth).all()

    # The same posterior by importance sampling, with each program solved by trying its corners.
    walls, limits = np.r_[found["NEEDS"], -np.eye(3)], np.r_[found["STOCK"], np.zeros(3)]
    meetings = map(list, combinations(range(len(walls)), 3))
    corners = np.array([np.linalg.solve(walls[k], limits[k]) for k in meetings])
    corners = corners[(corners @ walls.T <= limits + 1e-9).all(axis=1)]
    costs = truth + np.random.default_rng(0).uniform(-5, 5, (1_000_000, 3))
    misfit = sum(
        ((corners - counted) ** 2).sum(axis=1)[((costs - price) @ corners.T).argmin(axis=1)]
        for price, counted in zip(found["prices"], found["counted"], strict=True)
    ) / (2 * found["SIGMA"] ** 2)
    weights = np.exp(misfit.min() - misfit)
    error = np.sqrt(summary["mcse_mean"] ** 2 + summary["sd"] ** 2 / weights.sum())
    assert (abs(summary["mean"] - np.average(costs, 0, weights)) < 4 * error).all()


@pytest.mark.slow
def test_a_linear_program_compiles_again_in_another_process(tmp_path):
    code = (
        "import pytensor, pymc_iot as iot; c = pytensor.tensor.dmatrix();"
        "x = iot.ops.linprog(c, [[1, 1]], [4]);"
        "assert pytensor.function([c], x, mode='NUMBA')([[-1, -2]]).tolist() == [[0, 4]]"
    )
    for _ in range(2):
        assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0

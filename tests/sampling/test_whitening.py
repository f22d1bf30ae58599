import numpy as np
import pymc as pm
from scipy import stats

import pymc_iot as iot
from pymc_iot.inference.nuts.whitening import whitening


def test_the_basis_is_a_root_of_the_covariance():
    covariance = np.array([[4e4, 1.9, 0], [1.9, 1e-4, 0.001], [0, 0.001, 1]])
    basis = whitening(lambda x: -np.linalg.solve(covariance, x), np.zeros(3), 1e-8)
    np.testing.assert_allclose(basis @ basis.T, covariance, rtol=1e-6, atol=1e-8)


def test_a_whitened_run_finds_a_known_posterior():
    rng, size = np.random.default_rng(1), 125
    design = rng.normal(size=(2000, size)) + 0.3 * rng.normal(size=(2000, 1))
    design *= rng.uniform(0.2, 5, size)
    y = design @ rng.normal(size=size) + rng.normal(size=2000)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("beta", shape=size), observed=y)
    idata = iot.sample(model, 1000, 400, 2, random_seed=1, progressbar=False, extras=False)
    assert idata["posterior"].attrs["mass_matrix"] == "whitened"

    # In these coordinates the exact posterior is standard normal.
    precision = design.T @ design + np.eye(size)
    draws = idata["posterior"]["beta"].values.reshape(-1, size)
    z = (draws - np.linalg.solve(precision, design.T @ y)) @ np.linalg.cholesky(precision)
    # NUTS gives at least one effective draw in four, even of a square.
    error = stats.norm.isf(0.001 / size) / np.sqrt(len(z) / 4)
    assert abs(z.mean(axis=0)).max() < error
    assert abs((z**2).mean(axis=0) - 1).max() < error * np.sqrt(2)

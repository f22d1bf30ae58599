"""The sampler's coordinates change no distribution, and Jacobians are what they say."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, optimize, stats

import pymc_iot as iot
from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.forward import draw_forward
from pymc_iot.gravity.blocks import margins
from pymc_iot.gravity.effects import in_cells, normal_matrix
from pymc_iot.model.conditional import Evidence, normal
from pymc_iot.model.periods import spacing
from pymc_iot.model.rotation import Cosines
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data

DRAWS = 4000


def test_an_effect_has_its_prior_whatever_the_evidence(counts):
    rng = np.random.default_rng(0)
    evidence = Evidence(data(rng.gamma(2, 20, 5)), data(rng.normal(0, 9, 5)))
    unseen = linalg.orth(rng.normal(size=(5, 2)))
    with pm.Model(coords={"k": range(5)}) as model:
        effect = normal(Scope(Table(counts())), "x", ("k",), data(0.7), evidence, unseen)
    (drawn,) = draw_forward([effect], DRAWS, rng)
    np.testing.assert_allclose(drawn.T @ drawn / DRAWS / 0.49, np.eye(5), atol=6 / DRAWS**0.5)

    standard, points = model["x_standardised"], np.vstack([np.eye(5), np.zeros(5)])
    *moved, at_zero = (evaluate([effect], {standard: x})[0] for x in points)
    (found,) = evaluate([pm.logp(standard, points[0]).sum()])
    jacobian = np.linalg.slogdet(moved - at_zero)[1]
    assert found == pytest.approx(stats.norm.logpdf(moved[0], 0, 0.7).sum() + jacobian)


def test_pair_costs_and_coverages_of_two_reports_over_time_have_their_priors(counts):
    flows = counts(report=["sender", "receiver"], year=[1, 2, 4])
    priors = {"pair_scale": 0.5, "similarity": 0.0, "coverage_step": 0.1}
    model = iot.build_model(flows, iot.PairEffects(), drift="year", priors=priors)
    names, pairs = ("pair_cost_start", "coverage_drift"), list(model.coords["pair"])
    costs, drift = draw_forward([model[x] for x in names], DRAWS, np.random.default_rng(0))
    costs = costs[:, [pairs.index(x) for x in ("A->B", "B->A", "A->C")]] / 0.5
    # The mean of reciprocity's prior is a half.
    np.testing.assert_allclose(costs[:, 0] @ costs / DRAWS, [1, 0.5, 0], atol=6 / DRAWS**0.5)
    np.testing.assert_allclose(drift.sum(axis=1), 0, atol=1e-9)
    steps = np.diff(drift, axis=1).var(axis=(0, 2, 3))
    np.testing.assert_allclose(steps, 0.01 * spacing(Table(flows, drift="year")), 0.03)


def test_cosines_are_a_rotation():
    path, transform = np.random.default_rng(0).normal(size=(4, 3)), Cosines(4, zero_sum=True)
    path -= path.mean(axis=1, keepdims=True)
    turned, back = evaluate([x := transform.forward(data(path)), transform.backward(x)])
    assert np.linalg.norm(turned) == pytest.approx(np.linalg.norm(path))
    np.testing.assert_allclose(back, path)


def test_the_singles_jacobian_is_that_of_finite_differences(counts):
    rng, flows = np.random.default_rng(0), counts("ABCDE", "VWXYZ")
    singles = [flows.sum(x).to_series() * rng.random(5) for x in ("destination", "origin")]
    cost = iot.LinearCost({"x": flows.copy(data=rng.random((5, 5)))})
    model = iot.build_model(flows, cost, noise=iot.QuasiPoisson(), unmatched=singles)
    found = carried_by(model["flow"])[0].statistics({})
    matches, single = found.fit.weights, found.fit.singles()[0]

    def log_volume(change):
        def moved(effects):
            return matches * np.exp(in_cells(effects[None], 5) - change), single * np.exp(
                2 * effects
            )

        def gaps(effects):
            new, alone = moved(effects)
            return (margins(new - matches) + 2 * (alone - single))[0]

        new, alone = moved(optimize.fsolve(gaps, np.zeros(10)))
        return np.linalg.slogdet(normal_matrix(new)[0] + np.diag(4 * alone[0]))[1]

    change = 1e-3 * rng.normal(size=(5, 5))
    slope = (log_volume(change) - log_volume(-change)) / 2
    assert (found.volume_slopes * change).sum() == pytest.approx(slope, rel=1e-3)

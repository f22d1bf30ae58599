"""The Ops and the default models under JAX, against the default back end."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.inference.space import Space
from pymc_iot.ops.counts import negative_binomial_logp, power_of_size, range_logp

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing")


def under_jax(inputs, output):
    """The output and, by JAX's own differentiation, the gradient of a sum of it."""
    from pymc.sampling.jax import get_jaxified_graph

    function = get_jaxified_graph(inputs, [output])

    def total(*values):
        result = function(*values)[0]
        return (np.sin(np.arange(1, result.size + 1)) * result.ravel()).sum(), result

    compiled = jax.jit(jax.grad(total, range(len(inputs)), has_aux=True))
    weighted = (pt.sin(pt.arange(1, output.size + 1)) * output.ravel()).sum()
    graphs = [output, *pytensor.grad(weighted, inputs)]

    def check(*values, tolerance=1e-7):
        gradients, result = compiled(*values)
        expected = evaluate(graphs, dict(zip(inputs, map(np.asarray, values), strict=True)))
        for ours, theirs in zip([result, *gradients], expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
        return result

    return check


def test_sinkhorn_and_its_gradient():
    inputs = [pt.dvector(), pt.dvector(), pt.dmatrix(), pt.dscalar()]
    check, rng = under_jax(inputs, iot.ops.sinkhorn(*inputs)), np.random.default_rng(0)
    for epsilon in np.geomspace(10, 1e-3, 30):
        p, q = 7 * rng.dirichlet(np.ones(6)), 7 * rng.dirichlet(np.ones(5))
        p[:2], q[-2:] = (p[:2].sum(), 0), (q[-2:].sum(), 0)
        cost = rng.random((6, 5)) + 10 * np.eye(6, 5)
        assert np.isfinite(check(p, q, cost, epsilon, tolerance=1e-6)).all()


def test_failed_solves_are_nan_and_batches_broadcast():
    epsilon, half = pt.dvector(), [0.5, 0.5]
    outputs = [iot.ops.sinkhorn(half, half, np.eye(2), epsilon)]
    outputs.append(iot.ops.emd(half, half, epsilon[:, None, None] * np.eye(2)))
    values = np.array([0.5, -1, np.nan])
    found = pytensor.function([epsilon], outputs, mode="JAX")(values)
    np.testing.assert_allclose(found, evaluate(outputs, {epsilon: values}), atol=1e-10)


def test_the_negative_binomial_at_any_size():
    sizes = [0, 1, 7, 2e3, 1e9], [-3.0, 2, 19], [1e-3, 3, 2e3, 1e6]
    counts, *values = (x.ravel() for x in np.meshgrid(*sizes))
    inputs = [pt.dvector(), pt.dvector()]
    under_jax(inputs, negative_binomial_logp(pt.constant(counts), *inputs))(*values)
    few = np.array([0, 1, 7, 2e3])
    limit = negative_binomial_logp(pt.constant(few), inputs[0], pt.constant(1e15, dtype="float64"))
    found = pytensor.function(inputs[:1], limit, mode="JAX")(np.full(4, 2.0))
    np.testing.assert_allclose(found, stats.poisson.logpmf(few, np.exp(2)), rtol=1e-10)


def test_ranges_and_powers_of_size():
    sizes = [0.0, 3], [0.0, 9], [-3.0, 2, 7], [0.1, 2]
    first, widths, *values = (x.ravel() for x in np.meshgrid(*sizes))
    inputs = [pt.dvector(), pt.dvector()]
    under_jax(inputs, range_logp(pt.constant(first), pt.constant(widths), *inputs))(*values)
    under_jax(inputs, power_of_size(*inputs))(*values)


def test_shortest_paths_and_their_gradient():
    rng, weights = np.random.default_rng(0), pt.dvector()
    edges = [(k, (k + 1) % 8) for k in range(8)] + list(rng.integers(8, size=(12, 2)))
    check = under_jax([weights], iot.ops.shortest_paths(weights, edges))
    check(rng.random(20))
    assert np.isnan(check(-rng.random(20))).all()


@pytest.mark.parametrize("kind", ["graph", "linear", "general", "toeplitz"])
def test_default_models_have_the_same_density_and_gradient(kind, six_flows, six_borders):
    places = six_flows.isel(report=0, drop=True)
    cost = {
        "graph": iot.GraphCost(six_borders),
        "linear": iot.LinearCost({"x": places.copy(data=np.sin(np.arange(36)).reshape(6, 6))}),
        "general": iot.GeneralCost(),
        "toeplitz": iot.ToeplitzCost(),
    }[kind]
    model = iot.build_model(six_flows if kind == "graph" else places, cost)
    space = Space(model, box=False)
    point = space.centre + np.random.default_rng(0).normal(0, 0.2, space.size)
    check = under_jax(space.inputs, model.logp())
    assert np.isfinite(check(*space.unpack(point).values()))


@pytest.mark.slow
def test_numpyro_agrees_with_the_default_sampler(linear_cost, linear_truth, linear_fit):
    with iot.build_model(linear_truth["flow"], linear_cost):
        options = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(500, tune=500, chains=1, nuts_sampler="numpyro", random_seed=1, **options)
    fits = idata, linear_fit
    means = [x.posterior["beta"].mean(("chain", "draw")) for x in fits]
    error = np.hypot(*(az.mcse(x, var_names=["beta"])["beta"] for x in fits))
    assert (abs(means[0] - means[1]) < 4 * error).all()
    assert np.isfinite(iot.plan(idata, 4)).all()


@pytest.mark.slow
def test_jax_is_not_imported_for_those_who_do_not_use_it():
    program = "import sys, pymc_iot as iot; iot.ops.shortest_paths([1.0], [(0, 1)]).eval()"
    subprocess.run(
        [sys.executable, "-c", f"{program}; assert 'jax' not in sys.modules"], check=True
    )

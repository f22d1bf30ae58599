import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor import function
from pytensor.gradient import grad

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate


def solved(p, q, cost):
    return evaluate([iot.ops.unbalanced(p, q, cost)])[0]


def problem(seed=0, shape=(4, 6)):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 9, shape[0]), rng.uniform(1, 9, shape[1]), rng.normal(size=shape)


def test_it_agrees_with_plain_alternation(equilibrium):
    p, q, cost = problem()
    p[1], q[2], cost[0, 0] = 0, 0, np.inf
    np.testing.assert_allclose(solved(p, q, cost), equilibrium(p, q, cost), rtol=1e-9)


@pytest.mark.parametrize("level", [-300, -30, -5, 0, 30])
@pytest.mark.parametrize("spread", [0.1, 3, 30])
def test_it_converges_at_any_scale(level, spread):
    rng = np.random.default_rng(1)
    for shape in [(1, 5), (7, 3), (12, 12)] * 5:
        p, q = (1e4 * np.exp(4 * rng.normal(size=n)) for n in shape)
        cost = level + spread * rng.normal(size=shape)
        plan = solved(p, q, cost)
        s, t = p - plan.sum(1), q - plan.sum(0)
        assert min((s / p).min(), (t / q).min()) > -1e-10
        clear = np.outer(s > 1e-4 * p, t > 1e-4 * q)
        expected = np.sqrt(np.abs(np.outer(s, t))) * np.exp(-cost)
        np.testing.assert_allclose(plan[clear], expected[clear], rtol=1e-5, atol=1e-200)


def test_a_huge_surplus_leaves_nobody_single_and_gives_the_sinkhorn_plan():
    import ot

    p, q, cost = problem()
    q *= p.sum() / q.sum()
    np.testing.assert_allclose(solved(p, q, cost - 40), ot.sinkhorn(p, q, cost, 1.0), rtol=1e-6)


@pytest.mark.parametrize(("argument", "value"), [(0, -1), (1, np.inf), (2, np.nan), (2, -np.inf)])
def test_invalid_input_gives_nan(argument, value):
    inputs = problem()
    inputs[argument].flat[0] = value
    assert np.isnan(solved(*inputs)).all()


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gradient_is_that_of_finite_differences_over_a_batch(compiled):
    p, q, cost = problem()
    values, rng = [p, q, np.stack([cost, cost - 3])], np.random.default_rng(2)
    weights, inputs = rng.normal(size=values[2].shape), [pt.dvector(), pt.dvector(), pt.dtensor3()]
    outputs = grad((iot.ops.unbalanced(*inputs) * weights).sum(), inputs)
    if compiled:
        slopes = function(inputs, outputs, mode="NUMBA")(*values)
    else:
        slopes = evaluate(outputs, dict(zip(inputs, values, strict=True)))
    for k, slope in enumerate(slopes):
        step = 1e-4 * rng.normal(size=slope.shape)
        up, down = (
            [x + sign * step if j == k else x for j, x in enumerate(values)] for sign in (1, -1)
        )
        change = ((solved(*up) - solved(*down)) * weights).sum() / 2
        assert (slope * step).sum() == pytest.approx(change, rel=1e-4)

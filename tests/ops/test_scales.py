"""`emd` and `linprog` with costs and totals of very different sizes, against HiGHS.

HiGHS itself cannot see across such scales, so it is given an equivalent problem of one scale.
"""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import pymc_iot as iot

seeds, powers = st.integers(0, 2**32 - 1), st.integers(0, 15)
units = st.integers(-15, 15).map(lambda power: 10.0**power)
shapes = st.tuples(st.integers(2, 10), st.integers(2, 10)) | st.just((17, 18))


def sums_of(n, m):
    return np.r_[np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))]


@pytest.fixture(scope="module")
def program(compiled):
    inputs = [pt.dvector(), pt.dmatrix(), pt.dvector(), pt.dmatrix(), pt.dvector()]
    return compiled(inputs, iot.ops.linprog(*inputs))


@pytest.fixture(scope="module", params=["emd", "linprog"])
def transport(request, compiled, program):
    def by_program(p, q, cost):
        none = np.zeros((0, cost.size)), np.zeros(0)
        return program(cost.ravel(), *none, sums_of(*cost.shape), np.r_[p, q]).reshape(cost.shape)

    inputs = [pt.dvector(), pt.dvector(), pt.dmatrix()]
    return compiled(inputs, iot.ops.emd(*inputs)) if request.param == "emd" else by_program


def margins(rng, shape):
    """Half of the time they are even, which leaves empty cells in the basis."""
    even = rng.random() < 0.5
    return [np.full(n, 1 / n) if even else rng.dirichlet(np.full(n, 3)) for n in shape]


def assert_best(plan, p, q, cost):
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[p, q], rtol=1e-9)
    assert plan.min() >= 0
    tight = {"dual_feasibility_tolerance": 1e-10}
    best = linprog(cost.ravel(), A_eq=sums_of(*cost.shape), b_eq=np.r_[p, q], options=tight).fun
    assert (plan * cost).sum() == pytest.approx(best, abs=1e-8)


@given(seed=seeds, shape=shapes, power=st.integers(4, 15) | st.just(100), total=units, unit=units)
def test_penalties_that_can_be_avoided(transport, seed, shape, power, total, unit):
    rng = np.random.default_rng(seed)
    (p, q), cost = margins(rng, shape), rng.random(shape)
    some_plan = linprog(rng.random(cost.size), A_eq=sums_of(*shape), b_eq=np.r_[p, q]).x
    shut = (some_plan.reshape(shape) < 1e-12) & (rng.random(shape) < rng.random())
    penalty = shut * rng.choice([1e4, 10.0**power], shape)
    plan = transport(p * total, q * total, (cost + penalty) * unit) / total
    assert_best(plan, p, q, cost + 1e4 * shut)


@given(seed=seeds, shape=shapes, power=st.integers(3, 11), total=units)
def test_penalties_that_must_be_paid_and_offsets_that_do_not_matter(
    transport, seed, shape, power, total
):
    rng = np.random.default_rng(seed)
    (p, q), cost = margins(rng, shape), rng.integers(16, size=shape).astype(float)
    dear = rng.integers(3, size=shape) * rng.integers(2)
    offsets = rng.integers(-3, 3, (shape[0], 1)) + rng.integers(-3, 3, shape[1])
    plan = transport(p * total, q * total, cost + 10.0**power * (dear + offsets)) / total
    assert_best(plan, p, q, cost + 1e3 * dear)


@given(seed=seeds, shape=shapes, power=powers)
def test_costs_spread_over_many_orders(transport, seed, shape, power):
    rng = np.random.default_rng(seed)
    (p, q), cost = margins(rng, shape), 10 ** rng.uniform(0, power, shape)
    plan = transport(p, q, cost)
    dearest = cost[plan > 1e-14].max()
    assert_best(plan, p, q, np.minimum(cost / dearest, 1e3))


@given(seed=seeds, shape=shapes, power=st.integers(0, 12))
def test_margins_spread_over_many_orders(transport, seed, shape, power):
    rng = np.random.default_rng(seed)
    p, q = (x / x.sum() for x in (10 ** rng.uniform(0, power, n) for n in shape))
    plan = transport(p, q, rng.random(shape))
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[p, q], 1e-8, 3e-15)


@given(seed=seeds, power=powers)
def test_programs_in_any_units_with_a_huge_idle_limit(program, seed, power):
    rng = np.random.default_rng(seed)
    c, A, b, E, e = (rng.normal(size=shape) for shape in (5, (3, 5), 3, (1, 5), 1))
    A, b = np.r_[A, np.ones((1, 5))], np.r_[b, 10]
    expected = linprog(c, A, b, E, e)
    A, b = np.r_[A, np.ones((1, 5))], np.r_[b, 10.0 ** (power + 2)]
    rows, columns = 10 ** rng.uniform(-power / 2, power / 2, (2, 5))
    found = program(c * columns, A * columns * rows[:, None], b * rows, E * columns, e) * columns
    np.testing.assert_allclose(found, expected.x if expected.success else np.nan, 1e-6, 1e-7)

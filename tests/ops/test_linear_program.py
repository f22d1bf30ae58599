import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import pymc_iot as iot
from pymc_iot.kernels.simplex import exact_plan

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def solve(compiled):
    inputs = [pt.dvector(), pt.dmatrix(), pt.dvector(), pt.dmatrix(), pt.dvector()]
    return compiled(inputs, iot.ops.linprog(*inputs))


@given(seed=seeds)
def test_matches_scipy_and_fails_where_it_does(solve, seed):
    rng = np.random.default_rng(seed)
    program = [rng.normal(size=shape) for shape in (4, (3, 4), 3, (1, 4), 1)]
    expected = linprog(*program)
    np.testing.assert_allclose(
        solve(*program), expected.x if expected.success else np.nan, atol=1e-6, rtol=1e-6
    )


@given(seed=seeds)
def test_transport_gives_the_plan_of_emd_even_when_tied(solve, seed):
    rng = np.random.default_rng(seed)
    p, q = rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(4))
    cost = rng.integers(1, 4, (5, 4)).astype(float)
    sums = np.r_[np.kron(np.eye(5), np.ones(4)), np.kron(np.ones(5), np.eye(4))]
    plan = solve(cost.ravel(), np.zeros((0, 20)), np.zeros(0), sums, np.r_[p, q])
    np.testing.assert_allclose(plan.reshape(5, 4), exact_plan(p, q, cost)[0], atol=1e-9)


def test_bounds_and_batches(compiled):
    limits = pt.dmatrix()
    x = iot.ops.linprog([1, -1], [[-1, 0]], limits, bounds=[(None, 0), (0, 2)])
    found = compiled([limits], x)([[1], [3], [-1], [np.nan]])
    np.testing.assert_allclose(found, [[-1, 2], [-3, 2], [np.nan] * 2, [np.nan] * 2])


def test_a_free_variable_that_costs_nothing_is_not_unbounded(compiled):
    x = compiled([], iot.ops.linprog([1, 0], bounds=[(1, None), (None, None)]))()
    assert x[0] == 1
    assert np.isfinite(x[1])


def test_half_a_constraint_is_refused():
    with pytest.raises(iot.InputError, match="both A_ub and b_ub"):
        iot.ops.linprog([1, 1], A_ub=[[1, 1]])

import pickle

import numpy as np
import ot
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.gradient import NullTypeGradError, verify_grad
from scipy.sparse.csgraph import dijkstra
from scipy.special import softmax

import pymc_iot as iot
from pymc_iot.backend.kernel_op import failed_solves
from pymc_iot.kernels.simplex import exact_plan
from pymc_iot.ops.transport import Emd

P, Q, C, EPSILON = pt.dvector("p"), pt.dvector("q"), pt.dmatrix("C"), pt.dscalar("epsilon")
seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(st.integers(1, 12), st.integers(1, 12)) | st.sampled_from([(292, 2), (2, 292)])


@pytest.fixture(scope="module")
def emd(compiled):
    return compiled([P, Q, C], iot.ops.emd(P, Q, C))


@pytest.fixture(scope="module")
def sinkhorn(compiled):
    return compiled([P, Q, C, EPSILON], iot.ops.sinkhorn(P, Q, C, EPSILON))


def problem(seed, shape, empty=False):
    rng = np.random.default_rng(seed)
    p, q = (rng.random(n) ** 3 + 1e-9 for n in shape)
    if empty:
        p[1:][rng.random(p.size - 1) < 0.3] = 0
        q[1:][rng.random(q.size - 1) < 0.3] = 0
    return p / p.sum(), q / q.sum(), rng.random(shape)


def assert_entropic(plan, p, q, cost, epsilon):
    """The margins and the form of the plan characterise it, with no solver needed."""
    np.testing.assert_allclose(plan.sum(axis=1), p, rtol=1e-9)
    np.testing.assert_allclose(plan.sum(axis=0), q, rtol=1e-9)
    rows, columns = np.nonzero(plan > 1e-200)
    design = np.c_[np.eye(p.size)[rows], np.eye(q.size)[columns]]
    potentials = np.log(plan[rows, columns]) + cost[rows, columns] / epsilon
    np.testing.assert_allclose(
        design @ np.linalg.lstsq(design, potentials)[0], potentials, atol=1e-6
    )
    entropy_bound = epsilon * np.log(min(cost.shape)) + 1e-8
    assert (plan * cost).sum() <= ot.emd2(p, q, cost) + entropy_bound


@given(seed=seeds, shape=shapes, empty=st.booleans())
def test_emd_is_optimal(emd, seed, shape, empty):
    p, q, cost = problem(seed, shape, empty)
    plan = emd(p, q, cost)
    assert plan.min() >= 0
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[p, q], atol=1e-14)
    assert (plan * cost).sum() == pytest.approx(ot.emd2(p, q, cost), abs=1e-13)


@given(seed=seeds, kind=st.sampled_from(["paths", "toeplitz", "integers", "constant"]))
def test_both_bodies_break_ties_alike(seed, kind):
    p, q, weights = problem(seed, (9, 9))
    offset = np.subtract.outer(np.arange(9), np.arange(9))
    cost = {
        "paths": dijkstra(weights * np.isin(abs(offset), [1, 3])),
        "toeplitz": weights.ravel()[offset + 8],
        "integers": np.ceil(3 * weights),
        "constant": np.ones((9, 9)),
    }[kind]
    cost = np.where(offset == 0, 10, cost / cost.sum())
    if seed % 3 == 0:
        p = q = np.full(9, 1 / 9)
    np.testing.assert_allclose(
        exact_plan(p, q, cost)[0], Emd().reference(p, q, cost)[0], atol=1e-12
    )


@given(seed=seeds, shape=shapes)
def test_sinkhorn_matches_pot(sinkhorn, seed, shape):
    p, q, cost = problem(seed, shape)
    expected = ot.sinkhorn(p, q, cost, 0.3, stopThr=1e-14, numItermax=10_000)
    np.testing.assert_allclose(sinkhorn(p, q, cost, 0.3), expected, atol=1e-10)


@given(seed=seeds, shape=shapes, empty=st.booleans(), power=st.floats(-4, 0))
def test_sinkhorn_converges_for_small_epsilon(sinkhorn, seed, shape, empty, power):
    p, q, cost = problem(seed, shape, empty)
    assert_entropic(sinkhorn(p, q, cost, 10**power), p, q, cost, 10**power)


@pytest.mark.parametrize("excess", [-1e-2, -1e-6, 0, 1e-6, 0.3])
@pytest.mark.parametrize("epsilon", [0.04, 1e-3])
def test_sinkhorn_at_the_wall_where_someone_must_stay(sinkhorn, excess, epsilon):
    p, q, cost = problem(1, (6, 6))
    for margin in p, q:
        margin[0] = 0
        margin *= (1 - excess) / 2 / margin.sum()
        margin[0] = (1 + excess) / 2
    cost = np.where(np.eye(6), 10, cost / cost.sum())
    plan = sinkhorn(p, q, cost, epsilon)
    assert_entropic(plan, p, q, cost, epsilon)
    assert np.trace(plan) == pytest.approx(max(excess, 0), abs=1e-9)


@given(seed=seeds)
def test_sinkhorn_when_nearly_everyone_stays(sinkhorn, seed):
    rng = np.random.default_rng(seed)
    cost, epsilon = rng.random((6, 6)) - rng.uniform(0, 3) * np.eye(6), 10 ** rng.uniform(-2, 0)
    plan = softmax(rng.normal(0, 4, (6, 1)) + rng.normal(0, 4, 6) - cost / epsilon)
    np.testing.assert_allclose(sinkhorn(plan.sum(1), plan.sum(0), cost, epsilon), plan, atol=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_unusable_costs_never_reach_pot(emd, sinkhorn, monkeypatch, bad):
    monkeypatch.delattr(ot, "emd")
    monkeypatch.delattr(ot, "sinkhorn")
    p, q, cost = problem(0, (3, 4))
    cost[1, 2] = bad
    assert np.isnan(emd(p, q, cost)).all()
    assert np.isnan(sinkhorn(p, q, cost, 0.1)).all()


def test_invalid_margins_and_epsilon_fail_and_are_counted(compiled):
    plans = [iot.ops.emd(P, Q, C), iot.ops.sinkhorn(P, Q, C, EPSILON)]
    failures = compiled([P, Q, C, EPSILON], failed_solves(plans))
    p, q, cost = problem(0, (3, 4))
    assert failures(p, q, cost, 0.1) == 0
    assert failures(p, q, cost, 0.0) == 1
    assert failures(2 * p, q, cost, 0.1) == 2
    assert failures([1.5, -0.5, 0], q, cost, 0.1) == 2


@pytest.mark.parametrize("dtype", ["int32", "float32"])
def test_integer_and_single_precision_input(compiled, dtype):
    inputs = [pt.tensor(dtype=dtype, shape=(None,) * ndim) for ndim in (1, 1, 2)]
    values = [np.array(x, dtype) for x in ([3, 1], [2, 2], [[0, 1], [1, 0]])]
    plans = compiled(inputs, [iot.ops.emd(*inputs), iot.ops.sinkhorn(*inputs, 0.01)])(*values)
    np.testing.assert_allclose(plans, [[[2, 1], [0, 1]]] * 2, atol=1e-9)


def test_leading_dimensions_broadcast(compiled, sinkhorn):
    p, q, cost = problem(0, (4, 4))
    many = pt.dmatrix()
    plans = compiled([many], iot.ops.sinkhorn(many, q, cost.T, 0.2))([p, q])
    np.testing.assert_allclose(plans, [sinkhorn(x, q, cost.T, 0.2) for x in (p, q)])


@pytest.mark.parametrize(("shape", "epsilon"), [((3, 5), 0.3), ((5, 3), 0.03)])
def test_sinkhorn_gradient(mode, shape, epsilon):
    def plan(u, v, cost, epsilon):
        return iot.ops.sinkhorn(2 * u / u.sum(), 2 * v / v.sum(), cost, epsilon)

    p, q, cost = problem(3, shape)
    point = [p + 0.1, q + 0.1, cost, np.array(epsilon)]
    verify_grad(plan, point, rng=np.random.default_rng(0), eps=1e-6, mode=mode)


def test_emd_says_why_it_has_no_gradient():
    with pytest.raises(NullTypeGradError, match="piecewise constant"):
        pytensor.grad(iot.ops.emd(P, Q, C)[0, 0], C)


def test_mismatched_shapes_are_named(emd):
    with pytest.raises(iot.InputError, match="C has shape"):
        iot.ops.emd(np.ones(2), np.ones(3), np.ones((3, 2)))
    with pytest.raises(ValueError, match="one row for each"):
        emd(np.ones(2), np.ones(3), np.ones((3, 2)))


def test_compiled_functions_pickle(emd):
    values = problem(0, (3, 4))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(emd))(*values), emd(*values))


@given(
    seed=seeds,
    shape=st.sampled_from([(16, 16), (16, 17), (28, 4), (4, 29), (1, 31), (31, 1), (30, 30)]),
    degenerate=st.booleans(),
)
def test_exact_plans_on_either_side_of_the_tableau_limits(seed, shape, degenerate):
    p, q, cost = problem(seed, shape)
    if degenerate:
        p, q, cost = np.full(p.size, 1 / p.size), np.full(q.size, 1 / q.size), np.ceil(3 * cost)
    plan, failed = exact_plan(p, q, cost)
    assert not failed
    np.testing.assert_allclose(plan, Emd().reference(p, q, cost)[0], atol=1e-12)

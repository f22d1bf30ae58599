"""A tape computes what the graph does, and a graph that cannot be one is compiled."""

from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytensor.graph.traversal import toposort
from pytensor.raise_op import Assert
from scipy import special, stats

import pymc_iot as iot
from pymc_iot.backend import native
from pymc_iot.backend.evaluation import Program
from pymc_iot.backend.native import NativeFunction
from pymc_iot.backend.tape import CannotRecord, Tape
from pymc_iot.backend.tracing import trace
from pymc_iot.inference.nuts.sampler import differentiated
from pymc_iot.inference.space import Space
from pymc_iot.ops.paths import ShortestPaths

AWKWARD = np.array([-np.inf, -800, -2.5, -1, -1e-20, 0, 1e-20, 0.5, 1, 30, 800, np.inf, np.nan])


def on_tape(build, *values):
    """Record the graph as it is written, and run it once."""
    inputs = [pt.tensor(shape=x.shape) for x in values]
    tape = Tape([x.shape for x in values])
    (result,) = trace(tape, Program(inputs, [build(*inputs)]), tape.inputs)
    table, out = tape.finish([result]), np.empty(result.shape)
    x = np.concatenate([x.ravel() for x in values]).astype(float)
    assert not native._SIGNATURE(int(table[0]))(table.ctypes.data, x.ctypes.data, out.ctypes.data)
    return out


def is_taped(function):
    return isinstance(function._function, Program)


SHARED = ["exp", "log", "log1p", "expm1", "sqrt", "abs", "sign", "square", "reciprocal", "isnan"]
UNARY = [(getattr(pt, name), getattr(np, name)) for name in [*SHARED, "isinf"]]
UNARY += [(getattr(pt, x), getattr(special, x)) for x in ("gammaln", "psi", "erf", "erfc", "erfcx")]
UNARY += [(pt.sigmoid, special.expit), (pt.softplus, lambda x: np.logaddexp(0, x))]
BINARY = [
    lambda m, x, y: x + y + x,
    lambda m, x, y: -x - y,
    lambda m, x, y: x * y,
    lambda m, x, y: x / y,
    lambda m, x, y: x**y,
    lambda m, x, y: m.maximum(x, y),
    lambda m, x, y: m.minimum(x, y),
    lambda m, x, y: (x < y) + 2.0 * (x <= y) + 4.0 * (x > y) + 8.0 * (x >= y),
    lambda m, x, y: ((x > 0) & (y > 0)) | ~(y < 1),
    lambda m, x, y: m.where(x, y, 7.0),
    lambda m, x, y: m.clip(x, -1, 2) * y.astype("bool"),
]


@pytest.mark.parametrize(("ours", "theirs"), UNARY)
def test_functions_of_one_number_match_numpy_and_scipy_at_the_extremes(ours, theirs):
    with np.errstate(all="ignore"):
        expected = theirs(AWKWARD)
    np.testing.assert_allclose(on_tape(ours, AWKWARD), expected, rtol=1e-14)


@pytest.mark.parametrize("formula", BINARY)
def test_functions_of_two_numbers_broadcast_as_in_numpy(formula):
    x, y = AWKWARD[:, None], AWKWARD[None]
    with np.errstate(all="ignore"):
        expected = formula(np, x, y)
    np.testing.assert_allclose(on_tape(lambda x, y: formula(pt, x, y), x, y), expected, rtol=1e-14)


@pytest.mark.parametrize(
    "formula",
    [
        lambda m, x: x.sum((0, 2)),
        lambda m, x: x[:, :0].sum(1),
        lambda m, x: x.prod(1) + x.max(1) - x.min(),
        lambda m, x: (x > -1).all(2) * 2.0 + x.any(2),
        lambda m, x: x.cumsum(1),
        lambda m, x: x.T.reshape((6, 4))[::-2, [3, 0, 0]],
        lambda m, x: m.concatenate([x, np.ones((2, 1, 4))], axis=1),
        lambda m, x: m.stack([x[0, 1, 2], 3.0, x.sum()]),
        lambda m, x: m.broadcast_to(x[0, 0], (x.shape[1], 4)),
        lambda m, x: x[0] @ x[1].T,
        lambda m, x: x @ np.arange(8.0).reshape(4, 2),
    ],
)
def test_sums_and_rearrangements_match_numpy(formula):
    x = np.random.default_rng(0).normal(size=(2, 3, 4))
    np.testing.assert_allclose(on_tape(lambda x: formula(pt, x), x), formula(np, x), rtol=1e-13)


@settings(max_examples=25)
@given(arrays(np.int64, st.integers(1, 9), elements=st.integers(-4, 3)))
def test_an_index_that_repeats_adds_each_time(index):
    x, y = np.arange(8.0).reshape(4, 2), 10.0 ** np.arange(2 * index.size).reshape(-1, 2) % 97
    raised, replaced = x.copy(), x.copy()
    np.add.at(raised, index, y)
    replaced[index] = y
    np.testing.assert_allclose(on_tape(lambda x, y: x[index].inc(y), x, y), raised)
    np.testing.assert_allclose(on_tape(lambda x, y: x[index].set(y), x, y), replaced)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x[x.argmax()],
        lambda x: x[x > 0].sum(),
        lambda x: x.astype("int64") * 1.0,
        lambda x: x + pt.random.normal(rng=pytensor.shared(np.random.default_rng(0))),
        lambda x: pt.outer(pt.repeat(x, 100), pt.repeat(x, 100)).sum(),
    ],
)
@pytest.mark.filterwarnings("ignore:RandomVariable Ops will stop")
def test_what_a_tape_would_get_wrong_or_run_slowly_is_refused(build):
    with pytest.raises(CannotRecord):
        on_tape(build, np.array([0.5, -1.5, 2.5]))


def test_a_graph_that_cannot_be_a_tape_is_compiled():
    x = pt.dvector()
    function = NativeFunction([x], [x[x.argmax()] ** 2], [np.array([1.0, 2.0])], gradient=True)
    assert not is_taped(function)
    assert function(np.array([5.0, 3.0])).tolist() == [25, 10, 0]


def test_a_failed_check_raises_the_models_own_error():
    x = pt.dscalar()
    function = NativeFunction([x], [Assert("too large")(2 * x, x < 1)], [np.array(0.0)])
    assert is_taped(function)
    assert function(np.array([0.5])) == 1
    with pytest.raises(AssertionError, match="too large"):
        function(np.array([1.5]))


def test_a_density_matches_scipy_and_is_minus_infinity_where_a_parameter_is_invalid():
    with pm.Model() as model:
        pm.StudentT("y", nu=pm.Flat("nu"), observed=[0.3, -2.0])
    density = differentiated(Space(model, False, {"nu": 3}), jacobian=True)
    assert is_taped(density)
    assert density(np.array([2.5]))[0] == pytest.approx(stats.t.logpdf([0.3, -2.0], 2.5).sum())
    assert density(np.array([-1.0]))[0] == -np.inf


@pytest.fixture(scope="module")
def space():
    cost = iot.GraphCost(nx.cycle_graph(5))
    flows = iot.simulate(cost, noise=iot.NegativeBinomial(5), random_seed=1)["flow"]
    return Space(iot.build_model(flows, cost), box=False)


def test_each_step_of_a_log_density_is_taken_once(space):
    steps = [node.op for node in toposort(space.log_density())]
    assert steps.count(ShortestPaths()) == 1


@pytest.mark.slow
def test_the_default_model_is_taped_and_agrees_with_numba_in_any_thread(space, monkeypatch):
    taped = differentiated(space, jacobian=True)
    monkeypatch.setattr(native, "MOST_TAPED_VALUES", 0)
    compiled = differentiated(space, jacobian=True)
    assert is_taped(taped)
    assert not is_taped(compiled)
    points = space.centre + np.random.default_rng(0).normal(size=(400, space.size))
    with ThreadPoolExecutor(2) as threads:
        found = list(threads.map(taped, points))
    np.testing.assert_allclose(found, list(map(compiled, points)), rtol=1e-9, atol=1e-8)


def test_nuts_names_a_step_that_has_no_gradient():
    double = pytensor.wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: 2 * x)
    with pm.Model() as model:
        pm.Normal("y", double(pm.Normal("x")), observed=1.0)
    with pytest.raises(iot.InputError, match="needs a gradient, but part of the model"):
        iot.sample(model, method="nuts")

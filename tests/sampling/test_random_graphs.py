"""Each fast path gives the numbers of PyMC's own compilation, on graphs put together at random."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_iot as iot
from pymc_iot.backend.evaluation import Program, evaluate
from pymc_iot.backend.graphs import lift_data, split_by_input, stable
from pymc_iot.backend.native import NativeFunction
from pymc_iot.backend.tape import CannotRecord, Tape
from pymc_iot.backend.tracing import trace

FAR = np.array([-760.0, 40.0, 760.0])
STEPS = [
    lambda x, y: x + y,
    lambda x, y: x * y / 100,
    lambda x, y: pt.log(1 + pt.exp(x)) + y,
    lambda x, y: pt.log(pt.exp(x) + pt.exp(y)),
    lambda x, y: pt.log(1 - pt.sigmoid(x)) - y,
    lambda x, y: pt.log(pt.exp(x).sum()) + y,
    lambda x, y: pt.exp(x) / (1 + pt.exp(x)) * y,
    lambda x, y: pt.switch(x > y, x, -y),
    lambda x, y: x.cumsum() - y[::-1],
    lambda x, y: x[1:].set(y[:2]),
    lambda x, y: x[[0, 0, 2]].inc(y),
    lambda x, y: pt.maximum(x, y.max()) + (x > 0).sum(),
]
NARROW = {
    "raise a Boolean slice": lambda x: (x > 0)[1:].inc(x[0] > 0),
    "set an integer slice": lambda x: pt.zeros(3, dtype="int64")[1:].set(x[1:]),
    "overflow a byte": lambda x: pt.switch(x > 0, np.int8(100), np.int8(0)) * np.int8(2),
    "round to single precision": lambda x: pt.exp((x > 0).astype("float32")),
    "multiply Booleans": lambda x: pt.dot(pt.outer(x > 0, x > 0), pt.outer(x > 0, x > 0)),
}
AS_PYMC = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")


def random_graph(seed):
    rng, inputs = np.random.default_rng(seed), [pt.tensor(shape=(3,)) for _ in "ab"]
    with pm.Model():
        made = [*inputs, pm.Data("far", FAR), inputs[0] + FAR]
    for step in rng.choice(STEPS, 4):
        made.append(step(*(made[k] for k in rng.permutation([-1, rng.integers(len(made))]))))
    return inputs, (made[-1] + made[0] * made[1]).sum(), list(rng.normal(size=(2, 3)))


@pytest.mark.parametrize("seed", range(20))
def test_the_tape_the_stages_and_numpy_agree_with_pymc(seed):
    inputs, output, values = random_graph(seed)
    with np.errstate(all="ignore"):
        expected = pm.compile(inputs, output, mode=AS_PYMC)(*values)
    whole = NativeFunction(inputs, [output], values)
    stages, joined, outputs = split_by_input(inputs, [output])
    parts = [NativeFunction([x], y, [z]) for x, y, z in zip(inputs, stages, values, strict=True)]
    joint = NativeFunction(joined, outputs, [x for part in parts for x in part.example])
    found = [
        whole(np.concatenate(values))[0],
        joint(np.concatenate([part(x) for part, x in zip(parts, values, strict=True)]))[0],
        evaluate(stable([output]), dict(zip(inputs, values, strict=True)))[0],
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("name", NARROW)
def test_arithmetic_in_a_narrow_type_is_left_to_numba(name):
    x, tape = pt.tensor(shape=(3,)), Tape([(3,)])
    with pytest.raises(CannotRecord):
        trace(tape, Program([x], [NARROW[name](x)]), tape.inputs)


def test_a_formula_of_data_alone_is_still_computed_once():
    x = pt.dscalar()
    with pm.Model():
        lifted = lift_data([x], [x * pt.log(1 + pt.exp(pm.Data("far", FAR)))])[0]
    np.testing.assert_allclose(evaluate(stable(lifted))[0], np.logaddexp(0, FAR))


def test_stored_groups_and_custom_costs_do_not_overflow(counts, unsampled):
    with pm.Model():
        slope = pm.Normal("slope", 2, 0.1)
        pm.Deterministic("soft", pt.log(1 + pt.exp(1000 * slope)))
        pm.Bernoulli("y", logit_p=slope * np.array([1, 40.0]), observed=[1, 0])
        idata = iot.sample(draws=100, method="laplace", random_seed=1)
    slopes = idata.posterior["slope"].values
    np.testing.assert_allclose(idata.posterior["soft"], np.logaddexp(0, 1000 * slopes))
    np.testing.assert_allclose(idata["log_likelihood"]["y"][..., 1], -np.logaddexp(0, 40 * slopes))

    class Soft(iot.Cost):
        def parameters(self, table):
            return [iot.Parameter("knee", pm.Uniform.dist(1, 2))]

        def matrix(self, table, knee):
            return pt.log(1 + pt.exp(900 * knee * np.tri(6))) / 900

    idata = unsampled(iot.build_model(counts(), Soft(), noise=iot.Poisson()))
    np.testing.assert_allclose(iot.cost_matrix(idata)[..., 1, 0], idata.posterior["knee"])

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_iot.ops.logarithm import Logarithm


@pytest.mark.parametrize("shape", [(1, 1), (9, 2), (3, 4, 17)])
def test_it_matches_numpy_and_so_does_its_gradient(compiled, shape):
    values = np.exp(np.random.default_rng(1).normal(0, 100, shape))
    x = pt.tensor(shape=(None,) * len(shape))
    (logs,) = Logarithm().batched(x)
    found, gradient = compiled([x], [logs, pt.grad((logs**2).sum(), x)])(values)
    np.testing.assert_allclose(found, np.log(values), rtol=1e-14)
    np.testing.assert_allclose(gradient, 2 * np.log(values) / values, rtol=1e-13)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("unusual", [0.0, np.inf, np.nan, -1.0])
def test_a_closed_or_failed_path_keeps_its_meaning(compiled, unusual):
    x, values = pt.matrix(), np.array([[1.0, unusual], [2.0, 3.0]])
    np.testing.assert_allclose(compiled([x], Logarithm().batched(x))(values)[0], np.log(values))

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp, softmax

from pymc_iot.ops.shares import normalise

CELLS = (-2, -1)


@pytest.mark.parametrize("shape", [(1, 1), (9, 2), (3, 4, 17)])
@pytest.mark.parametrize("spread", [1, 500])
def test_shares_match_scipy(compiled, shape, spread):
    logits = np.random.default_rng(1).normal(1000, spread, shape)
    x = pt.tensor(shape=(None,) * len(shape))
    shares, log_sum = compiled([x], normalise(x))(logits)
    np.testing.assert_allclose(shares, softmax(logits, CELLS), rtol=1e-12, atol=1e-280)
    np.testing.assert_allclose(log_sum, logsumexp(logits, CELLS), rtol=1e-14)


def test_a_forbidden_cell_gets_nothing_and_a_nan_is_not_hidden(compiled):
    x = pt.matrix()
    function = compiled([x], normalise(x))
    for forbidden in (-1e30, -np.inf):
        assert function([[forbidden, 0.0], [0.0, forbidden]])[0].tolist() == [[0, 0.5], [0.5, 0]]
    shares, log_sum = function([[np.nan, 0.0], [0.0, 1.0]])
    assert np.isnan(shares).all()
    assert np.isnan(log_sum)


@pytest.mark.parametrize("used", [(0,), (1,), (0, 1)])
def test_the_gradient_matches_that_of_plain_operations(compiled, used):
    logits, weights = np.random.default_rng(2).normal(size=(2, 2, 3, 4))
    x = pt.tensor3()
    size = pt.exp(x).sum(CELLS)
    plain = pt.exp(x) / size[:, None, None], pt.log(size)

    def gradient(outputs):
        terms = (outputs[0] * weights).sum(), (outputs[1] ** 2).sum()
        return pt.grad(sum(terms[k] for k in used), x)

    ours, expected = compiled([x], [gradient(normalise(x)), gradient(plain)])(logits)
    np.testing.assert_allclose(ours, expected, rtol=1e-11)

"""Steps that NumPy takes for all the draws at once give what each draw gives alone."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import view_op

from pymc_iot.backend.evaluation import evaluate, evaluate_draws

X, Y = pt.dmatrix(), pt.dvector()
ONES = pt.constant(np.ones((3, 4)))


@pytest.mark.parametrize(
    "graph",
    [
        X @ Y,
        ONES @ X.T,
        view_op(X),
        X[1:].inc(Y),
        X[-1].set(Y),
        ONES[::2, 1].inc(Y[0]),
        Y[2].set(7),
    ],
)
def test_a_batch_matches_its_draws(graph):
    rng = np.random.default_rng(0)
    xs, ys = rng.normal(size=(5, 3, 4)), rng.normal(size=(5, 4))
    expected = [evaluate([graph], {X: x, Y: y})[0] for x, y in zip(xs, ys, strict=True)]
    np.testing.assert_allclose(evaluate_draws([graph], {X: xs, Y: ys})[0], expected, strict=True)

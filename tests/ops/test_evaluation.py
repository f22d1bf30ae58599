"""Steps that NumPy takes for all the draws at once give what each draw gives alone."""

import tracemalloc

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import view_op
from scipy.special import logsumexp, softmax

from pymc_iot.backend.batches import BATCH_VALUES, evaluate_batches, evaluate_draws
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.ops.shares import normalise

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


def test_tables_and_their_sums_match_numpy_over_many_batches():
    """The graph returns to its table after a sum, and takes shapes of both."""
    rng = np.random.default_rng(0)
    fixed, ys = rng.normal(size=(60, 70)), rng.normal(size=(601, 70))
    held = pt.dmatrix()
    centred = Y - Y.mean()
    shares, log_sum = normalise(2 * held + centred)
    rows = shares.sum(axis=1)
    spread = ((shares / rows[:, None]) ** 2).reshape((shares.size,)).mean()
    outputs = [centred, rows / rows.shape[0], spread + log_sum * Y[0], held.sum()]
    found = zip(*evaluate_batches(outputs, {Y: ys}, {held: fixed}), strict=True)

    logits = 2 * fixed + (own := ys - ys.mean(axis=1, keepdims=True))[:, None]
    expected = [
        own,
        softmax(logits, axis=(1, 2)).mean(axis=2) * 70 / 60,
        (softmax(logits, axis=2) ** 2).mean(axis=(1, 2)) + logsumexp(logits, (1, 2)) * ys[:, 0],
        np.full(601, fixed.sum()),
    ]
    for parts, values in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.concatenate(parts), values, atol=1e-12, strict=True)


def test_sums_of_tables_take_far_less_memory_than_a_batch_of_tables():
    table, ys = pt.constant(np.ones((100, 100))), np.zeros((2000, 100))
    tracemalloc.start()
    (sums,) = evaluate_draws([pt.exp(table + Y).sum()], {Y: ys})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(sums, 1e4 * np.e)
    assert peak < 8 * BATCH_VALUES / 2

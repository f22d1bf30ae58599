import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, special

from pymc_iot.gravity.completion import Completion, nearest_sums


def margins_of(rows, columns):
    ones = np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))
    return sparse.csr_array(np.vstack(ones))


def test_without_bounds_it_is_sinkhorns_scaling():
    rng = np.random.default_rng(0)
    kernel, p, q = rng.random((4, 5)) + 0.1, rng.dirichlet([3] * 4), rng.dirichlet([3] * 5)
    complete = Completion(margins_of(4, 5), np.concatenate([p, q]), np.full(20, np.inf))
    found = complete(kernel.ravel() / 10, kernel.ravel() / 10, np.ones(20)).reshape(4, 5)
    np.testing.assert_allclose(found, ot.sinkhorn(p, q, -np.log(kernel), 1), rtol=1e-5)


def test_with_bounds_it_minimises_the_weighted_logit_distance():
    rng, members = np.random.default_rng(1), margins_of(3, 4)
    start, truth, weights = *rng.uniform(1, 8, (2, 12)), rng.uniform(0.5, 2, 12)

    def distance(x):
        return (special.rel_entr(x, start) + special.rel_entr(9 - x, 9 - start)) @ (1 / weights)

    sums = optimize.LinearConstraint(members.toarray()[1:], *[(members @ truth)[1:]] * 2)
    best = optimize.minimize(distance, truth, bounds=[(0, 9)] * 12, constraints=sums, tol=1e-12)
    found = Completion(members, members @ truth, np.full(12, 9.0))(start, start, weights)
    np.testing.assert_allclose(found, best.x, atol=1e-4)


@given(st.integers(0, 10_000), st.sampled_from([0.2, 1, 5, 1000]), st.booleans())
def test_any_start_reaches_sums_that_some_table_has(seed, size, is_bounded):
    rng = np.random.default_rng(seed)
    blank = rng.random(30) < 0.7
    members, room = margins_of(5, 6)[:, blank], np.full(blank.sum(), 3.0 if is_bounded else np.inf)
    truth, start = rng.poisson(size * rng.gamma(0.5, 2, (2, blank.sum()))).clip(0, room) * 1.0
    complete = Completion(members, members @ truth, room)
    found = complete(start, np.full(len(room), size), rng.lognormal(0, 1, len(room)))
    np.testing.assert_allclose(members @ found, members @ truth, atol=1e-6 * (1 + truth.sum()))
    assert ((found >= 0) & (found <= room * (1 + 1e-12))).all()


@pytest.mark.parametrize(("extra", "excess"), [(1, 0), (10, 8)])
def test_sums_move_within_their_slack_before_any_is_blamed(extra, excess):
    sums = np.array([10, 20, 15, 15 + extra])
    nearest, beyond = nearest_sums(margins_of(2, 2), sums, np.full(4, np.inf), np.full(4, 0.5))
    assert nearest[:2].sum() == pytest.approx(nearest[2:].sum())
    assert beyond.sum() == pytest.approx(excess)

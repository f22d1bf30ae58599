import numpy as np

from pymc_iot.sampling.nuts.annealing import TRIES, WEIGHTS, cool


def test_each_chain_keeps_the_best_of_its_own_tries():
    weight, ends = np.ones(()), {}

    def move(x, seed):
        """A try keeps its chain's number, and the height that it drew at the first stage."""
        chain, height = x if x[1] else (x[0], 100 * x[0] + np.random.default_rng(seed).random())
        if weight == WEIGHTS[-1]:
            ends.setdefault(chain, []).append(height)
        return np.array([chain, height]), height

    points = [np.array([chain, 0.0]) for chain in range(6)]
    found = cool(points, weight, move, np.random.default_rng(0), cores=1)
    assert [len(set(x)) for x in ends.values()] == [TRIES] * 6
    np.testing.assert_array_equal(found, [(chain, max(x)) for chain, x in ends.items()])
    assert weight == 1

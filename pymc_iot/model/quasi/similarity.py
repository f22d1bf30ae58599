"""Similar places have similar ties: a Gaussian process over pairs of places.

Places are alike if their costs to other places are alike, their sizes are, or their flows stray
alike. Arrays here are one matrix, summed over any strata.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.scaling import proportional_fit
from pymc_iot.model.table import Table

FOLDS = 5
GAIN = 8
"""The variance of ties against that of a cell. The weight of what they predict is learned."""
REVERSE = 0.7
"""How far what is learned about moves one way carries over to moves the other way."""


def unlikeness(table: Table, values: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Mean squared differences among origins' rows, and among destinations' columns, about 1."""
    sides = [(values, weights), (values.T, weights.T)]
    if table.same_places:
        sides = [(np.hstack([values, values.T]), np.hstack([weights, weights.T]))] * 2
    found = []
    for x, w in sides:
        squares = (x * x * w) @ w.T
        apart = ratio(squares + squares.T - 2 * (x * w) @ (x * w).T, w @ w.T).clip(0)
        found.append(apart / (np.median(apart) or 1.0))
    return found


def _size_unlikeness(table: Table, flows: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    if table.same_places:
        flows, seen = flows + flows.T, seen * 1 + seen.T
    sizes = (np.log(ratio(flows.sum(k), seen.sum(k)) + table.resolution) for k in (1, 0))
    return [np.subtract.outer(x, x) ** 2 / (2 * x.var() or 1.0) for x in sizes]


class Ties:
    """`precision` says how well each cell measures its log mean, and is zero where none does."""

    def __init__(
        self,
        table: Table,
        flows: np.ndarray,
        mean: np.ndarray,
        cost: np.ndarray,
        precision: np.ndarray,
    ) -> None:
        self.table, self.flows, self.mean, self.precision = table, flows, mean, precision
        moves = table.allowed & ~table.stayers
        self.cost = np.where(moves, cost, cost[moves].min())
        self.by_cost = unlikeness(table, self.cost, np.ones(cost.shape))
        self.by_size = _size_unlikeness(table, flows * (precision > 0), precision > 0)

    def _predict(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From these cells alone: the log change of the margins' effects, and what ties add."""
        floor = self.table.resolution / 2
        # The cells left out keep a little weight, so that no margin is left without flow.
        kept = np.where(seen, self.flows, 0.02 * self.mean * (self.precision > 0))
        expected = self.mean * np.where(seen, 1, 0.02 * (self.precision > 0))
        rows, columns = proportional_fit(expected[None], margins(kept[None] + 1e-3 * expected), 20)
        mean = self.mean * (factor := (rows * columns)[0])
        errors = np.log((self.flows + floor + 0.02 * mean) / (1.02 * mean + floor))
        root = np.sqrt(self.precision * seen / self.precision[seen].mean())
        size = np.log(mean + floor)
        size = (size - size[seen].mean()) / (size[seen].std() or 1.0)
        trends = np.array([np.ones(size.shape), 0.3 * size, 0.1 * size.clip(-4, 4) ** 2])

        alike = [np.exp(-2 * x) for x in unlikeness(self.table, errors - self.cost, root + 1e-3)]
        alike = [_positive_definite(x) for x in alike]
        near = [np.exp(-2 * np.sqrt(x)) for x in self.by_cost]
        peers = [
            np.exp(-np.sqrt(2 * x + y / 2)) for x, y in zip(self.by_cost, self.by_size, strict=True)
        ]

        def covariance(x: np.ndarray) -> np.ndarray:
            ties = 0.2 * (alike[0] @ x @ alike[1] + peers[0] @ x @ peers[1])
            ties += 0.1 * (near[0] @ x + x @ near[1])
            ties = ties + REVERSE * ties.T if self.table.same_places else ties
            return GAIN * ties + np.tensordot(np.tensordot(trends, x), trends, 1)

        def system(x: np.ndarray) -> np.ndarray:
            return x + (root * covariance(root * x.reshape(root.shape))).ravel()

        operator = LinearOperator((root.size,) * 2, system, dtype=float)
        solution, _ = cg(operator, (root * errors).ravel(), rtol=3e-3, maxiter=500)
        return np.log(factor), covariance(root * solution.reshape(root.shape))

    def out_of_fold(self, pairs: Pairs) -> np.ndarray:
        """Both parts of `_predict`, each pair's made without it, so that its error is honest."""
        seen = self.precision > 0
        folds = pairs.folds(FOLDS, seen, np.random.default_rng(0))
        found = np.array(self._predict(seen))
        for fold in range(FOLDS):
            if (others := seen & (folds != fold)).any():
                found = np.where(folds == fold, self._predict(others), found)
        return found


def _positive_definite(kernel: np.ndarray) -> np.ndarray:
    """Differences taken over unequal sets of cells need not give a valid covariance."""
    sizes, axes = np.linalg.eigh(kernel)
    return axes * sizes.clip(0) @ axes.T

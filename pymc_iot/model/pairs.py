"""The cells of a table, taken two at a time: a move and its reverse."""

import numpy as np

from pymc_iot.model.table import Table


class Pairs:
    """The unordered pairs. A cell with no reverse in the table is a pair by itself.

    Attributes
    ----------
    cells : ndarray of int, shape (pairs, 2)
        Flat positions in a matrix. `exists` is False where the second only repeats the first.
    """

    def __init__(self, table: Table) -> None:
        self.shape = table.allowed.shape
        row = {place: k for k, place in enumerate(table.origins)}
        column = {place: k for k, place in enumerate(table.destinations)}
        rows = np.array([row.get(place, -1) for place in table.destinations])
        columns = np.array([column.get(place, -1) for place in table.origins])[:, None]
        own = np.arange(table.allowed.size).reshape(self.shape)
        self.reverse = np.where((rows < 0) | (columns < 0), own, rows * self.shape[1] + columns)
        first = table.allowed & (own <= self.reverse)
        self.cells = np.column_stack([own[first], self.reverse[first]])
        self.exists = self.cells != self.cells[:, :1]
        self.exists[:, 0] = True

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-2], self.reverse.size)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """From (..., origins, destinations) to (..., pairs, 2), with zero for a lacking reverse."""
        return self._flat(values)[..., self.cells] * self.exists

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `gather`, with zero in the cells that are not allowed."""
        values = np.broadcast_to(values, (*values.shape[:-2], *self.cells.shape))
        flat = np.zeros((*values.shape[:-2], self.reverse.size))
        flat[..., self.cells[self.exists]] = values[..., self.exists]
        return flat.reshape(*values.shape[:-2], *self.shape)

    def with_reverse(self, values: np.ndarray) -> np.ndarray:
        """Each cell plus its reverse, or twice itself."""
        return values + self._flat(values)[..., self.reverse]

    def folds(self, count: int, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Deal the pairs with a `seen` cell into folds of one size. Other cells are in fold -1."""
        wanted = np.flatnonzero(self.gather(seen).any(axis=1))
        fold = np.zeros((len(self.cells), 1))
        fold[rng.permutation(wanted), 0] = 1 + np.arange(len(wanted)) % count
        return self.scatter(fold).astype(int) - 1

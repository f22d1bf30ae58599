"""The cells of a table, taken two at a time: a move and its reverse."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from pymc_iot.gravity.blocks import Rows, each_block, row_blocks


class Layout(Protocol):
    """Which cells a table has, and what they are called."""

    origins: list[str]
    destinations: list[str]
    same_places: bool
    allowed: np.ndarray
    stayers: np.ndarray


class Pairs:
    """The unordered pairs. A cell with no reverse in the table is a pair by itself.

    Attributes
    ----------
    cells : ndarray of int, shape (pairs, 2)
        Flat positions in a matrix. `exists` is False where the second only repeats the first.
    """

    def __init__(self, table: Layout) -> None:
        self.shape, self._allowed = table.allowed.shape, table.allowed
        row = {place: k for k, place in enumerate(table.origins)}
        column = {place: k for k, place in enumerate(table.destinations)}
        self._rows = np.array([row.get(place, -1) for place in table.destinations])
        self._columns = np.array([column.get(place, -1) for place in table.origins])
        self._square, self.stayers = table.same_places, table.stayers
        if self._square:
            self._first = np.triu(table.allowed)
        else:
            self._first = table.allowed & (
                np.arange(table.allowed.size).reshape(self.shape) <= self.reverse
            )
        self.count = int(np.count_nonzero(self._first))

    def _reversed(self, cells: np.ndarray) -> np.ndarray:
        origin, destination = np.divmod(cells, self.shape[1])
        rows, columns = self._rows[destination], self._columns[origin]
        return np.where((rows < 0) | (columns < 0), cells, rows * self.shape[1] + columns)

    @cached_property
    def reverse(self) -> np.ndarray:
        return self._reversed(np.arange(self._allowed.size)).reshape(self.shape)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(self._first)

    @cached_property
    def cells(self) -> np.ndarray:
        return np.column_stack([self._firsts, self._reversed(self._firsts)])

    @cached_property
    def exists(self) -> np.ndarray:
        return (self.cells != self.cells[:, :1]) | [True, False]

    @cached_property
    def _row_offsets(self) -> np.ndarray:
        """A row's pairs run to its end, so a large square table needs no list of them."""
        return np.count_nonzero(self._first, axis=1).cumsum() - self.shape[1]

    def position(self, cells: np.ndarray) -> np.ndarray:
        """Which pair each of these allowed cells belongs to."""
        return self.position_at(*np.divmod(cells, self.shape[1]))

    def position_at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """`position`, by rows and columns that broadcast.

        A cell that is not allowed gets an arbitrary position, but one that is in range.
        """
        if self._square:
            offsets = self._row_offsets
            return np.where(row <= column, offsets[row] + column, offsets[column] + row)
        cells = row * self.shape[1] + column
        return np.searchsorted(self._firsts[:-1], np.minimum(cells, self._reversed(cells)))

    def among(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The position and the cells of each pair that has one of these cells."""
        positions, found = np.unique(self.position(cells), return_index=True)
        for k, cell in zip(positions, cells[found], strict=True):
            yield k, np.unique([cell, self._reversed(cell)])

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over each pair of `gather`, without the indices that it takes."""
        if not self._square:
            return self.gather(values).sum(axis=-1)

        def both_ways(at: Rows) -> np.ndarray:
            rows = np.arange(self.shape[0])[at[1]]
            both = values[at][..., rows[0] :] + values.mT[at][..., rows[0] :]
            both[..., rows - rows[0], rows - rows[0]] /= 2
            first = self._first[at][:, rows[0] :].ravel()
            return both.reshape(*both.shape[:-2], first.size).compress(first, axis=-1)

        return np.concatenate(each_block(both_ways, row_blocks(self.shape)), axis=-1)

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

    def pooling(self, symmetric: bool) -> Callable[[np.ndarray], np.ndarray]:
        """Sums the cells that share a pair effect, over the axis of strata."""
        return partial(self._pooled, symmetric)

    def _pooled(self, symmetric: bool, cells: np.ndarray) -> np.ndarray:
        sums = cells.sum(axis=-3, keepdims=True)
        return self.with_reverse(sums) if symmetric else sums

    def folds(self, count: int, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Deal the pairs with a `seen` cell into folds of one size. Other cells are in fold -1."""
        wanted = np.flatnonzero(self.gather(seen).any(axis=1))
        fold = np.zeros((len(self.cells), 1))
        fold[rng.permutation(wanted), 0] = 1 + np.arange(len(wanted)) % count
        return self.scatter(fold).astype(int) - 1

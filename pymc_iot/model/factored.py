"""The draws of a large gravity model's table, as effects and coefficients, and a window on them.

One table for each draw would not fit in memory, but any part of them can be had at once.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_iot.kernels.blocks import Rows, margins_of, row_blocks
from pymc_iot.model.costs.linear import WeightedSum
from pymc_iot.model.fit import MOST_TOTAL_ERROR, Fit

WINDOW_PLACES = 150
BATCH = 50


def is_factored(fit: Fit) -> bool:
    spec, table = fit.spec, fit.spec.table
    plain = not (table.sources or table.drift or spec.strata == "pooled")
    linear = all(isinstance(term, WeightedSum) for term in spec.terms)
    return table.is_large and plain and linear and "intercept" in fit.draws


class Factored:
    """``log mean = rows + columns - beta . centred``. Draws come first, then one axis of strata."""

    def __init__(self, fit: Fit) -> None:
        self.table = table = fit.spec.table
        self.shape = (table.seen.size // table.allowed.size, *table.allowed.shape)
        self.names: list[str] = []
        self.raw: list[np.ndarray] = []
        self.centred: list[np.ndarray] = []
        self.tangled: dict[str, np.ndarray] = {}
        for term, suffix in zip(fit.spec.terms, fit.settings["decided"]["suffixes"], strict=True):
            assert isinstance(term, WeightedSum)
            self.names += term._names(table)
            for tables, stack in zip((self.raw, self.centred), term._stacks(table), strict=True):
                tables += list(stack.reshape(len(stack), -1, *table.allowed.shape))
            self.tangled["beta" + suffix] = term._checks(table).tangled()
        self.fit, self.beta = fit, np.hstack([fit.values(name) for name in self.tangled])

    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        a, b, level = (
            self.fit.values(name).reshape(self.fit.count, self.shape[0], -1)
            for name in ("origin_effect", "destination_effect", "intercept")
        )
        return a + level, b

    def log_mean(self, rows: np.ndarray, columns: np.ndarray, beta: Any, at: Rows) -> np.ndarray:
        """Of one draw, in some rows."""
        logs = rows[..., None][at] + columns[:, None]
        for weight, values in zip(beta, self.centred, strict=True):
            logs -= weight * values[at]
        return logs

    def means(self, stratum: Any, row: Any, column: Any) -> Iterator[tuple[slice, np.ndarray]]:
        """In the cells that these indices broadcast to, a few draws at a time."""
        (a, b), values = self.effects(), [x[stratum % len(x), row, column] for x in self.centred]
        for start in range(0, self.fit.count, BATCH):
            part = slice(start, start + BATCH)
            logs = a[part][:, stratum, row] + b[part][:, stratum, column]
            yield part, np.exp(logs - np.tensordot(self.beta[part], values, 1))

    def total_misfit(self) -> float | None:
        """As the function of that name."""
        ratio = float(self.totals()[0].sum() / self.table.counted.sum())
        return None if 1 / MOST_TOTAL_ERROR <= ratio <= MOST_TOTAL_ERROR else ratio

    def totals(self) -> list[np.ndarray]:
        """Each origin's and each destination's mean fitted flow in the observed cells."""
        fit, table = self.fit, self.table
        total = fit.values("total").reshape(fit.count, -1)
        shares = (fit.values(x).reshape(*total.shape, -1) for x in "pq")
        sums = np.hstack([np.einsum("ds,dsn->sn", total, x) / fit.count for x in shares])
        if table.has_gaps:
            rows, columns, beta = (x.mean(axis=0) for x in (*self.effects(), self.beta))
            masks = np.array([table.seen, table.present]).reshape(2, *self.shape)
            seen, whole = margins_of(
                lambda at: np.exp(self.log_mean(rows, columns, beta, at)) * masks[at],
                row_blocks(self.shape),
            )
            sums *= seen / whole.clip(1e-300)
        return np.split(sums.sum(axis=0), [self.shape[1]])


class Window(Fit):
    """The same fit, seen in the cells among the largest places. `spec` keeps the whole table."""

    def __init__(self, whole: Fit) -> None:
        self.__dict__ |= {name: x for name, x in vars(whole).items() if name != "noise"}
        self.rows, self.columns = whole.table.largest(WINDOW_PLACES)
        self.table = whole.table.part(self.rows, self.columns)

    @property
    def note(self) -> str:
        whole = self.spec.table
        return (
            f"the {self.table.allowed.sum():,} pairs among the {len(self.table.places):,} largest "
            f"of the {len(whole.places):,} places"
        )

    def batches(
        self, *names: str, given: Mapping[str, np.ndarray | None] | None = None
    ) -> Iterator[list[np.ndarray]]:
        factored, table = Factored(self), self.table
        cells = np.ix_(range(factored.shape[0]), self.rows, self.columns)
        if names == ("cost", "smoothing"):
            raw = np.array([x[cells[0] % len(x), *cells[1:]] for x in factored.raw])
            varies = any(len(x) > 1 for x in factored.raw)
            raw = raw.reshape(len(raw), *table.seen.shape) if varies else raw[:, 0]
            for beta in np.array_split(factored.beta, 1 + self.count // BATCH):
                yield [np.tensordot(beta, raw, 1), np.ones(len(beta))]
            return
        if names[0] != "fitted" or given:
            raise NotImplementedError(names)
        rest = [self.values(name.removeprefix("noise ")) for name in names[1:]]
        for part, means in factored.means(*cells):
            yield [means.reshape(-1, *table.seen.shape) * table.present, *(x[part] for x in rest)]


def in_view(fit: Fit) -> Fit:
    """The fit or, if its table is too large to check cell by cell, a window on it."""
    return Window(fit) if is_factored(fit) else fit

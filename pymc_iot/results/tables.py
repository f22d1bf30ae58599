"""A fit's tables, however they are held: one for each draw, or as effects and coefficients."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_iot.gravity.blocks import Rows, margins_of, row_blocks
from pymc_iot.model.costs.linear import WeightedSum
from pymc_iot.results.filling import filled
from pymc_iot.results.fit import Fit, Result

WINDOW_PLACES = 150
BATCH = 50


MOST_TOTAL_ERROR = 2.0
"""A fit whose total is further than this factor from the table's is not to be believed."""


class Tables:
    """Tables that are small enough to compute whole, for each draw, from the model's graph."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.table = fit, fit.spec.table

    def view(self) -> Fit:
        """The fit in the cells that can be checked one by one."""
        return self.fit

    def total_misfit(self) -> float | None:
        """The fitted total over the observed one, if that is too far from 1."""
        if not self.table.counted.any():
            return None
        ratio = self._fitted_total() / self.table.counted.sum()
        return None if 1 / MOST_TOTAL_ERROR <= ratio <= MOST_TOTAL_ERROR else float(ratio)

    def _fitted_total(self) -> float:
        fit, table = Fit(self.fit, 50), self.table
        weights = (table.observed * fit.spec.noise.unit(table)).ravel()
        totals = [x.reshape(len(x), -1) @ weights for (x,) in fit.batches("fitted")]
        return np.median(np.concatenate(totals))

    def recorded(
        self, cells: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some at a time, these flat positions and draws of what would be recorded there."""
        yield cells, filled(self.fit, rng).reshape(self.fit.count, -1)[:, cells]

    def undetermined(self) -> dict[str, np.ndarray]:
        """Coefficients that the whole table cannot determine, where `view` could not tell."""
        return {}


class Factored(Tables):
    """A large gravity model's tables: ``log mean = rows + columns - beta . centred``.

    One table for each draw would not fit in memory, but any part of them can be had at once. Draws
    come first, and then one axis of strata.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        table = self.table
        self.shape = (table.seen.size // table.allowed.size, *table.allowed.shape)
        self.names: list[str] = []
        self.raw: list[np.ndarray] = []
        self.centred: list[np.ndarray] = []
        self._terms: dict[str, WeightedSum] = {}
        for term, suffix in zip(fit.spec.terms, fit.settings["decided"]["suffixes"], strict=True):
            assert isinstance(term, WeightedSum)
            self.names += term._names(table)
            for tables, stack in zip((self.raw, self.centred), term._stacks(table), strict=True):
                tables += list(stack.reshape(len(stack), -1, *table.allowed.shape))
            self._terms["beta" + suffix] = term
        self.beta = np.hstack([fit.values(name) for name in self._terms])

    def view(self) -> Fit:
        return Window(self.fit)

    def undetermined(self) -> dict[str, np.ndarray]:
        return {name: term._checks(self.table).tangled() for name, term in self._terms.items()}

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

    def recorded(
        self, cells: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        values = {name: self.fit.values(name) for name in self.fit.assembly.noise_values}
        for part in np.array_split(cells, 1 + cells.size // 10_000) if cells.size else ():
            means = np.concatenate([x for _, x in self.means(*np.unravel_index(part, self.shape))])
            yield part, self.fit.noise.draw(means, values, rng, used=True)

    def _fitted_total(self) -> float:
        return self.totals()[0].sum()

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
        self.note = (
            f"the {self.table.allowed.sum():,} pairs among the {len(self.table.places):,} largest "
            f"of the {len(whole.table.places):,} places"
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


def tables_of(fit: Fit) -> Tables:
    spec, table = fit.spec, fit.spec.table
    plain = not (table.sources or table.drift or table.attributes or table.partial)
    plain = plain and spec.strata != "pooled"
    linear = all(isinstance(term, WeightedSum) for term in spec.terms)
    is_factored = table.is_large and plain and linear and "intercept" in fit.draws
    return Factored(fit) if is_factored else Tables(fit)


def in_view(result: Result) -> Fit:
    """The fit or, if its table is too large to check cell by cell, a window on it."""
    return tables_of(Fit(result)).view()

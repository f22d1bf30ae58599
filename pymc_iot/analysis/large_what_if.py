"""A what-if on a large gravity model, which keeps only each draw's new effects."""

from functools import partial

import numpy as np

from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.contraction import robust_contraction
from pymc_iot.analysis.draws import INTERVAL
from pymc_iot.analysis.new_places import in_lines
from pymc_iot.analysis.prior import has_prior, prior_fit
from pymc_iot.analysis.reliance import NO_PRIOR, UNCHANGED, doubted_covariates
from pymc_iot.analysis.what_if import WhatIf, moves_and_stayers
from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import WHOLE, Rows, by_blocks, each_block, margins_of, row_blocks
from pymc_iot.gravity.scaling import Scaler
from pymc_iot.resources import check_tables
from pymc_iot.results.fit import Fit
from pymc_iot.results.tables import Factored
from pymc_iot.tables.messages import listing
from pymc_iot.waiting import counted

MOST_WORK = 4e8
"""Draws times cells."""
FEWEST_DRAWS, MOST_DRAWS = 40, 400
COLUMNS = ("baseline", "flow", "flow_lower", "flow_upper", "change", "change_lower", "change_upper")


def usual_draws(fit: Fit, summary: bool) -> int:
    return int(np.clip(MOST_WORK / fit.table.seen.size, FEWEST_DRAWS, MOST_DRAWS)) if summary else 4


def factored_reliance(whole: Fit, changes: CostChanges) -> list[str]:
    """As `reliance`, judged by the coefficients alone."""
    cautions, factored, changed = list(changes.cautions), Factored(whole), changes.covariates
    weak = np.concatenate(list(factored.undetermined().values()))
    if has_prior(whole):
        prior = Factored(prior_fit(whole)).beta
        varies = np.ptp(prior, axis=0) > 0
        weak[varies] |= robust_contraction(factored.beta[:, varies], prior[:, varies]) < 0.5
    else:
        cautions.append(NO_PRIOR)
    if names := [x for x in np.array(factored.names)[weak] if x in changed or not changed]:
        cautions.append(
            f"The data did not determine the effect of {listing(names)}, so the answer rests in "
            "part on the prior."
        )
    return cautions + doubted_covariates(whole, changes)


class FactoredWhatIf(WhatIf):
    """Solves each draw as it is made. `before` and `after` hold its sums, `stayed` its stayers."""

    def solve(self) -> None:
        fit, changes = self.fit, self.changes
        self.factored = factored = Factored(fit)
        self.shape, self.changing = factored.shape, self.chosen.reshape(-1, 1, 1)
        self.present = self.table.present.reshape(self.shape)
        self.open = self.present & ~(changes.closed & self.changing)
        if self.places.opens:
            self.present = self.present & ~in_lines(*self.places.new).reshape(self.shape)
        aligned = {name: self.table.align(x, name) for name, x in changes.covariates.items()}
        self.covariates = [
            aligned[name].reshape(-1, *self.shape[1:]) if name in aligned else raw
            for name, raw in zip(factored.names, factored.raw, strict=True)
        ]
        self.rows, self.columns = factored.effects()
        self.shifts = np.zeros((fit.count, self.shape[0], sum(self.shape[1:])))
        self.before, self.after = np.zeros((2, *self.shifts.shape))
        self.stayers = np.nonzero(self.table.stayers)
        self.stayed = np.zeros((2, fit.count, self.shape[0], len(self.stayers[0])))
        self.moves = False
        table, scaler = np.empty(self.shape), Scaler()
        for draw in counted(range(fit.count), "draw"):
            self._solve_draw(draw, table, scaler)

    def _extra(self, at: Rows) -> list[np.ndarray]:
        """What the what-if adds to each covariate."""
        change = self.changes.change
        factor = change.scale * (1.0 if change.pairs is None else change.pairs[at])
        both = zip(self.covariates, self.factored.raw, strict=True)
        return [(factor * new[at] - old[at]) * self.changing for new, old in both]

    def _logs(self, draw: int, changed: bool, at: Rows) -> np.ndarray:
        beta, rows, columns = self.factored.beta[draw], self.rows[draw], self.columns[draw]
        if not changed:
            return self.factored.log_mean(rows, columns, beta, at)
        down, across = np.split(self.shifts[draw], [self.shape[1]], axis=-1)
        logs = self.factored.log_mean(rows + down, columns + across, beta, at)
        for weight, extra in zip(beta, self._extra(at), strict=True):
            logs -= weight * extra
        return logs

    def _flows(self, draw: int, changed: bool, at: Rows) -> np.ndarray:
        cells = (self.open if changed else self.present)[at]
        return np.exp(self._logs(draw, changed, at), out=np.zeros(cells.shape), where=cells)

    def _level(self) -> None:
        """Start each row and column within the range of a float, however its costs changed."""
        origins, blocks = self.shape[1], row_blocks(self.shape)

        def tops(axis: int, at: Rows) -> np.ndarray:
            return self._logs(0, True, at).max(axis, where=self.open[at], initial=-1e30)

        rows = np.hstack(each_block(partial(tops, -1), blocks))
        self.shifts[0, :, :origins] -= np.where(rows > -1e30, rows, 0)
        columns = np.max(each_block(partial(tops, -2), blocks), axis=0)
        self.shifts[0, :, origins:] -= np.where(columns > -1e30, columns, 0)

    def _solve_draw(self, draw: int, table: np.ndarray, scaler: Scaler) -> None:
        by_blocks(partial(self._flows, draw, False), self.shape, table)
        self.before[draw] = self.after[draw] = margins_of(table.__getitem__, [WHOLE])
        self.stayed[:, draw] = table[:, self.stayers[0], self.stayers[1]]
        if not self.is_change:
            return
        strata, origins = self.table.seen.shape[:-2], self.shape[1]
        sides = self.new.apply(
            *np.split(self.before[draw].reshape(1, *strata, -1), [origins], axis=-1)
        )
        self.after[draw] = np.concatenate(sides, axis=-1).reshape(len(table), -1)
        if draw:
            self.shifts[draw] = np.nan_to_num(self.shifts[draw - 1], neginf=0)
        else:
            self._level()
        by_blocks(partial(self._flows, draw, True), self.shape, table)
        if (logs := scaler(table, self.after[draw])) is None:
            raise InputError(
                "No plan was found that has these totals on the pairs left open, so there is no "
                "answer. Try a smaller change."
            )
        self.shifts[draw] += logs
        rows, columns = self.stayers
        factors = np.exp(logs[:, rows] + logs[:, origins + columns])
        self.stayed[1, draw] = table[:, rows, columns] * factors
        if not draw:
            gaps = margins_of(
                lambda at: np.abs(self._flows(0, True, at) - self._flows(0, False, at)),
                row_blocks(self.shape),
            )
            self.moves = bool((gaps > 1e-5 * self.before[0] + 1e-10 * gaps.max()).any())

    def draws(self) -> np.ndarray:
        check_tables(self.fit.count, self.present.size, "Lower max_draws, or ask for a summary.")
        flows = np.empty((self.fit.count, *self.shape))
        for draw, table in enumerate(flows):
            by_blocks(partial(self._flows, draw, self.is_change), self.shape, table)
        return flows.reshape(-1, *self.table.seen.shape)

    def by_place(self) -> list[np.ndarray]:
        strata = self.table.seen.shape[:-2]
        both = zip((self.before, self.after), self.stayed, strict=True)
        found = (moves_and_stayers(self.table, sums, stayed) for sums, stayed in both)
        return [x.reshape(len(x), *strata, *x.shape[-2:]) for x in found]

    def by_pair(self) -> dict[str, np.ndarray]:
        """Each cell's means and intervals, in single precision."""
        factored, count, origins = self.factored, self.fit.count, self.shape[1]
        found = {name: np.empty(self.shape, np.float32) for name in COLUMNS}
        unit = self.before.mean() / self.shape[2]
        a, b = np.moveaxis(self.rows - np.log(unit), 0, -1), np.moveaxis(self.columns, 0, -1)
        down, across = np.split(np.moveaxis(self.shifts, 0, -1), [origins], axis=1)
        ends = [(a, b.astype(np.float32)), (a + down, (b + across).astype(np.float32))]
        beta = factored.beta.T.astype(np.float32)
        # These ranks make the interval hold 90% on average, however few the draws.
        ranks = (np.array(INTERVAL) * (count + 1) - 1).clip(0, count - 1)
        low, high, weight = np.floor(ranks).astype(int), np.ceil(ranks).astype(int), ranks % 1

        def flows(side: int, tables: list[np.ndarray], cells: np.ndarray, at: Rows) -> np.ndarray:
            logs = ends[side][0][:, at[1], None].astype(np.float32) + ends[side][1][:, None]
            for weights, values in zip(beta, tables, strict=True):
                logs -= values.astype(np.float32)[..., None] * weights
            values = np.exp(np.maximum(logs, -70, out=logs), out=logs)  # Subnormals are slow.
            values[~cells] = 0
            return values

        def summarise(at: Rows) -> None:
            tables = [x[at] for x in factored.centred]
            before = flows(0, tables, self.present[at], at)
            tables = [x + y for x, y in zip(tables, self._extra(at), strict=True)]
            after = flows(1, tables, self.open[at], at)
            mean = np.full(count, unit / count, np.float32)
            found["baseline"][at] = before @ mean
            for name, values in (("change", after - before), ("flow", after)):
                found[name][at] = values @ mean
                values.sort()
                for k, end in enumerate(("lower", "upper")):
                    between = (
                        values[..., low[k]] * (1 - weight[k]) + values[..., high[k]] * weight[k]
                    )
                    found[f"{name}_{end}"][at] = unit * between

        each_block(summarise, row_blocks(self.shape, 250_000 // count))
        return {name: x.reshape(self.table.seen.shape) for name, x in found.items()}

    def cautions(self, whole: Fit) -> list[str]:
        if not self.is_change:
            return []
        return factored_reliance(whole, self.changes) + [UNCHANGED] * (not self.moves)

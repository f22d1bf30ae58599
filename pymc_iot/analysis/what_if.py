"""Solve a what-if for every draw, whether tables are dense or factored, and with singles or not."""

from typing import Any

import numpy as np

from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.draws import INTERVAL, term
from pymc_iot.analysis.identifiability import drowned
from pymc_iot.analysis.new_places import HELD, NewPlaces, in_lines
from pymc_iot.analysis.reliance import reliance
from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import margins
from pymc_iot.model.singles import VARIABLES
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit, joined

LEAK = 1e-7
MOST_MISFIT = 1.15


def summarised(
    baseline: np.ndarray, flows: np.ndarray, method: Any = "linear"
) -> dict[str, np.ndarray]:
    """Means and intervals over the draws, of the flows and of their change."""
    statistics = {"baseline": baseline.mean(axis=0)}
    for name, draws in (("flow", flows.copy), ("change", lambda: flows - baseline)):
        values = draws()
        statistics[name] = values.mean(axis=0)
        bounds = np.quantile(values, INTERVAL, axis=0, overwrite_input=True, method=method)
        statistics[f"{name}_lower"], statistics[f"{name}_upper"] = bounds
        del values
    return statistics


def on_places(table: Table, sums: np.ndarray) -> list[np.ndarray]:
    """Origins' values and destinations', each with one entry for every place of the table."""
    position, found = {place: k for k, place in enumerate(table.places)}, []
    sides = np.split(sums, [len(table.origins)], axis=-1)
    for values, places in zip(sides, (table.origins, table.destinations), strict=True):
        found.append(np.zeros((*sums.shape[:-1], len(position))))
        found[-1][..., [position[x] for x in places]] = values
    return found


def moves_and_stayers(table: Table, sums: np.ndarray, stayed: np.ndarray) -> np.ndarray:
    """Each place's moves out, moves in and stayers, from all cells' sums and the stayers' cells."""
    stayers = np.zeros((*sums.shape[:-1], len(table.places)))
    stayers[..., np.nonzero(table.stayers)[0]] = stayed  # The origins come first among the places.
    return np.stack([*((x - stayers).clip(0) for x in on_places(table, sums)), stayers], axis=-2)


class WhatIf:
    """Each draw's table before and after a change, with every place's totals held or given.

    `chosen` marks the strata that change. Arrays have draws on their first axis.
    """

    held = "each place's outflow and inflow, with any stayers, unless new ones were given"
    totals: tuple[str, ...] = ("moves out", "moves in", "stayers")

    def __init__(
        self, fit: Fit, changes: CostChanges, places: NewPlaces, chosen: np.ndarray
    ) -> None:
        self.fit, self.changes, self.places = fit, changes, places
        self.table, self.new = places.table, places.margins
        self.chosen, self.is_change = chosen, bool(changes.described or places.described)
        self.solve()

    def solve(self) -> None:
        self.flows = self.baseline = self._baseline()
        if self.is_change:
            self.flows = self._changed()
            self.flows[:, ~self.chosen] = self.baseline[:, ~self.chosen]

    def _plans(self, changes: CostChanges, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The model's own solver, on each draw's changed cost."""
        batches = changes.applied(self.fit).batches("plan", given={"new_p": p, "new_q": q})
        plans = joined((batch for (batch,) in batches), count := self.fit.count)
        if failed := np.isnan(plans).reshape(count, -1).any(axis=1).sum():
            raise InputError(
                f"No plan was found for {failed:,} of {count:,} draws, so there is no answer. "
                "Try a smaller change."
            )
        return plans

    def _baseline(self) -> np.ndarray:
        flows = term(self.fit, "expected")
        flows[:, in_lines(*self.places.new)] = 0.0
        return flows

    def _changed(self) -> np.ndarray:
        outflows, inflows = self.new.apply(self.baseline.sum(axis=-1), self.baseline.sum(axis=-2))
        total = outflows.sum(axis=-1, keepdims=True)
        plans = self._plans(
            self.changes, outflows / total, inflows / inflows.sum(-1, keepdims=True)
        )
        if self.changes.closed.any():
            self._check_closure(plans)
            plans[..., self.changes.closed] = 0.0
        plans *= total[..., None]
        return plans

    def _check_closure(self, plans: np.ndarray) -> None:
        table, count = self.table, self.fit.count
        barred = self.changes.closed | ~table.allowed
        stayed = self.baseline[..., ~table.allowed].sum(axis=-1) / self.baseline.sum(axis=(-2, -1))
        leaked = plans[..., barred]
        if (over := (leaked.sum(axis=-1) > stayed + LEAK).reshape(count, -1).any(axis=1)).any():
            worst = leaked.reshape(-1, leaked.shape[-1]).sum(axis=0).argmax()
            raise InputError(
                f"The pairs left open cannot carry the flows of "
                f"{table.origins[np.nonzero(barred)[0][worst]]} in {over.sum():,} of "
                f"{count:,} draws. Close fewer, or give new outflows and inflows."
            )

    def draws(self) -> np.ndarray:
        return self.flows

    def by_pair(self) -> dict[str, np.ndarray]:
        return summarised(self.baseline, self.flows)

    def _place_totals(self, cells: np.ndarray) -> np.ndarray:
        return moves_and_stayers(self.table, margins(cells), cells[..., self.table.stayers])

    def by_place(self) -> list[np.ndarray]:
        """Each of the `totals` of each place, before and after."""
        return [self._place_totals(x) for x in (self.baseline, self.flows)]

    def has_total(self) -> np.ndarray:
        """Which of the `totals` each place has."""
        return self._place_totals(self.table.present) > 0

    def attributes(self) -> dict[str, Any]:
        return {"held": self.held + HELD * self.places.opens}

    def cautions(self, whole: Fit) -> list[str]:
        """What limits the answer. `whole` has all the draws."""
        if not self.is_change:
            return []
        rerouted = None
        if self.new.described or self.changes.closed.any():
            rerouted = np.abs(self.flows.mean(axis=0) - self.baseline.mean(axis=0))
        return [*filter(None, [drowned(self.fit)]), *reliance(whole, self.changes, rerouted)]


class UnmatchedWhatIf(WhatIf):
    """Agents can stay single, so the numbers available are held and the matches respond.

    Those numbers are the table's own, with gaps filled in. The fitted ones can be some way off, and
    a what-if that is written as a change to the table's would then be mixed with that misfit.
    """

    held = "the number available of each type, matched or not, unless new ones were given"
    totals = (
        "matched origins",
        "unmatched origins",
        "matched destinations",
        "unmatched destinations",
    )

    def _matches(self, changes: CostChanges, available: np.ndarray) -> np.ndarray:
        return self._plans(changes, *np.split(available, [len(self.table.origins)], axis=-1))

    def _baseline(self) -> np.ndarray:
        fit, table, singles = self.fit, self.table, self.table.singles
        assert singles is not None
        fitted = np.concatenate([fit.values(name) for name in VARIABLES], axis=-1)
        before = np.where(singles.seen, singles.counted, fitted) + margins(table.counted)
        if table.has_gaps:
            before += margins(term(fit, "expected") * ~table.seen)
        given = np.concatenate(self.new.given, axis=-1)
        self.available = before, np.where(np.isnan(given), before, given)
        return self._matches(CostChanges(fit), before)

    def _changed(self) -> np.ndarray:
        return self._matches(self.changes, self.available[1])

    def by_place(self) -> list[np.ndarray]:
        found = []
        for cells, available in zip((self.baseline, self.flows), self.available, strict=True):
            matched = on_places(self.table, margins(cells))
            single = on_places(self.table, (available - margins(cells)).clip(0))
            found.append(np.stack([matched[0], single[0], matched[1], single[1]], axis=-2))
        return found

    def has_total(self) -> np.ndarray:
        table = self.table
        return np.repeat(
            [np.isin(table.places, x) for x in (table.origins, table.destinations)], 2, 0
        )

    def attributes(self) -> dict[str, Any]:
        """With the change in all matches, whose interval the pairs' do not add up to."""
        before, after = (
            x[:, self.chosen].reshape(len(x), -1).sum(axis=1) for x in (self.baseline, self.flows)
        )
        numbers = summarised(before, after)
        names = ("baseline", "change", "change_lower", "change_upper")
        return {"held": self.held, "matches": {x: float(numbers[x]) for x in names}}

    def cautions(self, whole: Fit) -> list[str]:
        ratio = (self.baseline.mean(axis=0) * self.table.seen).sum() / self.table.counted.sum()
        misfit = (
            f"With the table's own numbers available, the fitted cost gives {ratio:.2g} times the "
            "observed matches, so changes are off too. Try QuasiPoisson() noise, or another cost."
        )
        return super().cautions(whole) + [misfit] * bool(abs(np.log(ratio)) >= np.log(MOST_MISFIT))

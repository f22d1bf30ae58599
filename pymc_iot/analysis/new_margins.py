"""A what-if's totals for each origin and destination."""

from typing import Any

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.known_sums import of_totals
from pymc_iot.model.table import Table
from pymc_iot.tables.messages import listing

TOLERANCE = 1e-6


def _on_table(totals: Any, argument: str, dim: str, table: Table) -> np.ndarray:
    """The totals with shape ([strata], places), and NaN where none was given."""
    shape = [table.flows.sizes[x] for x in (*table.strata, dim)]
    if totals is None:
        return np.full(shape, np.nan)
    return of_totals(argument, totals, table, refuse_blanks=True).values.reshape(shape)


def _filled(given: np.ndarray, held: np.ndarray, total: np.ndarray, where: str) -> np.ndarray:
    """The given totals, with the other places sharing what is left of `total` as they did."""
    rest, named = np.where(np.isnan(given), held, 0.0), np.nansum(given)
    left, room = total - named, rest.sum(axis=1)
    wrong = (left < -TOLERANCE * total) | ((room == 0) & (left > TOLERANCE * total))
    if wrong.any():
        raise InputError(
            f"The outflows and inflows must have one total{where}, but one side comes to "
            f"{total[wrong][0]:,.8g} and the other's given totals to {named:,.8g}. "
            "Correct them, or give one side only."
        )
    return np.nan_to_num(given) + rest * (left.clip(0) / np.where(room > 0, room, 1))[:, None]


class NewMargins:
    """The arguments ``outflows`` and ``inflows`` of `predict`."""

    def __init__(self, table: Table, outflows: Any, inflows: Any) -> None:
        self.table = table
        self.given = (
            _on_table(outflows, "outflows", "origin", table),
            _on_table(inflows, "inflows", "destination", table),
        )
        self.idle = [np.zeros(x.shape, bool) for x in self.given]
        self.opens = np.zeros(table.seen.shape[:-2], bool)
        self.described = []
        sides = {"outflows from": table.origins, "inflows to": table.destinations}
        if table.singles is not None:
            words = ("numbers available of the origins", "numbers available of the destinations")
            sides = dict(zip(words, sides.values(), strict=True))
        for (side, places), totals in zip(sides.items(), self.given, strict=True):
            named = np.isfinite(totals).reshape(-1, len(places)).any(axis=0)
            if named.any():
                self.described.append(f"new {side} {listing(np.array(places)[named])}")

    def open(self, new: list[np.ndarray], idle: list[np.ndarray]) -> None:
        """Mark the origins and destinations that are new, and those of them that stay empty."""
        self.opens, self.idle = new[0].any(axis=-1) | new[1].any(axis=-1), idle

    def apply(
        self, outflows: np.ndarray, inflows: np.ndarray, only: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Each draw's margins, in the data's units, from those that it had. `only` marks strata."""
        margins = [outflows.copy(), inflows.copy()]
        for stratum in np.ndindex(outflows.shape[1:-1]):
            given = [totals[stratum] for totals in self.given]
            named = [np.isfinite(totals) for totals in given]
            if not (named[0].any() or named[1].any()) or not (only is None or only[stratum]):
                continue
            labels = zip(self.table.strata, stratum, strict=True)
            where = "".join(f" in {d} {self.table.flows[d].values[k]}" for d, k in labels)
            sides = [x[:, *stratum] for x in margins]
            sums = [np.where(named[k], given[k], sides[k]).sum(axis=1) for k in (0, 1)]
            complete = [(named[k] | self.idle[k][stratum]).all() for k in (0, 1)]
            # The side that is given, or given in full, sets the total.
            total = sums[int(not named[0].any() or (complete[1] and not complete[0]))]
            if self.opens[stratum] and named[0].any() and named[1].any() and not any(complete):
                total = np.maximum(*sums)  # A new place's totals add to the table's.
            if not total.all():
                raise InputError(f"The new totals leave no flow at all{where}.")
            for own, side in zip(given, sides, strict=True):
                side[:] = _filled(own, side, total, where)
            self._check_feasible(sides[0], sides[1], where)
        return margins

    def _check_feasible(self, outflows: np.ndarray, inflows: np.ndarray, where: str) -> None:
        rows, columns = np.nonzero(~self.table.allowed)
        shares = (outflows[:, rows] + inflows[:, columns]) / outflows.sum(axis=1, keepdims=True)
        over = (shares > 1 + 1e-9).mean(axis=0)
        if over.any():
            raise InputError(
                f"No table has these totals{where}: {self.table.origins[rows[over.argmax()]]} "
                "would send more than all the other places receive, and stayers are left out"
                f"{'' if over.max() == 1 else f' (in {over.max():.1%} of the draws)'}. "
                "Lower its outflow or inflow, or give both sides in full."
            )

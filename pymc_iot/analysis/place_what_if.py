"""A what-if that adds places, or on a fit whose places have attributes."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from pymc_iot.analysis.added_flows import AddedFlows
from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.identifiability import drowned
from pymc_iot.analysis.large_what_if import factored_reliance
from pymc_iot.analysis.new_places import HELD, TOTALS, NewPlaces, in_lines
from pymc_iot.analysis.reliance import UNCHANGED, reliance
from pymc_iot.analysis.what_if import WhatIf, summarised
from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.gravity.scaling import Scaler
from pymc_iot.model.attributes import AXES
from pymc_iot.resources import check_tables
from pymc_iot.results.fit import Fit
from pymc_iot.results.tables import Factored, tables_of

MOST_SWEEPS = 5000
NO_PLAN = (
    "No plan was found that has these totals on the pairs left open, so there is no answer. Try a "
    "smaller change."
)


def _to_both(cells: np.ndarray, outflows: np.ndarray, inflows: np.ndarray) -> np.ndarray:
    """Each draw's table, scaled to all of its totals."""
    wanted = np.hstack([outflows, inflows])
    logs = Scaler()(cells, wanted)
    if logs is None:  # Together, the draws share one length of step.
        found = []
        for k in range(len(cells)):
            if (own := Scaler()(cells[k, None], wanted[k, None])) is None:
                raise InputError(NO_PLAN)
            found.append(own)
        logs = np.concatenate(found)
    rows, columns = np.split(np.exp(logs), [cells.shape[1]], axis=1)
    return cells * rows[:, :, None] * columns[:, None]


def _to_rows(cells: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Each row times the factor that gives it its total, unless that is NaN."""
    return cells * np.where(np.isnan(totals), 1, ratio(totals, cells.sum(axis=-1)))[..., None]


def _scaled(cells: np.ndarray, outflows: np.ndarray, inflows: np.ndarray) -> np.ndarray:
    """Each draw's table with these totals. A place whose total is NaN keeps its effect."""
    free_rows, free = np.isnan(outflows[0]), np.isnan(inflows[0])
    if free_rows.any() and not free.any():
        return _scaled(cells.mT, inflows, outflows).mT
    if not free.any():
        return _to_both(cells, outflows, inflows)
    if not free_rows.any() and not free.all():
        # The free columns keep their ratios, so they scale as one, which takes what is left.
        rest = outflows.sum(axis=1, keepdims=True) - inflows[:, ~free].sum(axis=1, keepdims=True)
        pooled = cells[..., free].sum(axis=-1, keepdims=True)
        merged = np.concatenate([cells[..., ~free], pooled], axis=-1)
        merged = _to_both(merged, outflows, np.hstack([inflows[:, ~free], rest]))
        found = cells * ratio(merged[..., -1:], pooled)
        found[..., ~free] = merged[..., :-1]
        return found
    # With no grand total, `Scaler` does not apply. One sweep does, unless both sides have some.
    wanted = np.hstack([outflows, inflows])
    for _ in range(MOST_SWEEPS):
        cells = _to_rows(_to_rows(cells, outflows).mT, inflows).mT
        if not (np.abs(margins(cells) - wanted) > 1e-9 * wanted).any():
            return cells
    raise InputError(NO_PLAN)


class PlaceWhatIf(WhatIf):
    """Multiplies each draw's table by the changes, and scales it to whatever the model holds."""

    def __init__(
        self,
        fit: Fit,
        changes: CostChanges,
        places: NewPlaces,
        chosen: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.added = AddedFlows(fit, places, changes, rng) if places.added else None
        self.constrained = fit.table.constrained
        super().__init__(fit, changes, places, chosen)

    def _kernels(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some draws, their flows with any added places, and the change in minus their cost."""
        fit, table, changes = self.fit, self.table, self.changes.within(self.fit.table)
        height, width = fit.table.allowed.shape
        both = changes.applied(fit) if changes.described else copy(fit)
        further = self.added.terms if self.added else {}
        both.terms = both.terms | further | {"old cost": fit.terms["cost"]}
        costs = ["old cost", "cost", "smoothing"] * bool(changes.described)
        start, strata = 0, table.seen.shape[:-2]

        def in_strata(values: np.ndarray) -> np.ndarray:
            values = np.expand_dims(values, tuple(range(1, 4 + len(strata) - values.ndim)))
            shape = (len(values), *fit.table.seen.shape)
            return np.broadcast_to(values, shape).reshape(len(values), -1, height, width)

        for expected, *rest in both.batches("expected", *costs, *further):
            these, expected = slice(start, start := start + len(expected)), in_strata(expected)
            flows, shock = np.zeros((2, *expected.shape[:2], *table.allowed.shape))
            flows[..., :height, :width] = expected
            if costs:
                old, new, smoothing = map(in_strata, rest[:3])
                shock[..., :height, :width] = np.where(expected > 0, (old - new) / smoothing, 0)
            if self.added:
                linear, *coefficients = rest[len(costs) :]
                logs, moved = self.added(these, expected, in_strata(linear), *coefficients)
                flows[..., *self.added.cells], shock[..., *self.added.cells] = np.exp(logs), moved
            shape = (len(flows), *table.seen.shape)
            yield these, flows.reshape(shape), shock.reshape(shape)

    @np.errstate(all="ignore")
    def solve(self) -> None:
        if not self.is_change:
            super().solve()
            return
        fit, places = self.fit, self.places
        check_tables(4 * fit.count, self.table.seen.size, "Lower max_draws.")
        self.baseline, self.flows = np.empty((2, fit.count, *self.table.seen.shape))
        push, pull = places.attributes.log_factors(fit)
        absent, empty = in_lines(*places.new), places.empty()
        for these, flows, shock in self._kernels():
            self.baseline[these] = self.flows[these] = baseline = np.where(absent, 0.0, flows)
            flows = np.where(
                empty, 0.0, flows * np.exp(push[these, ..., None] + pull[these, ..., None, :])
            )
            outflows, inflows = self._totals(baseline, flows)
            flows *= np.where(self.changes.closed, 0.0, np.exp(shock))
            if not np.isfinite(flows).all():
                raise InputError(NO_PLAN)
            for stratum in map(tuple, np.argwhere(self.chosen)):
                at = (slice(None), *stratum)
                self.flows[these][at] = _scaled(flows[at], outflows[at], inflows[at])

    def _totals(self, baseline: np.ndarray, flows: np.ndarray) -> list[np.ndarray]:
        """What is held or given, and NaN elsewhere. `flows` lack only the changes of cost."""
        places, given = self.places, self.new.given
        if self.constrained is None:
            by_totals = in_lines(
                *(x & ~y for x, y in zip(places.new, places.modelled, strict=True))
            )
            flows = np.where(by_totals, 0.0, flows)
            return self.new.apply(flows.sum(axis=-1), flows.sum(axis=-2))
        old = [baseline.sum(axis) for axis in AXES.values()]
        totals = [np.broadcast_to(x, y.shape).copy() for x, y in zip(given, old, strict=True)]
        complete = [np.isfinite(x).all(axis=-1) for x in given]
        for k, dim in enumerate(AXES):
            if dim == self.constrained:
                totals[k] = np.where(np.isnan(totals[k]), old[k], totals[k])
                # A side that is given in full sets the grand total, and the held one gives way.
                settled = complete[1 - k]
                break
        else:
            settled = complete[0] & complete[1]
        if settled.any():
            for own, filled in zip(totals, self.new.apply(old[0], old[1], settled), strict=True):
                own[:, settled] = filled[:, settled]
        for k in (0, 1):
            named, whole = np.nansum(totals[1 - k], axis=-1), totals[k].sum(axis=-1)
            if (over := (named > whole) & ~settled).any():
                raise InputError(
                    f"The {TOTALS[1 - k]}s that were given come to {named[over][0]:,.8g}, and all "
                    f"the {TOTALS[k]}s, which are held or given, to {whole[over][0]:,.8g}. Give "
                    f"larger {TOTALS[k]}s too."
                )
        return totals

    def by_pair(self) -> dict[str, np.ndarray]:
        # These ranks make the interval hold 90% on average, however few the draws.
        return summarised(self.baseline, self.flows, "weibull" if self.table.is_large else "linear")

    def attributes(self) -> dict[str, Any]:
        places, held = self.places, self.held
        if self.constrained == "neither":
            return {"held": "nothing but any totals that were given"}
        if self.constrained:
            k = list(AXES).index(self.constrained)
            held = (
                f"each place's {TOTALS[k]}, unless a new one was given; the {TOTALS[1 - k]}s "
                "respond, except any that were given"
            )
            if places.given[1 - k].all(axis=-1).any():
                held = (
                    f"the {TOTALS[1 - k]}s that were given, and each place's share of the "
                    f"{TOTALS[k]}s, unless a new one was given"
                )
            return {"held": held + "; a new place is left out of the baseline" * places.opens}
        if any(x.any() for x in (*places.attributes.shifts, *places.modelled)):
            held = (
                "no total as places or their attributes change; changes of cost then hold each "
                "place's outflow and inflow, unless new ones were given"
            )
        has_totals = any((x & y).any() for x, y in zip(places.new, places.given, strict=True))
        return {"held": held + HELD * has_totals}

    def cautions(self, whole: Fit) -> list[str]:
        if not self.is_change:
            return []
        changes, (height, width) = self.changes.within(whole.table), whole.table.allowed.shape
        moved = np.abs(self.flows.mean(axis=0) - self.baseline.mean(axis=0))
        if isinstance(tables_of(whole), Factored):
            found = factored_reliance(whole, changes)
        else:
            is_rerouted = self.places.opens or self.new.described or changes.closed.any()
            rerouted = moved[..., :height, :width] if is_rerouted else None
            found = [*filter(None, [drowned(whole)]), *reliance(whole, changes, rerouted)]
        found = [x for x in found if x != UNCHANGED]  # Here a flow can move with no net cost moved.
        if not (moved > 1e-6 * self.baseline.mean(axis=0)).any():
            found.append(f"This changes no flow. What is held: {self.attributes()['held']}.")
        scaled = self.changes.change.scale != 1 and not all(x.sums_to_one for x in whole.spec.terms)
        if scaled and self.constrained == "neither":
            found.append(
                "With no total held, a multiple of every cost depends on where the cost has its "
                "zero, which the flows cannot show. Change a covariate instead."
            )
        return [*found, *self.places.attributes.undetermined(whole)]

"""Solve the transport problem again for each draw, under a what-if."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis import availability
from pymc_iot.analysis.changes import CostChanges, chosen_strata
from pymc_iot.analysis.draws import INTERVAL, affordable, at_most, term
from pymc_iot.analysis.identifiability import drowned
from pymc_iot.analysis.large_what_if import LargeWhatIf, usual_draws
from pymc_iot.analysis.new_margins import NewMargins
from pymc_iot.analysis.reliance import reliance
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model.costs.base import Pair
from pymc_iot.model.factored import is_factored
from pymc_iot.model.fit import Fit, joined
from pymc_iot.model.table import Table

logger = logging.getLogger(__name__)

LEAK = 1e-7
TOTALS = ["moves out", "moves in", "stayers"]
HELD = "each place's outflow and inflow, with any stayers, unless new ones were given"


def _solve(fit: Fit, baseline: np.ndarray, changes: CostChanges, new: NewMargins) -> np.ndarray:
    outflows, inflows = new.apply(baseline.sum(axis=-1), baseline.sum(axis=-2))
    total = outflows.sum(axis=-1, keepdims=True)
    p, q = outflows / total, inflows / inflows.sum(axis=-1, keepdims=True)
    batches = changes.applied(fit).batches("plan", given={"new_p": p, "new_q": q})
    plans = joined((batch for (batch,) in batches), fit.count)
    if failed := np.isnan(plans).reshape(fit.count, -1).any(axis=1).sum():
        raise InputError(
            f"No plan was found for {failed:,} of {fit.count:,} draws, so there is no answer. "
            "Try a smaller change."
        )
    if changes.closed.any():
        barred = changes.closed | ~fit.table.allowed
        stayed = baseline[..., ~fit.table.allowed].sum(axis=-1) / baseline.sum(axis=(-2, -1))
        leaked = plans[..., barred]
        over = (leaked.sum(axis=-1) > stayed + LEAK).reshape(fit.count, -1).any(axis=1)
        if over.any():
            worst = leaked.reshape(-1, leaked.shape[-1]).sum(axis=0).argmax()
            raise InputError(
                f"The pairs left open cannot carry the flows of "
                f"{fit.table.origins[np.nonzero(barred)[0][worst]]} in {over.sum():,} of "
                f"{fit.count:,} draws. Close fewer, or give new outflows and inflows."
            )
        plans[..., changes.closed] = 0.0
    plans *= total[..., None]
    return plans


def _statistics(baseline: np.ndarray, flows: np.ndarray) -> dict[str, np.ndarray]:
    statistics = {"baseline": baseline.mean(axis=0)}
    for name, draws in (("flow", flows.copy), ("change", lambda: flows - baseline)):
        values = draws()
        statistics[name] = values.mean(axis=0)
        bounds = np.quantile(values, INTERVAL, axis=0, overwrite_input=True)
        statistics[f"{name}_lower"], statistics[f"{name}_upper"] = bounds
        del values
    return statistics


def _frame(
    fit: Fit, statistics: dict[str, np.ndarray], rows: np.ndarray, **labels: Any
) -> pd.DataFrame:
    labels = {dim: fit.table.flows[dim].values.tolist() for dim in fit.table.strata} | labels
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))[rows.ravel()]
    columns = {name: statistics.pop(name)[rows] for name in list(statistics)}
    return pd.DataFrame(columns, index, copy=False)


def _by_pair(fit: Fit, statistics: dict[str, np.ndarray], chosen: np.ndarray) -> pd.DataFrame:
    table = fit.table
    rows = table.present & chosen[..., None, None]
    return _frame(fit, statistics, rows, origin=table.origins, destination=table.destinations)


def _totals(table: Table, cells: np.ndarray) -> np.ndarray:
    position = {place: k for k, place in enumerate(table.places)}
    kinds = (
        (~table.stayers, -1, table.origins),
        (~table.stayers, -2, table.destinations),
        (table.stayers, -1, table.origins),
    )
    found = np.zeros((*cells.shape[:-2], len(kinds), len(table.places)))
    for k, (mask, axis, places) in enumerate(kinds):
        found[..., k, [position[x] for x in places]] = cells.sum(axis, where=mask)
    return found


def _by_place(
    fit: Fit,
    baseline: np.ndarray,
    flows: np.ndarray,
    chosen: np.ndarray,
    available: list[np.ndarray],
) -> pd.DataFrame:
    table = fit.table
    if available:
        before, after = map(partial(availability.by_place, fit), (baseline, flows), available)
        names = list(availability.TOTALS)
        exists = [np.isin(table.places, x) for x in (table.origins, table.destinations)]
        rows = np.repeat(exists, 2, axis=0)
    else:
        before, after = _totals(table, baseline), _totals(table, flows)
        names, rows = TOTALS, _totals(table, table.present) > 0
    return _place_frame(fit, before, after, rows & chosen[..., None, None], names)


def _place_frame(
    fit: Fit, before: np.ndarray, after: np.ndarray, rows: np.ndarray, names: list[str]
) -> pd.DataFrame:
    statistics, percent = _statistics(before, after), 100 * (after / before.clip(1e-300) - 1)
    bounds = np.quantile(percent, [0.5, *INTERVAL], axis=0)
    statistics |= zip(("percent", "percent_lower", "percent_upper"), bounds, strict=True)
    return _frame(fit, statistics, rows, total=names, place=fit.table.places)


def _of_large(fit: Fit, answer: LargeWhatIf, summary: bool | str, chosen: np.ndarray) -> Any:
    if summary == "places":
        rows = (_totals(fit.table, fit.table.present) > 0) & chosen[..., None, None]
        before, after = answer.by_place()
        return _place_frame(fit, before, after, rows, TOTALS)
    if summary:
        return _by_pair(fit, answer.by_pair(), chosen)
    return fit.label(answer.draws(), fit.table.plan_dims).rename("flow")


def predict(
    idata: xr.DataTree,
    *,
    close: Iterable[Pair] | None = None,
    scale: float | None = None,
    scale_borders: Mapping[Pair, float] | None = None,
    scale_pairs: Mapping[Pair, float] | None = None,
    covariates: Mapping[str, Any] | None = None,
    outflows: Any = None,
    inflows: Any = None,
    strata: Mapping[str, Any] | None = None,
    summary: bool | str = False,
    max_draws: int | None = None,
) -> xr.DataArray | pd.DataFrame:
    """The expected flows, as fitted or under a what-if.

    The transport problem is solved again for each draw. Every place's outflow and inflow are held
    unless new ones are given, so a dearer route sends people elsewhere, and does not keep them at
    home. Changes can be combined. In a fit with unmatched agents, `outflows` and `inflows` are the
    numbers available, which are the table's own unless given, and the number of matches responds.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    close : list of pairs, optional
        Borders to shut both ways, such as ``[("DE", "PL")]``. With a graph cost, moves between the
        two go round. With any other cost, there are none.
    scale : float, optional
        Multiplies every cost.
    scale_borders : mapping, optional
        For a graph cost: multiplies both ways across a border, as ``{("DE", "PL"): 2}``.
    scale_pairs : mapping, optional
        Multiplies the cost from one origin to one destination; with log decay, the route's length.
    covariates : mapping, optional
        By name, a new table, one number for every pair, or some cells, as
        ``{"visa": {("DE", "PL"): 1}}``.
    outflows, inflows : mapping, Series or DataArray, optional
        New totals in the data's units, as ``{"DE": 50_000}``, or ``{(2010, "DE"): 50_000}`` with
        strata. The outflows set the grand total, unless only the inflows are given or only they
        are complete. Places left out on that side keep their totals, and those on the other side
        share what remains in their old proportions.
    strata : mapping, optional
        Change the costs only in these strata, as ``{"year": [1994, 1998]}``. A summary has rows for
        those alone.
    summary : bool or "places", default False
        Return a table of flows and changes with intervals, instead of draws: for each pair, or for
        each place's ``moves out``, ``moves in`` and ``stayers``.
    max_draws : int, optional
        Thin the chains to about this many draws. By default, large tables are thinned to about 10
        million numbers. Calls with one value use the same draws, so their results can be
        subtracted. Beyond 500 places the default is 4 draws, or at least 40 for a summary.

    Returns
    -------
    xarray.DataArray or pandas.DataFrame
        Draws of the expected flows in the data's units, with dims (chain, draw, [strata], origin,
        destination). They hold no counting noise. With `summary`, a row for each pair: the means
        ``baseline``, ``flow`` and ``change``, and the 90% intervals ``flow_lower``,
        ``flow_upper``, ``change_lower`` and ``change_upper``. That of places adds the median
        ``percent`` change and its interval. Each has the attributes ``what_if``, ``held``,
        ``draws`` and ``cautions``, a list of sentences. With unmatched agents, the places' totals
        are those matched and unmatched, and the attribute ``matches`` has the change in all.

    Raises
    ------
    InputError
        If a closure cuts a place off, no table has the new totals, or a solve fails.

    Warns
    -----
    FitWarning
        For each caution, such as an answer that rests on costs the data did not determine.

    Examples
    --------
    >>> shut = iot.predict(idata, close=[("DE", "PL")], summary=True, max_draws=100)
    >>> shut.attrs["what_if"]
    'DE<->PL closed'
    >>> bool(shut.loc[("PL", "DE"), "change"] < 0)
    True
    """
    if isinstance(summary, str) and summary != "places":
        raise InputError(f"summary must be True, False or 'places', not {summary!r}.")
    whole = Fit(idata, max_draws=max_draws)
    chosen, where = chosen_strata(whole.table, strata)
    changes = CostChanges(whole, close, scale, scale_borders, scale_pairs, covariates)
    margins = NewMargins(whole.table, outflows, inflows)
    if any(np.isfinite(given[~chosen]).any() for given in margins.given):
        raise InputError(f"The what-if is{where}, but new totals were given for other strata.")
    fit = affordable(whole) if max_draws is None else whole
    if (is_large := is_factored(whole)) and max_draws is None:
        fit = at_most(whole, usual_draws(whole, bool(summary)))
    if fit.count < whole.count:
        logger.info("Using %d of %d draws. For more, set max_draws.", fit.count, whole.count)
    described, cautions = changes.described + margins.described, []
    what_if = "; ".join(described) + where if described else "no change"
    attrs: dict[str, Any] = {"what_if": what_if, "held": HELD, "draws": fit.count}
    if is_large:
        answer = LargeWhatIf(fit, changes, margins, chosen)
        return _marked(_of_large(fit, answer, summary, chosen), attrs, answer.cautions(Fit(idata)))
    available = [] if fit.table.singles is None else [availability.available(fit)]
    available += [availability.replaced(x, margins.given) for x in available]
    flows = baseline = (
        availability.matches(fit, available[0]) if available else term(fit, "expected")
    )
    if described:
        if available:
            flows = availability.matches(fit, available[1], changes)
        else:
            flows = _solve(fit, baseline, changes, margins)
        flows[:, ~chosen], rerouted = baseline[:, ~chosen], None
        if margins.described or changes.closed.any():
            rerouted = np.abs(flows.mean(axis=0) - baseline.mean(axis=0))
        everything = whole if max_draws is None else Fit(idata)
        cautions = [*filter(None, [drowned(fit)]), *reliance(everything, changes, rerouted)]
    if available:
        cautions += filter(None, [availability.misfit(fit, baseline)])
        matches = availability.total(baseline[:, chosen], flows[:, chosen])
        attrs |= {"held": availability.HELD, "matches": matches}
    result: xr.DataArray | pd.DataFrame
    if summary == "places":
        result = _by_place(fit, baseline, flows, chosen, available)
    elif summary:
        result = _by_pair(fit, _statistics(baseline, flows), chosen)
    else:
        result = fit.label(flows, fit.table.plan_dims).rename("flow")
    return _marked(result, attrs, cautions)


def _marked(result: Any, attrs: dict[str, Any], cautions: list[str]) -> Any:
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=3)
    result.attrs = attrs | {"cautions": cautions}
    return result

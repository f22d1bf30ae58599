"""Solve the transport problem again for each draw, under a what-if."""

import logging
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.changes import CostChanges, chosen_strata
from pymc_iot.analysis.draws import INTERVAL, affordable, at_most, term
from pymc_iot.analysis.large_what_if import FEWEST_DRAWS, FactoredWhatIf, usual_draws
from pymc_iot.analysis.new_places import NewPlaces
from pymc_iot.analysis.place_what_if import PlaceWhatIf
from pymc_iot.analysis.what_if import UnmatchedWhatIf, WhatIf, summarised
from pymc_iot.errors import InputError, warn
from pymc_iot.gravity.blocks import ratio
from pymc_iot.model.costs.base import Pair
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit, Result
from pymc_iot.results.tables import Factored, tables_of
from pymc_iot.waiting import announced

logger = logging.getLogger(__name__)


def _frame(
    fit: Fit, statistics: dict[str, np.ndarray], rows: np.ndarray, **labels: Any
) -> pd.DataFrame:
    labels = {dim: fit.table.flows[dim].values.tolist() for dim in fit.table.strata} | labels
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))[rows.ravel()]
    columns = {name: statistics.pop(name)[rows] for name in list(statistics)}
    return pd.DataFrame(columns, index, copy=False)


def _by_pair(answer: WhatIf) -> pd.DataFrame:
    table = answer.table
    rows = table.present & answer.chosen[..., None, None]
    labels = {"origin": table.origins, "destination": table.destinations}
    return _frame(answer.fit, answer.by_pair(), rows, **labels)


def _by_place(answer: WhatIf) -> pd.DataFrame:
    before, after = answer.by_place()
    statistics, percent = summarised(before, after), 100 * (ratio(after, before, np.nan) - 1)
    bounds = np.quantile(percent, [0.5, *INTERVAL], axis=0)
    statistics |= zip(("percent", "percent_lower", "percent_upper"), bounds, strict=True)
    rows = answer.has_total() & answer.chosen[..., None, None]
    return _frame(answer.fit, statistics, rows, total=answer.totals, place=answer.table.places)


def _recorded(fit: Fit, flows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the noise about these expected flows, as each report counts them."""
    unit = fit.spec.noise.unit(fit.table)
    if fit.table.sources:
        flows = flows[:, None] * ratio(term(fit, "fitted"), term(fit, "expected")[:, None])
    values = {name: term(fit, f"noise {name}") for name in fit.noise.names}
    return fit.noise.draw(flows / unit, values, rng) * unit


def _check_recordable(fit: Fit) -> None:
    table = fit.table
    if table.sources or any(
        set(x.dims) - set(table.strata) for x in fit.spec.noise.parameters(table)
    ):
        raise InputError(
            "This fit does not say how an added place's flows would be recorded, since that "
            "varies by report or by place. Leave out recorded."
        )


def _on_table(fit: Fit, table: Table) -> Fit:
    """The fit, with the labels and the noise of a table that may have more places."""
    if table is not fit.table:
        fit = copy(fit)
        fit.table = table
        vars(fit).pop("noise", None)
    return fit


def _solver(fit: Fit, summary: bool, on_places: bool) -> tuple[type[WhatIf], Fit]:
    """The kind of what-if that suits the fit, and the draws that it can afford."""
    if on_places:
        large = at_most(affordable(fit, least=FEWEST_DRAWS), usual_draws(fit, summary))
        return PlaceWhatIf, large if isinstance(tables_of(fit), Factored) else affordable(fit)
    if isinstance(tables_of(fit), Factored):
        return FactoredWhatIf, at_most(fit, usual_draws(fit, summary))
    return WhatIf if fit.table.singles is None else UnmatchedWhatIf, affordable(fit)


@announced("Predicting the flows.")
def predict(
    idata: Result,
    *,
    close: Iterable[Pair] | None = None,
    scale: float | None = None,
    scale_borders: Mapping[Pair, float] | None = None,
    scale_pairs: Mapping[Pair, float] | None = None,
    covariates: Mapping[str, Any] | None = None,
    outflows: Any = None,
    inflows: Any = None,
    push: Any = None,
    pull: Any = None,
    add: Any = None,
    strata: Mapping[str, Any] | None = None,
    summary: bool | str = False,
    max_draws: int | None = None,
    recorded: bool = False,
    random_seed: int | None = 0,
) -> xr.DataArray | pd.DataFrame:
    """The expected flows, as fitted or under a what-if.

    The transport problem is solved again for each draw. Every place's outflow and inflow are held
    unless new ones are given, so a dearer route sends people elsewhere, and does not keep them at
    home. Changes can be combined. In a fit with unmatched agents, `outflows` and `inflows` are the
    numbers available, which are the table's own unless given, and the number of matches responds.
    A fit with `constrained` holds only that side's totals, or with ``"neither"`` none.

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
        share what remains in their old proportions. A place with no observed flow that is given a
        total is new: the baseline leaves it out, and its totals add to the table's. The side that
        grows more then sets the grand total.
    push, pull : mapping or DataFrame, optional
        New values of the fit's attributes of origins, and of destinations, as
        ``{"wage": {"A": 1.2}}`` or with a row for each place. They multiply that place's row or
        column by exp(coefficient x change), so totals move unless the model is constrained there.
    add : str, list or mapping, optional
        Places to add to a linear or distance cost: ``"NEW"``, or ``{"NEW": (x, y)}`` with
        coordinates. Give each its row and column in `covariates`, where other pairs may then be
        left out, and its size in `outflows` and `inflows`, or in `push` and `pull`.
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
    recorded : bool, default False
        Draw what each cell would record, noise included. With several reports, each has its own
        draws, along the dim ``report``, with its coverage and its lasting errors.
    random_seed : int, default 0
        Seeds that noise, and the effects of an added place and of its pairs.

    Returns
    -------
    xarray.DataArray or pandas.DataFrame
        Draws of the expected flows in the data's units, with dims (chain, draw, [strata], origin,
        destination). They hold no noise unless `recorded`.
        With `summary`, a row for each pair: the means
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
    >>> bool(shut.loc[("CZ", "PL"), "change"] > 0)  # Poland draws more on its other neighbour.
    True
    """
    if isinstance(summary, str) and summary != "places":
        raise InputError(f"summary must be True, False or 'places', not {summary!r}.")
    if summary and recorded:
        raise InputError("A summary is of the expected flows. Leave out summary or recorded.")
    whole = Fit(idata)
    chosen, where = chosen_strata(whole.table, strata)
    places = NewPlaces(whole, chosen, add, (outflows, inflows), (push, pull))
    if any(given[~chosen].any() for given in places.given):
        raise InputError(f"The what-if is{where}, but new totals were given for other strata.")
    if recorded and places.added:
        _check_recordable(whole)
    changes = CostChanges(
        whole, close, scale, scale_borders, scale_pairs, covariates, chosen, places
    )
    described = changes.described + places.described
    on_places = bool(places.added or whole.table.attributes)
    kind, fit = _solver(whole, bool(summary), on_places)
    if max_draws is not None:
        fit = at_most(whole, max_draws)
    elif fit.count < whole.count:
        logger.info("Using %d of %d draws. For more, set max_draws.", fit.count, whole.count)
    rng = np.random.default_rng(random_seed)
    answer = kind(fit, changes, places, chosen, *[rng] * on_places)
    cautions, fit = places.cautions + answer.cautions(whole), _on_table(fit, places.table)
    result: xr.DataArray | pd.DataFrame
    if summary:
        result = _by_place(answer) if summary == "places" else _by_pair(answer)
    elif recorded:
        draws = _recorded(fit, answer.draws(), rng)
        result = fit.label(draws, fit.table.flows.dims).rename("flow")
    else:
        result = fit.label(answer.draws(), fit.table.plan_dims).rename("flow")
    for caution in cautions:
        warn(caution)
    what_if = "; ".join(described) + where if described else "no change"
    result.attrs = {
        "what_if": what_if,
        **answer.attributes(),
        "draws": fit.count,
        "cautions": cautions,
    }
    return result

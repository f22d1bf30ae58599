"""Solve the transport problem again for each draw, under a what-if."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from pymc_iot.analysis.changes import CostChanges, Pair
from pymc_iot.analysis.draws import INTERVAL, affordable, joined, term
from pymc_iot.analysis.identifiability import drowned
from pymc_iot.analysis.new_margins import NewMargins
from pymc_iot.analysis.reliance import reliance
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model.centring import without_effects
from pymc_iot.model.fit import Fit
from pymc_iot.model.linear_cost import LinearCost
from pymc_iot.ops.evaluation import Program

logger = logging.getLogger(__name__)

NEVER = 1000.0
"""A cost of this many epsilons leaves no flow in a cell."""
LEAK = 1e-7


def _solver_cost(
    fit: Fit, cost: np.ndarray, epsilon: np.ndarray, closed: np.ndarray, offset: Any = 0.0
) -> np.ndarray:
    """The cost with its pair offsets, and with penalties that still outweigh it."""
    spec, allowed = fit.spec, fit.table.allowed
    moves = cost * allowed
    if isinstance(spec.cost, LinearCost):
        # The model solves with this form, and the exact solver must break ties as it did there.
        moves = without_effects(moves, allowed) * allowed
    moves = moves - epsilon * offset
    largest = np.abs(moves).max(axis=(-2, -1), keepdims=True)
    forbidden = 10 * largest + NEVER * epsilon * spec.solver.entropic
    if spec.margins == "free":
        stay = forbidden
    else:
        stay = cost if spec.penalty else np.maximum(cost, 10 * largest)
    cost = np.where(allowed, moves, stay)
    if closed.any():
        cost = np.where(closed, forbidden + 3 * np.abs(cost).max((-2, -1), keepdims=True), cost)
    return cost


def _plans(fit: Fit, changes: CostChanges, p: np.ndarray, q: np.ndarray) -> Iterator[np.ndarray]:
    inputs = [pt.dvector(), pt.dvector(), pt.dmatrix(), pt.dscalar()]
    solve = Program(inputs, [fit.spec.solver.solve(*inputs)])
    start = 0
    for cost, epsilon, *offset in changes.batches(fit, *fit.terms.keys() & {"pair_offset"}):
        # A cost that the strata share has no axes for them.
        cost = cost.reshape(len(cost), *[1] * (p.ndim + 1 - cost.ndim), *cost.shape[1:])
        epsilon = epsilon.reshape(-1, *[1] * p.ndim)
        plans = np.empty((len(cost), *p.shape[1:], q.shape[-1]))
        cost = _solver_cost(fit, cost, epsilon, changes.closed, *offset)
        cost, epsilon = np.broadcast_to(cost, plans.shape), epsilon.ravel()
        for k, *stratum in np.ndindex(plans.shape[:-2]):
            margins = p[start + k, *stratum], q[start + k, *stratum]
            (plan,) = solve(*margins, cost[k, *stratum], epsilon[k, ...])
            plans[k, *stratum] = plan
        start += len(plans)
        yield plans


def _solve(fit: Fit, baseline: np.ndarray, changes: CostChanges, new: NewMargins) -> np.ndarray:
    outflows, inflows = new.apply(baseline.sum(axis=-1), baseline.sum(axis=-2))
    total = outflows.sum(axis=-1, keepdims=True)
    p, q = outflows / total, inflows / inflows.sum(axis=-1, keepdims=True)
    plans = joined(_plans(fit, changes, p, q), fit.count)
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


def _summarise(fit: Fit, baseline: np.ndarray, flows: np.ndarray) -> pd.DataFrame:
    table = fit.table
    cells = np.broadcast_to(table.allowed, flows.shape[1:])
    statistics = {"baseline": baseline.mean(axis=0)}
    for name, draws in (("flow", flows.copy), ("change", lambda: flows - baseline)):
        values = draws()
        statistics[name] = values.mean(axis=0)
        bounds = np.quantile(values, INTERVAL, axis=0, overwrite_input=True)
        statistics[f"{name}_lower"], statistics[f"{name}_upper"] = bounds
        del values
    labels = [table.flows[dim].values.tolist() for dim in table.plan_dims]
    index = pd.MultiIndex.from_product(labels, names=table.plan_dims)[cells.ravel()]
    return pd.DataFrame({name: values[cells] for name, values in statistics.items()}, index)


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
    summary: bool = False,
    max_draws: int | None = None,
) -> xr.DataArray | pd.DataFrame:
    """The expected flows, as fitted or under a what-if.

    The transport problem is solved again for each draw. Every place's outflow and inflow are held
    unless new ones are given, so a dearer route sends people elsewhere, and does not keep them at
    home. Changes can be combined.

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
        For a linear cost: by name, a new table or some cells, as ``{"visa": {("DE", "PL"): 1}}``.
    outflows, inflows : mapping, Series or DataArray, optional
        New totals in the data's units, as ``{"DE": 50_000}``, or ``{(2010, "DE"): 50_000}`` with
        strata. The outflows set the grand total, unless only the inflows are given or only they
        are complete. Places left out on that side keep their totals, and those on the other side
        share what remains in their old proportions.
    summary : bool, default False
        Return a table of flows and changes with intervals, instead of draws.
    max_draws : int, optional
        Thin the chains to about this many draws. By default, large tables are thinned to about 10
        million numbers. Calls with one value use the same draws, so their results can be
        subtracted.

    Returns
    -------
    xarray.DataArray or pandas.DataFrame
        Draws of the expected flows in the data's units, with dims (chain, draw, [strata], origin,
        destination). They hold no counting noise. With `summary`, a row for each pair: the means
        ``baseline``, ``flow`` and ``change``, and the 90% intervals ``flow_lower``,
        ``flow_upper``, ``change_lower`` and ``change_upper``. Either has the attributes
        ``what_if``, ``draws`` and ``cautions``, a list of sentences.

    Raises
    ------
    InputError
        If a closure cuts a place off, no table has the new totals, or a solve fails.

    Warns
    -----
    FitWarning
        For each caution, such as an answer that rests on costs the data did not determine.
    """
    whole = Fit(idata, max_draws=max_draws)
    changes = CostChanges(whole, close, scale, scale_borders, scale_pairs, covariates)
    margins = NewMargins(whole.table, outflows, inflows)
    fit = affordable(whole) if max_draws is None else whole
    if fit.count < whole.count:
        logger.info("Using %d of %d draws. For more, set max_draws.", fit.count, whole.count)
    flows = baseline = term(fit, "expected")
    described, cautions = changes.described + margins.described, []
    if described:
        flows, rerouted = _solve(fit, baseline, changes, margins), None
        if margins.described or changes.closed.any():
            rerouted = np.abs(flows.mean(axis=0) - baseline.mean(axis=0))
        everything = whole if max_draws is None else Fit(idata)
        cautions = [*filter(None, [drowned(fit)]), *reliance(everything, changes, rerouted)]
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    attrs = {"what_if": "; ".join(described) or "no change", "draws": fit.count}
    result: xr.DataArray | pd.DataFrame
    if summary:
        result = _summarise(fit, baseline, flows)
    else:
        result = fit.label(flows, fit.table.plan_dims).rename("flow")
    result.attrs = attrs | {"cautions": cautions}
    return result

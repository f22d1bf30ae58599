"""Carry a drifting model past its last stratum."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_iot.analysis.changes import known_covariate
from pymc_iot.analysis.draws import at_most, by_draw, with_draws
from pymc_iot.analysis.new_margins import NewMargins
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.errors import InputError
from pymc_iot.inference.options import count
from pymc_iot.model.costs.base import Change
from pymc_iot.model.periods import later_labels
from pymc_iot.model.table import Table
from pymc_iot.model.transport import NEVER
from pymc_iot.ops.transport import sinkhorn
from pymc_iot.results.fit import Fit, Result
from pymc_iot.waiting import announced

MOST_VALUES = 20_000_000
CHUNK_VALUES = 4_000_000
TRACE = 1e-12
"""The share of its mean that a cell drawn as zero keeps, so that any totals can be met."""


def _future(table: Table, steps: int) -> Table:
    """A table with the labels of the strata to come."""
    drift = str(table.drift)
    blank = xr.ones_like(table.flows.isel({drift: [-1] * steps}))
    blank = blank.assign_coords({drift: later_labels(table.flows[drift].values, steps)})
    return Table(
        blank.where(table.present[-1]), "include" if table.allowed.all() else "exclude", drift
    )


def _with_stratum(totals: Any, future: Table, argument: str) -> Any:
    """Totals by place alone are for the one stratum to come."""
    if not isinstance(totals, Mapping | pd.Series | xr.DataArray):
        return totals
    series = totals.to_series() if isinstance(totals, xr.DataArray) else pd.Series(totals)
    if series.index.nlevels > len(future.strata):
        return series
    if len(labels := future.flows[future.drift].values) > 1:
        raise InputError(
            f"With several steps, label each of the {argument} by {future.drift} and place."
        )
    return pd.concat({labels[0]: series}, names=[future.drift])


def _changes(fit: Fit, future: Table, covariates: Mapping[str, Any]) -> Iterator[Change]:
    """For each step, the covariates with their values to come in place of their last."""
    table, new = fit.table, {}
    for name, values in covariates.items():
        old = table.like_plan(known_covariate(fit.spec.terms, table, str(name)))
        own = future.align(values, f"The covariate {name}")
        new[str(name)] = old, np.broadcast_to(own, future.seen.shape)
    for step in range(len(future.seen)):
        tables = {
            x: old.copy(data=np.concatenate([old[:-1], own[step, None]]))
            for x, (old, own) in new.items()
        }
        yield Change(covariates=tables)


def _whole(fit: Fit, *names: str, **options: Any) -> list[np.ndarray]:
    return [np.concatenate(x) for x in zip(*fit.batches(*names, **options), strict=True)]


def _scaled(kernel: np.ndarray, outflows: np.ndarray, inflows: np.ndarray) -> np.ndarray:
    """The tables that have these totals and are otherwise most like `kernel`."""
    with np.errstate(divide="ignore"):
        cost = np.minimum(-np.log(kernel), NEVER)
    given = {pt.tensor(shape=(None,) * x.ndim): x for x in (outflows, inflows, cost)}
    (flows,) = evaluate([sinkhorn(*given, 1.0)], given)  # type: ignore[call-arg]
    if np.isnan(flows).any():
        raise InputError("No table could be found with these totals. Check them.")
    return flows


def _draw(
    fit: Fit, changes: list[Change], margins: NewMargins, rng: np.random.Generator
) -> np.ndarray:
    """The model's own graph gives each step, with the walks' next values in place of their last."""
    table, walks = fit.table, fit.assembly.scope.walks
    names = [f"walk {k}" for k in range(len(walks))]
    fit.terms = dict(fit.terms)
    for x, walk in zip(names, walks, strict=True):
        fit.terms |= {x: walk.variable, f"{x} centre": walk.centre(), f"{x} step": walk.step}
    paths = _whole(fit, *names)
    moving = {walk.variable for walk in walks}
    stale = [
        x.name for x in fit.model.deterministics if x not in moving and moving & set(ancestors([x]))
    ]
    given = dict.fromkeys(stale) | dict(zip(names, paths, strict=True))

    axis, means, kernels, shares = 1 + bool(table.sources), [], [], []
    for change in changes:
        for x, walk, path in zip(names, walks, paths, strict=True):
            centre, step = _whole(fit, f"{x} centre", f"{x} step", given=given)
            path[:, -1] = walk.advance(centre, step, rng)
        expected, fitted = _whole(fit, "expected", "fitted", given=given)
        means.append(kernel := expected[:, -1])
        shares.append(
            fitted.take(-1, axis) / np.expand_dims(kernel, tuple(range(1, axis))).clip(1e-300)
        )
        if change.covariates:
            changed = fit.changed(change, np.zeros_like(table.allowed))
            (old, unit), (new,) = (
                _whole(fit, "cost", "smoothing", given=given),
                _whole(changed, "cost", given=given),
            )
            old = (
                old[:, -1]
                if old.ndim > 3
                else np.expand_dims(old, tuple(range(1, kernel.ndim - 2)))
            )
            kernel = kernel * np.exp((old - new[:, -1]) / by_draw(unit, old))
        kernels.append(kernel)
    mean = np.stack(means, axis=1)
    if margins.described or changes[0].covariates:
        mean = _scaled(np.stack(kernels, axis=1), *margins.apply(mean.sum(-1), mean.sum(-2)))

    own = dict(
        zip(
            fit.noise.names,
            _whole(fit, *(f"noise {x}" for x in fit.noise.names)) if fit.noise.names else (),
            strict=True,
        )
    )
    own = {name: x.take([-1], axis) if x.ndim > 1 else x for name, x in own.items()}
    recorded = np.stack(shares, axis) * np.expand_dims(mean, tuple(range(1, axis)))
    flows = fit.noise.draw(recorded, own, rng, table.present[-1])
    if margins.described and not table.sources:
        # The totals are those of the recorded flows, so each table is brought back to them.
        known = np.isfinite(np.concatenate(margins.given, axis=-1)).any(axis=-1)
        flows[:, known] = _scaled(
            (flows + TRACE * mean)[:, known], mean[:, known].sum(-1), mean[:, known].sum(-2)
        )
        flows[flows < TRACE**0.5 * mean] = 0  # Unless a total needed it.
    return np.where(table.present[-1], flows, np.nan)


@announced("Forecasting.")
def forecast(
    idata: Result,
    steps: int = 1,
    outflows: Any = None,
    inflows: Any = None,
    covariates: Mapping[str, Any] | None = None,
    *,
    max_draws: int | None = None,
    random_seed: int | None = 0,
) -> xr.DataArray:
    """Draw the flows that will be recorded after the last stratum of a drift.

    The cost's parameters, any pair effects and the margins go on by steps of the sizes that were
    learned, and the noise is added. No trend is carried on.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model with ``drift=``.
    steps : int, default 1
        How many strata ahead, at their usual spacing.
    outflows, inflows : Series, mapping or DataArray, optional
        The totals to come, by place, if they are known. Each table drawn then has them, so its
        cells need not be whole. With several steps or strata, label them by those too. As in
        `predict`, the two sides must agree, and places may be left out.
    covariates : mapping, optional
        By name, the tables to come. The others keep their last values. A change sends flows
        elsewhere, and leaves each place's totals as they were forecast.
    max_draws : int, optional
        Thin the chains to about this many draws. By default, to about 20 million numbers.
    random_seed : int, default 0

    Returns
    -------
    xarray.DataArray
        With dims (chain, draw, the drift, origin, destination), and any reports or further strata.
        Cells outside the model are NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> cost = iot.LinearCost({"distance": np.random.default_rng(0).random((6, 6))})
    >>> blank = xr.DataArray(np.full((4, 6, 6), 500), dims=("year", "origin", "destination"))
    >>> blank["year"] = [2020, 2021, 2022, 2023]
    >>> panel = iot.simulate(cost, blank, noise=iot.Poisson(), drift="year", random_seed=1)["flow"]
    >>> fit = iot.sample(iot.build_model(panel, cost, drift="year"), 50, 100, 1, progressbar=False)
    >>> iot.forecast(fit, steps=2)["year"].values
    array([2024, 2025])
    """
    fit, steps = Fit(idata), count(steps, "steps", 1)
    if not (table := fit.table).drift:
        raise InputError("A forecast needs a model that drifts. Fit one with drift= (--drift).")
    if table.singles is not None:
        raise InputError(
            "The numbers available are not forecast. Give them to predict, as outflows and inflows."
        )
    if not isinstance(covariates, Mapping | None):
        raise InputError("covariates must be a mapping, such as {'tariff': table}.")
    future = _future(table, steps)
    totals = (
        _with_stratum(x, future, name) for name, x in (("outflows", outflows), ("inflows", inflows))
    )
    margins, changes = NewMargins(future, *totals), list(_changes(fit, future, covariates or {}))
    fit = at_most(
        fit, max(400, MOST_VALUES // future.values.size) if max_draws is None else max_draws
    )

    rng, flows = np.random.default_rng(random_seed), np.empty((*fit.shape, *future.values.shape))
    length = max(1, CHUNK_VALUES // (max(table.values.size, future.values.size) * fit.shape[0]))
    for start in range(0, fit.shape[1], length):
        part = with_draws(fit, fit.draws.isel(draw=(these := slice(start, start + length))))
        flows[:, these] = _draw(part, changes, margins, rng).reshape(
            *part.shape, *future.values.shape
        )
    coords = {dim: fit.draws[dim].values for dim in ("chain", "draw")}
    coords |= {str(dim): future.flows[dim].values for dim in future.flows.dims}
    given = [*margins.described, *(f"new values of {name}" for name in covariates or {})]
    attrs = {"given": "; ".join(given) or "nothing", "draws": fit.count}
    return xr.DataArray(flows, coords, list(coords), "flow", attrs)

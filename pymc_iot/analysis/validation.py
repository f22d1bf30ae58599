"""Judge a model by the pairs that it was not shown, beside the Poisson gravity regression."""

import inspect
import tempfile
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_iot.analysis.draws import INTERVAL, affordable, at_most
from pymc_iot.atomic import PathLike
from pymc_iot.batch.many import sample_many
from pymc_iot.errors import InputError
from pymc_iot.gravity.effects import without_effects
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.regression import ppml_mean
from pymc_iot.inference.options import count
from pymc_iot.model.build import FOLD, build_model, check_terms, specify
from pymc_iot.model.costs.base import Cost
from pymc_iot.model.known_sums import TOTALS
from pymc_iot.model.partial import with_sums
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table
from pymc_iot.results.convergence import convergence
from pymc_iot.results.filling import affordable_draws, filled
from pymc_iot.results.fit import Fit, joined
from pymc_iot.results.storage import load

LARGEST = 0.05
LEVELS = np.array([INTERVAL[0], 0.5, INTERVAL[1]])


def _ppml(spec: Specification, shown: np.ndarray, fold: Table) -> np.ndarray:
    """Its Poisson bounds and its mean, with effects for each stratum and report.

    The mean is scaled to any sums that the `fold` was given.
    """
    table = spec.table
    facts = {x: y for term in spec.terms for x, y in term.covariate_tables(table).items()}
    covariates = [np.broadcast_to(table.align(x), shown.shape) for x in facts.values()]
    layers = (-1, *table.allowed.shape)
    stack = np.reshape(covariates, (len(covariates), shown.size // table.allowed.size, *layers[1:]))
    mean = ppml_mean(table.counted.reshape(layers), shown.reshape(layers), stack).reshape(
        shown.shape
    )
    if not table.sources:
        (mean,) = with_sums(fold, mean[None], mean.copy(), np.ones(mean.shape))
    # SciPy has no quantiles for a huge mean, where the normal is exact enough.
    bounds = [
        np.where(
            mean < 1e6, stats.poisson.ppf(x, mean.clip(max=1e6)), stats.norm.ppf(x, mean, mean**0.5)
        )
        for x in INTERVAL
    ]
    return np.array([bounds[0], mean, bounds[1]])


def _naive(spec: Specification, shown: np.ndarray) -> np.ndarray:
    """Least squares of log(1 + flow) on origins and destinations, with its residuals' range."""
    logs, found = np.log1p(spec.table.counted), np.empty((len(LEVELS), *shown.shape))
    for index in np.ndindex(shown.shape[:-2]):
        own, cells = logs[index], shown[index]
        centre = own[cells].mean() if cells.any() else logs[shown].mean()
        residuals = without_effects(own - centre, cells)
        ends = np.quantile(residuals[cells], LEVELS) if cells.any() else np.zeros(len(LEVELS))
        found[:, *index] = np.expm1(own - residuals + ends[:, None, None]).clip(0)
    return found


def _recorded(fit: Fit, hidden: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of what the hidden cells would record. Known sums tie them to the other cells."""
    if fit.table.partial and not fit.table.sources:
        return filled(fit, rng)[:, hidden]
    batches = (fit.noise.draw_cells(*x, rng, hidden) for x in fit.noise_batches())
    unit = np.broadcast_to(fit.spec.noise.unit(fit.table), hidden.shape)
    return joined(batches, fit.count) * unit[hidden]


def _scores(
    flows: np.ndarray, folds: np.ndarray, predictions: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    rows = {}
    for model, (lower, centre, upper) in predictions.items():
        largest = np.argsort(-centre, kind="stable")[: max(1, round(LARGEST * centre.size))]
        for name, cells in (("all", np.arange(centre.size)), ("largest", largest)):
            rows[name, model] = {
                "hidden": cells.size,
                "absolute_error": np.abs(centre - flows)[cells].mean(),
                "log_error": np.sqrt(((np.log1p(centre) - np.log1p(flows))[cells] ** 2).mean()),
                "coverage": ((lower <= flows) & (flows <= upper))[cells].mean(),
                "fold_spread": pd.Series(np.abs(centre - flows)[cells])
                .groupby(folds[cells])
                .mean()
                .std(),
            }
    frame = pd.DataFrame.from_dict(rows, "index").rename_axis(["cells", "model"])
    return frame.sort_index(level="cells", sort_remaining=False)


def _known_parts(flows: Any, choices: Mapping[str, Any]) -> dict[str, Any]:
    """The totals that the reader kept with the flows, where no others were given."""
    kept = getattr(flows, "coords", {})
    return {
        x: kept[x].reset_coords(drop=True) for x in TOTALS if x in kept and choices.get(x) is None
    }


def _bounds_outside(table: Table, shown: np.ndarray) -> dict[str, Any]:
    """A pair that is hidden for the test was not suppressed, so it has no bounds."""
    if table.partial is None or not table.partial.has_range.any():
        return {"bounds": None}
    ends = table.partial.lower, table.partial.upper
    return {"bounds": tuple(table.flows.copy(data=x).where(shown) for x in ends)}


def cross_validate(
    flows: Any,
    cost: Cost,
    *arguments: Any,
    folds: int = 5,
    random_seed: int = 0,
    folder: PathLike | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Hide pairs, fit the rest, and score the predictions beside those of PPML on the same folds.

    A pair is hidden in both directions, and in every stratum and report. The prediction is the
    median of what would have been recorded, as in `harmonise`. PPML is the Poisson regression on
    the cost's covariates, if it has any, with an effect for each origin and destination. The naive
    baseline knows no cost: it is least squares of log(1 + flow) on origins and destinations.

    Known totals and blocks are given to every fold, and PPML is scaled to them. Only published
    cells are scored, so where small ones were suppressed, coverage is that of the larger flows.

    Parameters
    ----------
    flows, cost, *arguments
        As for `build_model`.
    folds : int, default 5
    random_seed : int, default 0
        Seeds the folds and the fits.
    folder : path, optional
        Keep each fold's fit here, so that a stopped run resumes.
    **options
        Other arguments of `build_model`, and those of `sample_many`, such as ``draws`` or
        ``workers``. By default each fit has two chains of 500 draws.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``cells`` ("all", or the twentieth with the "largest" predictions) and ``model``
        ("pymc_iot", "PPML" or "naive"). The columns are the number of ``hidden`` cells, their mean
        ``absolute_error``, the root mean square ``log_error`` in log(1 + flow), and the
        ``coverage`` of 90% intervals. ``fold_spread`` is the standard deviation of the folds'
        absolute errors: a smaller difference between models means little.
        ``attrs["r_hat"]`` is the fits' largest. To put it in a
        fit's report, set ``idata["cross_validation"] = result.to_xarray()``.

    Examples
    --------
    >>> one, cost = flows.sel(report="receiver"), iot.GraphCost(borders)
    >>> short = {"draws": 50, "tune": 100, "workers": 1, "progressbar": False}
    >>> scores = iot.cross_validate(one, cost, folds=3, **short)  # doctest: +SKIP
    >>> scores.loc["all", "hidden"].tolist()  # doctest: +SKIP
    [30, 30, 30]
    """
    known = inspect.signature(build_model).parameters
    choices = {name: options.pop(name) for name in list(options) if name in known}
    spec = specify(
        flows, cost, *arguments, **{x: y for x, y in choices.items() if x not in ("priors", "name")}
    )
    table, rng = spec.table, np.random.default_rng(random_seed)
    moves = table.seen.reshape(-1, *table.allowed.shape).any(axis=0) & ~(
        table.stayers & table.same_places
    )
    fold = Pairs(table).folds(count(folds, "folds", 2), moves, rng)
    if fold.max() + 1 < folds:
        raise InputError(f"The table has {fold.max() + 1} pairs, too few for {folds} folds.")
    check_terms(spec, choices.get("priors"))
    if spec.anchor is not None:
        choices["anchor"] = spec.anchor
    choices |= _known_parts(flows, choices)
    builders = {
        f"fold{k + 1}": partial(
            build_model,
            table.flows.where(fold != k).assign_attrs({FOLD: k + 1}),
            cost,
            *arguments,
            **choices | _bounds_outside(table, fold != k),
        )
        for k in range(folds)
    }
    options = {"draws": 500, "tune": 500, "chains": 2, "extras": False} | options
    found = {
        name: np.empty((len(LEVELS), *table.values.shape)) for name in ("pymc_iot", "PPML", "naive")
    }
    r_hat = []
    with tempfile.TemporaryDirectory() if folder is None else nullcontext(folder) as place:
        fits = sample_many(builders, place, random_seed=random_seed, **options)
        for k, name in enumerate(builders):
            if fits.loc[name, "status"] == "failed":
                raise InputError(f"Fold {k + 1} could not be fitted. {fits.loc[name, 'error']}")
            fit = affordable(Fit(idata := load(str(fits.loc[name, "path"]))), 40_000_000)
            fit = at_most(fit, affordable_draws(fit.table) or fit.count)
            r_hat.append(convergence(idata, fit.hidden, tails=False).table["r_hat"].max())
            hidden = table.observed & (fold == k)
            levels = np.quantile(_recorded(fit, hidden, rng), LEVELS, axis=0)
            found["pymc_iot"][:, hidden] = (
                levels.round() if table.partial and table.is_counts else levels
            )
            found["PPML"][:, hidden] = _ppml(spec, table.observed & ~hidden, fit.table)[:, hidden]
            found["naive"][:, hidden] = _naive(spec, table.observed & ~hidden)[:, hidden]
    scored = table.observed & (fold >= 0)
    frame = _scores(
        table.values[scored],
        np.broadcast_to(fold, scored.shape)[scored],
        {name: x[:, scored] for name, x in found.items()},
    )
    frame.attrs = {"folds": folds, "r_hat": float(np.max(r_hat))}
    return frame

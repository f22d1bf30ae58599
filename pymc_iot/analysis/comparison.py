"""Score models by how well they predict a cell that was left out."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_iot.analysis.draws import affordable
from pymc_iot.errors import InputError, warn
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.results.convergence import EVEN_WEIGHTS
from pymc_iot.results.fit import Fit, Result, joined
from pymc_iot.tables.labelled import cell_name
from pymc_iot.tables.messages import listing
from pymc_iot.waiting import announced

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

MOST_VALUES = 36_000_000
CHUNK_VALUES = 1_000_000
FEWEST_DRAWS = 100
MOST_SMOOTHED = 2000
"""Cells. ArviZ smooths them one at a time, which beyond this takes most of a report's time."""


def _is_stored(fit: Fit) -> bool:
    """Whether the result has it. Format 2 scored a quasi-likelihood's cells about their own fit."""
    stored: Any = fit.idata.children.get("log_likelihood", {})
    outdated = fit.settings["decided"].get("quasi") and fit.stored["format_version"].values[0] < 3
    return "flow" in stored and not outdated


def scoring_draws(fit: Fit, values: int) -> Fit:
    """Every draw if the log-likelihood was stored, and otherwise as many as are affordable."""
    if fit.table.is_large and not _is_stored(fit):
        raise InputError("It takes every cell of hundreds of draws, too many beyond 500 places.")
    if fit.count < FEWEST_DRAWS:
        raise InputError(f"This needs {FEWEST_DRAWS} draws, not {fit.count}. Sample for longer.")
    return fit if _is_stored(fit) else affordable(fit, values, least=400)


def log_likelihood_batches(fit: Fit, by_cell: bool = True) -> Iterator[np.ndarray]:
    """The log-likelihood, with a row for each draw and a column for each scored cell.

    Without `by_cell`, the columns may already have been summed.
    """
    if not _is_stored(fit):
        yield from (x.reshape(len(x), -1) for x in fit.log_likelihood(by_cell))
        return
    stored = fit.idata["log_likelihood"].to_dataset()["flow"]
    if any(not stored[dim].equals(fit.draws[dim]) for dim in SAMPLE_DIMS):
        stored = stored.sel({dim: fit.draws[dim] for dim in SAMPLE_DIMS})
    dims = fit.model.named_vars_to_dims["flow"]
    yield stored.transpose(*SAMPLE_DIMS, *dims).values.reshape(fit.count, -1)


def _relative_efficiency(fit: Fit, log_likelihood: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    cells = log_likelihood[:, :: -(-log_likelihood.shape[1] // 30)]
    cells = cells[:, np.ptp(cells, axis=0) > 1e-9].T.reshape(-1, *fit.shape)
    if fit.shape[0] < 2 or not len(cells):
        return 1.0
    return float(np.mean(array_stats.ess(cells, method="mean", relative=True)))


def _left_out(
    log_likelihood: np.ndarray, efficiency: float, spare_even: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The log predictive density and Pareto k of each row, which holds one cell's draws.

    With `spare_even`, weights that are nearly equal are not smoothed, and their k is given as 0.
    """
    from arviz_stats.base import array_stats

    count = log_likelihood.shape[1]
    log_weights = -log_likelihood - logsumexp(-log_likelihood, axis=1, keepdims=True)
    pareto_k = np.full(len(log_likelihood), np.nan)
    # Where a plan is zero in many draws, the largest weights are equal and no tail can be fitted.
    top = np.partition(log_weights, count - 5, axis=1)[:, -5:]
    tailed = np.ptp(top, axis=1) > 1e-9
    if spare_even:
        tailed &= np.ptp(log_weights, axis=1) >= EVEN_WEIGHTS
    if tailed.any():
        with np.errstate(all="ignore"):
            smoothed, k = array_stats.psislw(log_likelihood[tailed], r_eff=efficiency, axis=-1)
        # Smoothing overflows when one draw has nearly all the weight.
        fitted = np.isfinite(smoothed).all(axis=1)
        rows = np.flatnonzero(tailed)[fitted]
        log_weights[rows], pareto_k[rows] = smoothed[fitted], k[fitted]
    even = np.exp(2 * log_weights).sum(axis=1) < 10 / count
    pareto_k = np.where(np.isnan(pareto_k), np.where(even, 0.0, np.inf), pareto_k)
    return logsumexp(log_weights + log_likelihood, axis=1), pareto_k


def _loo(fit: Fit) -> "ELPDData":
    from arviz_stats.utils import ELPDDataLOO

    if not fit.table.observed.any():
        raise InputError("No cell of this table was observed, so none can be left out.")
    fit = scoring_draws(fit, MOST_VALUES)
    batches = log_likelihood_batches(fit)
    values = next(batches) if _is_stored(fit) else joined(batches, fit.count)
    efficiency, parts = _relative_efficiency(fit, values), []
    for chunk in np.array_split(values, -(-values.size // CHUNK_VALUES), axis=1):
        cells = np.ascontiguousarray(chunk.T)
        within = logsumexp(cells, axis=1) - np.log(fit.count)
        parts.append((*_left_out(cells, efficiency, values.shape[1] > MOST_SMOOTHED), within))
    elpd, pareto_k, within = (np.concatenate(x) for x in zip(*parts, strict=True))

    coords = {dim: list(fit.model.coords[dim]) for dim in fit.model.named_vars_to_dims["flow"]}
    shape = [len(labels) for labels in coords.values()]
    good_k = min(1 - 1 / np.log10(fit.count), 0.7)
    return ELPDDataLOO(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(elpd.size * elpd.var(ddof=1))),
        p=float((within - elpd).sum()),
        n_samples=fit.count,
        n_data_points=elpd.size,
        scale="log",
        warning=bool((pareto_k > good_k).any()),
        good_k=good_k,
        elpd_i=xr.DataArray(elpd.reshape(shape), coords, list(coords), "elpd_i"),
        pareto_k=xr.DataArray(pareto_k.reshape(shape), coords, list(coords), "pareto_k"),
    )


def explain_pareto(result: "ELPDData") -> str | None:
    """What the Pareto warnings of a result of `loo` mean, or None if it has none."""
    k = result.pareto_k
    values = k.values.ravel()
    count = int((values > result.good_k).sum())
    if not count:
        return None
    worst = np.argsort(-values, kind="stable")[: min(count, 3)]
    if k.ndim == 1:
        names = [str(name) for name in k[k.dims[0]].values[worst]]
    else:
        names = [cell_name(k, map(int, np.unravel_index(i, k.shape))) for i in worst]
    finding = (
        f"{count:,} of {values.size:,} cells, such as {listing(names)}, sway the fit so much that "
        f"leaving them out cannot be approximated (Pareto k above {result.good_k:.2g})"
    )
    if count <= 0.01 * values.size:
        return f"{finding}. So few rarely change a ranking, but check those flows for errors."
    cause = "those flows are far from what the model expects, or alone decide a parameter"
    if result.p > values.size / 5:
        cause = "the model has few cells for each parameter, or too little noise for these flows"
    return (
        f"{finding}, most likely because {cause}. The score is probably too kind: trust only "
        "differences of several standard errors, or refit with those cells left blank."
    )


def _caution(fit: Fit, result: "ELPDData") -> str | None:
    if fit.settings["decided"].get("quasi") and fit.spec.has_pair_effects:
        return (
            "The pair effects were integrated out about margins that saw every pair, so the score "
            "is only a rough guide. Choose between models with cross_validate."
        )
    return explain_pareto(result)


@announced("Scoring the fit.")
def loo(idata: Result) -> "ELPDData":
    """Estimate how well the model predicts each cell from the others, by PSIS-LOO.

    Unlike `arviz.loo`, this needs no stored log-likelihood, works through large tables in chunks,
    and allows cells whose likelihood is the same in many draws, as under the exact solver.
    Beyond 2,000 cells, one whose weights are nearly equal is not smoothed, and its Pareto k is 0.

    Under the quasi-likelihood, each cell is scored about the mean that the Poisson regression gives
    it without its own pair. `arviz.loo` finds the same, from the stored log-likelihood.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.

    Returns
    -------
    ELPDData
        ArviZ's result, with pointwise values. ``n_samples`` says how many draws were used.

    Warns
    -----
    FitWarning
        If the estimate is unreliable for some cells.

    Examples
    --------
    >>> iot.loo(idata).n_data_points  # Thirty moves in each of two reports.
    60
    """
    result = _loo(fit := Fit(idata))
    if caution := _caution(fit, result):
        warn(caution)
    return result


def _by_label(fit: Fit, scores: np.ndarray) -> xr.DataArray:
    """One value for each scored cell, on the table with its dims and labels sorted."""
    flows, scored = fit.table.flows, fit.spec.noise.scored(fit.table)
    values = np.full(flows.shape, np.nan)
    values[scored] = scores.ravel()
    dims = sorted(map(str, flows.dims))
    return flows.copy(data=values).transpose(*dims).sortby(dims)


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    scales = {name: fit.spec.noise.scale(fit.table) for name, fit in fits.items()}
    if len(set(scales.values())) > 1:
        listed = listing(f"{name} scores {scale}" for name, scale in scales.items())
        raise InputError(
            f"These likelihoods are on different scales ({listed}), so their scores cannot be "
            "ranked. Give them one kind of noise, or judge each with predictive_checks."
        )
    (first, data), *others = (
        (name, _by_label(fit, fit.table.counted[fit.spec.noise.scored(fit.table)]))
        for name, fit in fits.items()
    )
    for name, other in others:
        if not other.equals(data):
            raise InputError(
                f"{first} and {name} do not score the same flows in the same cells. Fit both to "
                "one table, with the same gaps, reports and choice of diagonal."
            )


@announced("Scoring the fits.")
def compare(fits: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """Rank models of one table by `loo`, best first.

    Parameters
    ----------
    fits : mapping of str to xarray.DataTree
        Two or more results, by name. Their costs, solvers, margins and noise may differ.

    Returns
    -------
    pandas.DataFrame
        The table of `arviz.compare`. Its ``attrs["cautions"]`` is a list of sentences.

    Raises
    ------
    InputError
        If the models score different data, or their likelihoods are on different scales: counts
        (Poisson, negative binomial), amounts (log-normal) or shares (Gaussian). The default noise
        scores whole numbers as counts.

    Warns
    -----
    FitWarning
        For each model whose score is unreliable.

    Examples
    --------
    >>> general = iot.build_model(flows, iot.GeneralCost())
    >>> other = iot.sample(general, draws=200, tune=200, chains=2, random_seed=1, progressbar=False)
    >>> sorted(iot.compare({"borders": idata, "general": other}).index)
    ['borders', 'general']
    """
    import arviz_stats

    if not isinstance(fits, Mapping) or isinstance(fits, xr.DataTree) or len(fits) < 2:
        raise InputError("compare needs two or more named results, as {'graph': a, 'linear': b}.")
    models = {name: Fit(idata) for name, idata in fits.items()}
    _check_comparable(models)
    results = {name: _loo(fit) for name, fit in models.items()}
    cautions = [f"{name}: {x}" for name in results if (x := _caution(models[name], results[name]))]
    for caution in cautions:
        warn(caution)

    tables = [_by_label(models[name], x.elpd_i.values).values for name, x in results.items()]
    scores = np.array([table[~np.isnan(table)] for table in tables])
    # Weights and differences ignore a shift of each cell, which keeps stacking from underflowing.
    aligned = {
        name: replace(result, elpd_i=xr.DataArray(row, dims="cell"))
        for (name, result), row in zip(results.items(), scores - scores.max(axis=0), strict=True)
    }
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        frame = arviz_stats.compare(aligned, round_to="none")
    if abs(frame["elpd_diff"].iloc[1]) < max(4, 2 * frame["dse"].iloc[1]):
        cautions.append(f"The data cannot choose between {frame.index[0]} and {frame.index[1]}.")
    frame.attrs = {"cautions": cautions}
    return frame

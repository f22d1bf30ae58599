"""One complete table with intervals, from a table with gaps or from conflicting reports."""

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model.factored import Factored, is_factored
from pymc_iot.model.fit import Fit
from pymc_iot.model.table import Table

MOST_VALUES = 20_000_000
"""Large tables use fewer draws, to keep within this many numbers."""


def harmonise(idata: xr.DataTree, prob: float = 0.9, random_seed: int | None = 0) -> xr.Dataset:
    """Estimate the true table, cell by cell.

    With several reports, each cell is the true flow that they share, at the level of the anchor
    report. With one, observed cells stay as they are, and each gap gets the posterior predictive
    distribution of what would have been recorded there.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    prob : float, default 0.9
        The probability within the equal-tailed intervals.
    random_seed : int, default 0
        Seeds the noise drawn for gaps.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``median``, ``lower`` and ``upper`` in the data's units, and ``reports``, the
        number of observations of the cell. An excluded diagonal is NaN.

    Examples
    --------
    >>> cell = iot.harmonise(idata).sel(origin="PL", destination="DE")
    >>> bool(cell["lower"] < cell["median"] < cell["upper"]), int(cell["reports"])
    (True, 2)
    """
    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob}.")
    cells = idata["constant_data"]["flow_table"].size if "constant_data" in idata else 1
    fit = Fit(idata, max_draws=max(400, MOST_VALUES // cells))
    table = fit.table
    probabilities = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    rng = np.random.default_rng(random_seed)
    if is_factored(fit):
        return _labelled(table, _of_large(fit, probabilities, rng), table.observed, prob)
    if table.sources:
        expected = fit.compute("expected").values
        draws, seen = expected.reshape(-1, *expected.shape[2:]), table.observed.sum(axis=0)
    else:
        draws, seen = fit.replicate(rng), table.observed
        draws[:, seen] = table.values[seen]
    mean = draws.mean(axis=0)
    quantiles = np.quantile(draws, probabilities, 0, overwrite_input=True)
    return _labelled(table, [mean, *quantiles], seen, prob)


def _of_large(fit: Fit, probabilities: list[float], rng: np.random.Generator) -> list[np.ndarray]:
    """Draws are made for the gaps alone, some at a time."""
    table, factored = fit.table, Factored(fit)
    found = [table.counted.copy() for _ in range(4)]
    gaps = np.flatnonzero(table.present & ~table.seen)
    values = {name: fit.values(name) for name in fit.assembly.noise_values}
    for cells in np.array_split(gaps, 1 + gaps.size // 10_000) if gaps.size else ():
        means = np.concatenate(
            [x for _, x in factored.means(*np.unravel_index(cells, factored.shape))]
        )
        draws = fit.noise.draw(means, values, rng, used=True)
        for whole, part in zip(
            found, (draws.mean(axis=0), *np.quantile(draws, probabilities, 0)), strict=True
        ):
            whole.flat[cells] = part
    return found


def _labelled(table: Table, arrays: list[np.ndarray], seen: np.ndarray, prob: float) -> xr.Dataset:
    summaries = zip(("mean", "median", "lower", "upper"), arrays, strict=True)
    return xr.Dataset(
        {name: (table.plan_dims, np.where(table.present, x, np.nan)) for name, x in summaries}
        | {"reports": (table.plan_dims, seen.astype("int32"))},
        coords={dim: table.flows[dim].values for dim in table.plan_dims},
        attrs={"prob": prob},
    )

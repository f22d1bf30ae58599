"""A row for every element of the posterior."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.reporting.study import INTERVAL, by_element, study_of
from pymc_iot.results.convergence import element_names


def moments(array: xr.DataArray) -> pd.DataFrame:
    draws = by_element(array)
    draws = draws.reshape(-1, draws.shape[-1])
    lower, upper = np.quantile(draws, INTERVAL, axis=0)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan,
        "lower_90": lower,
        "upper_90": upper,
    }
    return pd.DataFrame(columns, element_names(array))


def summary(idata: xr.DataTree) -> pd.DataFrame:
    """Summarise the posterior, and say which of its elements the data determined.

    The sampler's own coordinates, which mean nothing alone, are left out.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling any model.

    Returns
    -------
    pandas.DataFrame
        Indexed like ``p[DE]``. The columns are ``mean``, ``sd``, the equal-tailed interval
        ``lower_90`` and ``upper_90``, ArviZ's ``r_hat``, ``ess_bulk`` and ``ess_tail``, and the
        ``contraction`` and ``verdict`` of `identifiability`. What is not known is NaN: R-hat of one
        chain or of a constant, and the last two for a model written by hand.

    Examples
    --------
    >>> row = iot.summary(idata).loc["p[PL]"]
    >>> bool(row["lower_90"] < row["mean"] < row["upper_90"])
    True
    """
    study = study_of(idata)
    table = pd.concat([moments(array) for array in study.shown.values()])
    learned = study.identifiability if study.is_transport else pd.DataFrame()
    for source, columns in (
        (study.convergence.table, ["r_hat", "ess_bulk", "ess_tail"]),
        (learned, ["contraction", "verdict"]),
    ):
        rows = source[~source.index.duplicated()].reindex(table.index, columns=columns)
        table = table.assign(**{name: rows[name].to_numpy() for name in columns})
    return table.rename_axis("quantity")

"""Choose a fit's draws, so that the work on large tables stays within a budget."""

from collections.abc import Mapping
from copy import copy

import numpy as np
import xarray as xr

from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.results.fit import Fit, joined, thinned

INTERVAL = (0.05, 0.95)
MOST_VALUES = 10_000_000
"""The size that an array of one table for each draw is kept near."""


def with_draws(fit: Fit, draws: xr.Dataset) -> Fit:
    """The same model with other draws. This saves building it again."""
    other = copy(fit)
    other.use(draws)
    return other


def with_values(fit: Fit, values: Mapping[str, np.ndarray]) -> Fit:
    """The same model with one chain made of these values, which have a leading axis of draws."""
    dims = fit.model.named_vars_to_dims
    draws = xr.Dataset({k: ((*SAMPLE_DIMS, *dims.get(k, ())), x[None]) for k, x in values.items()})
    labels = {dim: list(fit.model.coords[dim]) for dim in draws.dims if dim not in SAMPLE_DIMS}
    return with_draws(fit, draws.assign_coords(labels))


def at_most(fit: Fit, draws: int) -> Fit:
    return with_draws(fit, thinned(fit.draws, draws))


def affordable(fit: Fit, values: int = MOST_VALUES, least: int = 200) -> Fit:
    """The fit, thinned until one table for each draw makes about this many values."""
    return at_most(fit, max(least, values // fit.table.values.size))


def term(fit: Fit, name: str) -> np.ndarray:
    """One of the fit's terms, with a leading axis of draws."""
    return joined((batch for (batch,) in fit.batches(name)), fit.count)


def by_draw(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """`values` with trailing axes added, to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))

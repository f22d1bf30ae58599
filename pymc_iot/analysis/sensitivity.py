"""Whether a slightly stronger or weaker prior would move the answers."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.comparison import log_likelihood_batches, scoring_draws
from pymc_iot.analysis.draws import at_most, joined
from pymc_iot.analysis.identifiability import columns, row_names
from pymc_iot.analysis.prior import log_priors
from pymc_iot.analysis.quantities import ROUNDING, Quantities, quantities_of
from pymc_iot.model.fit import SAMPLE_DIMS, Fit

SENSITIVE = 0.05
"""The threshold of Kallioinen and others (2024), which ArviZ uses too."""
MOST_ROWS = 200
"""Of one kind of quantity."""
PARAMETERS = ("beta", "p", "q", "total", "sigma", "alpha", "epsilon")
PRIOR_OF = {"round_trip": "f", "net_cost": "f", "p": "u", "q": "v"}
FLAT = "not tested: its prior is flat"


def _largest(array: xr.DataArray) -> np.ndarray:
    """The positions of the largest elements that vary."""
    values = columns(array)
    size = np.abs(values).mean(axis=0)
    varying = np.flatnonzero(np.ptp(values, axis=0) > ROUNDING * size)
    return np.sort(varying[np.argsort(-size[varying], kind="stable")[:MOST_ROWS]])


def _draws(fit: Fit) -> dict[str, pd.DataFrame]:
    """For each kind of quantity, a column of draws for each element."""
    frames = {}
    if "beta" not in fit.draws:
        preview = quantities_of(at_most(fit, 50))
        chosen = {str(name): _largest(array) for name, array in preview.items()}
        batches = [
            {name: x.reshape(len(x), -1)[:, chosen[name]] for name, x in batch.items()}
            for batch in Quantities(fit).batches(fit)
        ]
        for name, kept in chosen.items():
            values = np.concatenate([batch[name] for batch in batches])
            frames[name] = pd.DataFrame(values, columns=np.array(row_names(preview[name]))[kept])
    for name in filter(fit.draws.__contains__, PARAMETERS):
        array, kept = fit.draws[name], _largest(fit.draws[name])
        names = np.array(row_names(array))[kept]
        frames[name] = pd.DataFrame(columns(array)[:, kept], columns=names)
    return frames


def _is_latent(name: str) -> bool:
    """Effects that a learned spread scales. Raising their density would only restate the spread."""
    return name.endswith("_effect") and not name.startswith(("origin", "destination"))


def _power_scaled(fit: Fit, values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    from arviz_stats import psense

    if np.ptp(log_density) < 1e-9:
        return np.zeros(values.shape[1])
    groups = {
        "posterior": {"x": ((*SAMPLE_DIMS, "quantity"), values.reshape(*fit.shape, -1))},
        "log_prior": {"x": (SAMPLE_DIMS, log_density.reshape(fit.shape))},
    }
    coords = {dim: fit.draws[dim].values for dim in SAMPLE_DIMS}
    tree = xr.DataTree.from_dict({name: xr.Dataset(x, coords) for name, x in groups.items()})
    return psense(tree, group="prior", sample_dims=list(SAMPLE_DIMS))["x"].values


def prior_sensitivity(idata: xr.DataTree) -> pd.DataFrame:
    """Say how far each answer moves when the prior, or the likelihood, is raised to a power.

    This is `arviz.psense`, and needs no refit. No power changes a flat prior, such as the
    paper's, so judge those with `identifiability`.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.

    Returns
    -------
    pandas.DataFrame
        Indexed as `identifiability` is, with the 200 largest quantities of each ``kind``. The
        columns ``prior`` and ``likelihood`` are sensitivities, which matter from 0.05. The
        ``verdict`` is "insensitive to the prior", "sensitive to the prior" (to it alone),
        "prior and data both matter", or "not tested: its prior is flat".

    References
    ----------
    N. Kallioinen, T. Paananen, P.-C. Bürkner and A. Vehtari (2024), "Detecting and diagnosing
    prior and likelihood sensitivity with power-scaling".
    """
    fit = scoring_draws(Fit(idata), 20_000_000)
    priors, frames = log_priors(fit), _draws(fit)
    draws = pd.concat(frames.values(), axis=1)
    kinds = [kind for kind, frame in frames.items() for _ in frame]
    scaled = sum((x for name, x in priors.items() if not _is_latent(name)), np.zeros(fit.count))
    sums = (batch.sum(axis=1) for batch in log_likelihood_batches(fit))
    prior = _power_scaled(fit, draws.to_numpy(), scaled)
    likelihood = _power_scaled(fit, draws.to_numpy(), joined(sums, fit.count))
    flat = {name for name, density in priors.items() if np.ptp(density) < 1e-9}
    verdict = np.select(
        [
            (prior >= SENSITIVE) & (likelihood >= SENSITIVE),
            prior >= SENSITIVE,
            np.array([PRIOR_OF.get(kind, kind) in flat for kind in kinds]),
        ],
        ["prior and data both matter", "sensitive to the prior", FLAT],
        "insensitive to the prior",
    )
    frame = pd.DataFrame(
        {"kind": kinds, "prior": prior, "likelihood": likelihood, "verdict": verdict},
        draws.columns.rename("quantity"),
    )
    frame.attrs = {"draws": fit.count}
    return frame

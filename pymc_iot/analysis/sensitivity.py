"""Whether a slightly stronger or weaker prior would move the answers."""

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from pymc_iot.analysis.comparison import log_likelihood_batches, scoring_draws
from pymc_iot.analysis.draws import at_most
from pymc_iot.analysis.identifiability import columns, judged, row_names
from pymc_iot.analysis.prior import custom_priors, log_priors
from pymc_iot.analysis.quantities import ROUNDING, Quantities, quantities_of
from pymc_iot.results.fit import Fit, Result, joined

SENSITIVE = 0.05
"""The threshold of Kallioinen and others (2024), which ArviZ uses too."""
POWERS = (0.99, 1.01)
MOST_ROWS = 200
"""Of one kind of quantity."""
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
    findings = [
        name for name, x in fit.declared.items() if x.role == "finding" or x.owner == "solver"
    ]
    findings = [name for name in judged(fit) if name in findings and name in fit.draws]
    if len(fit.spec.terms) > 1 or not any(fit.declared[name].owner == "cost" for name in findings):
        preview = quantities_of(at_most(fit, 50))
        chosen = {str(name): _largest(array) for name, array in preview.items()}
        batches = [
            {name: x.reshape(len(x), -1)[:, chosen[name]] for name, x in batch.items()}
            for batch in Quantities(fit).batches(fit)
        ]
        for name, kept in chosen.items():
            values = np.concatenate([batch[name] for batch in batches])
            frames[name] = pd.DataFrame(values, columns=np.array(row_names(preview[name]))[kept])
    for name in findings:
        array, kept = fit.draws[name], _largest(fit.draws[name])
        names = np.array(row_names(array))[kept]
        frames[name] = pd.DataFrame(columns(array)[:, kept], columns=names)
    return frames


def _is_top_level(fit: Fit, name: str) -> bool:
    """Whether no learned spread governs the variable.

    Scaling the lower levels of a hierarchy too would report the hierarchy itself as a conflict.
    """
    role = fit.declared[name].role if name in fit.declared else "coordinate"
    if name in custom_priors(fit) or role in ("coordinate", "member"):
        return name in custom_priors(fit) or role == "coordinate"
    parents = ancestors(fit.model[name].owner.inputs)
    return not any(x in fit.model.free_RVs and x.name in fit.draws for x in parents)


def _has_flat_prior(fit: Fit, kind: str, flat: set[str]) -> bool:
    variable = fit.model.named_vars.get(kind, fit.terms["cost"])
    drawn = [fit.model[name] for name in flat if name in fit.model.named_vars]
    free = set(ancestors([variable], blockers=drawn)) & {*fit.model.free_RVs, *drawn}
    learned = {x.name for x in free if x.name in fit.draws}
    return bool(learned) and learned <= flat


def _power_scaled(values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """The sensitivity of each column of draws to a power of the density."""
    from arviz_stats.base import array_stats

    if np.ptp(log_density) < 1e-9:
        return np.zeros(values.shape[1])
    # Powers this near 1 give nearly even weights, which need no smoothing.
    lower, upper = (softmax((power - 1) * log_density)[None] for power in POWERS)
    return np.array(
        [array_stats.power_scale_sense(x[None], lower, upper, *POWERS) for x in values.T]
    ).ravel()


def prior_sensitivity(idata: Result) -> pd.DataFrame:
    """Say how far each answer moves when the prior, or the likelihood, is raised to a power.

    This is the measure of `arviz.psense`, and needs no refit. Of a hierarchical prior, only the top
    level is scaled. No power changes a flat prior, such as the paper's, so judge those with
    `identifiability`.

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

    Examples
    --------
    >>> sensitivity = iot.prior_sensitivity(idata)
    >>> sensitive = sensitivity[sensitivity["prior"] >= 0.05]
    """
    fit = scoring_draws(Fit(idata), 20_000_000)
    priors, frames = log_priors(fit), _draws(fit)
    draws = pd.concat(frames.values(), axis=1)
    kinds = [kind for kind, frame in frames.items() for _ in frame]
    scaled = sum((x for name, x in priors.items() if _is_top_level(fit, name)), np.zeros(fit.count))
    sums = (batch.sum(axis=1) for batch in log_likelihood_batches(fit, by_cell=False))
    prior = _power_scaled(draws.to_numpy(), scaled)
    likelihood = _power_scaled(draws.to_numpy(), joined(sums, fit.count))
    flat = {name for name, density in priors.items() if np.ptp(density) < 1e-9}
    verdict = np.select(
        [
            (prior >= SENSITIVE) & (likelihood >= SENSITIVE),
            prior >= SENSITIVE,
            np.isin(kinds, [kind for kind in frames if _has_flat_prior(fit, kind, flat)]),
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

"""Which of a fit's numbers came from the data, and which from the prior."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.contraction import SOME_SUPPORT, robust_contraction, verdicts
from pymc_iot.analysis.draws import INTERVAL, affordable
from pymc_iot.analysis.prior import prior_fit
from pymc_iot.analysis.quantities import ROUNDING, quantities_of
from pymc_iot.analysis.structure import Structure
from pymc_iot.analysis.support import supports
from pymc_iot.errors import InputError, warn
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.model.doubts import doubts
from pymc_iot.model.parameter import JUDGED
from pymc_iot.results.convergence import element_names
from pymc_iot.results.fit import Fit, Result
from pymc_iot.results.tables import in_view
from pymc_iot.tables.labelled import PLACE_DIMS
from pymc_iot.tables.messages import listing
from pymc_iot.waiting import announced

FEWEST_DRAWS = 20
CHUNK_VALUES = 1_000_000
DERIVED = ("round_trip", "net_cost")


def row_names(array: xr.DataArray) -> list[str]:
    """Names such as ``p[DE]`` and ``net_cost[2010, DE->PL]`` for the elements of one draw."""
    if array.dims[-2:] != PLACE_DIMS:
        return element_names(array)
    origins, destinations = (array[dim].values for dim in PLACE_DIMS)
    pairs = [f"{origin}->{destination}" for origin in origins for destination in destinations]
    labels = {dim: array[dim].values for dim in array.dims[:-2] if dim not in SAMPLE_DIMS}
    labels["->"] = np.array(pairs)
    return element_names(xr.DataArray(np.nan, labels, list(labels), array.name))


def columns(array: xr.DataArray) -> np.ndarray:
    """One row for each draw, and one column for each element."""
    values = array.transpose(*SAMPLE_DIMS, ...).values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def drowned(fit: Fit) -> str | None:
    """A message if the noise, given or learned, hides every cell of the table."""
    medians = {name: float(np.median(fit.values(name))) for name in fit.assembly.noise_values}
    return fit.spec.noise.drowning(fit.table, **medians)


def judged(fit: Fit) -> list[str]:
    """What gets a verdict: the cost's findings, what follows from the cost, and then the rest."""
    owners = {"cost": 0, "margins": 2, "noise": 3}
    ranks = dict.fromkeys(DERIVED, (0, 1)) | {
        name: (JUDGED.index(x.role), owners.get(x.owner, 1))
        for name, x in fit.declared.items()
        if x.role in JUDGED
    }
    return sorted(ranks, key=ranks.__getitem__)


def _rows(posterior: xr.DataArray, prior: xr.DataArray, support: np.ndarray) -> pd.DataFrame:
    after, before = columns(posterior), columns(prior.transpose(*posterior.dims))
    names = np.array(row_names(posterior), object)
    support = np.broadcast_to(support, posterior.shape[2:]).ravel()
    # What the model fixes, such as observed margins or an excluded cell, has nothing to learn.
    low, high = before.min(axis=0), before.max(axis=0)
    varying = np.flatnonzero(high - low > ROUNDING * np.abs(high))
    frames = []
    for chunk in np.array_split(varying, 1 + after.size // CHUNK_VALUES):
        x, x_prior = after[:, chunk], before[:, chunk]
        lower, upper = np.quantile(x, INTERVAL, axis=0)
        robust = robust_contraction(x, x_prior)
        frame = {
            "kind": posterior.name,
            "mean": x.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "contraction": 1 - x.var(axis=0) / x_prior.var(axis=0),
            "robust_contraction": robust,
            "determinable": support[chunk] >= SOME_SUPPORT,
            "verdict": verdicts(robust, support[chunk]),
        }
        frames.append(pd.DataFrame(frame, names[chunk]))
    return pd.concat(frames)


def partial_cautions(structure: Structure) -> list[str]:
    """What the filled cells rest on, where the table was seen only in part."""
    table, cautions = structure.fit.table, []
    if (partial := table.partial) is None:
        return []
    if partial.names and structure.size and structure.cost_rank == 0:
        cautions.append(
            "Totals alone do not determine a cost: any cost can be scaled to them. The cost, and "
            "so the pattern of the filled table, comes from the prior. Add some cells, flows "
            "between regions, or a prior for the cost from a study of a similar table."
        )
    elif not table.seen.any():
        cautions.append(
            "No single flow was observed, so the filled flows could not be checked. They take the "
            "cost to shape flows within a block as it does between blocks."
        )
    if (partial.has_range & ~partial.in_sums).any():
        cautions.append(
            "Some blank cells are known only by their bounds. Their sum rests on the shape of the "
            "noise, which the published cells hardly show, and can be out by a factor of two. "
            "Give published totals if there are any."
        )
    if partial.leaves_nothing:
        cautions.append(
            "The published cells already add up to the totals, so every suppressed cell is filled "
            "with zero. If the totals leave out what was suppressed, fit again without the totals."
        )
    return cautions


def _cautions(structure: Structure, frame: pd.DataFrame) -> list[str]:
    fit, cautions = structure.fit, []
    kinds, hidden = set(frame["kind"]), frame[~frame["determinable"]]
    if fit.note:
        cautions.append(f"Net costs are given for {fit.note}, relative to each other.")
    if not structure.checked:
        cautions.append(
            f"With {structure.size:,} cost parameters, the model is too large for its rank to be "
            "found. Of the costs, only the net costs of observed pairs are taken as determinable."
        )
    if not fit.spec.solver.entropic:
        cautions.append(
            "The exact plan stays the same over a whole range of costs, so the flows can bound a "
            "cost but never pin it down."
        )
    cautions += partial_cautions(structure)
    if structure.saturated and not fit.table.sources and fit.table.seen.any():
        cautions.append(
            "The cost is free to match every observed flow, so a close fit is no evidence for the "
            "model, and the flows cannot tell cost from noise."
        )
    cautions += dict.fromkeys(
        x.caution for name, x in fit.declared.items() if x.caution and name in kinds
    )
    trips = hidden.index[hidden["kind"] == "round_trip"]
    if len(trips) and structure.checked:
        borders = dict.fromkeys(name.removeprefix("round_trip[")[:-1] for name in trips)
        cautions.append(
            f"The flows cannot determine the round trip across {listing(borders, 6)}. Unless "
            "routes pass through a place, dearer borders look the same as fewer people moving "
            "there."
        )
    if "p" in set(hidden["kind"]):
        cautions.append(
            "The observed cells do not determine every place's total, so the shares p and q rest "
            "in part on the prior."
        )
    cautions += filter(None, [fit.settings["decided"].get("dependence")])
    if improper := fit.settings["decided"].get("improper"):
        cautions.append(
            f"The prior of {listing(improper)} is improper, so what was learned is measured "
            "against the default priors."
        )
    if fit.spec.is_anchored:
        cautions.append(
            "The reports cannot show the overall level of the true flows. It rests on taking "
            f"the report {fit.spec.anchor} to be complete on average."
        )
    return cautions


@announced("Finding what the table determines.")
def identifiability(idata: Result) -> pd.DataFrame:
    """Say which of a fit's numbers came from the data, and which from the prior.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.

    Returns
    -------
    pandas.DataFrame
        One row for each quantity that the model does not fix, named like ``round_trip[DE<->PL]``,
        ``net_cost[DE->PL]``, ``p[DE]`` or ``f[DE->PL]``. Determinable ones come first.

        ``kind``
            The name before the bracket.
        ``mean``, ``lower``, ``upper``
            The posterior mean and 90% interval.
        ``contraction``
            1 - posterior variance / prior variance. A heavy-tailed prior inflates it.
        ``robust_contraction``
            The same on the scale that makes the prior normal, such as the log scale for a
            log-normal prior. The verdict uses this one.
        ``determinable``
            Whether the observed cells could determine the quantity if they held no noise.
        ``verdict``
            "learned" (determinable, and a robust contraction of 0.75), "partly learned" (0.5),
            "mostly prior-driven" (less), or "not determined" (narrowed, but not determinable).

        Its ``attrs`` hold the numbers of ``equations`` and ``unknowns``, the ``rank`` of the map
        between them (None for the exact solver or a very large model), the number of ``draws``
        behind the net costs and round trips, and ``cautions``, a list of sentences.

    Warns
    -----
    FitWarning
        If sigma is so large against the cells that the fit says nothing.

    Examples
    --------
    >>> verdicts = iot.identifiability(idata)["verdict"]
    >>> verdicts["p[PL]"]
    'learned'
    """
    fit = in_view(idata)
    if fit.count < FEWEST_DRAWS:
        raise InputError(f"{fit.count} draws cannot show what was learned. Sample for longer.")
    prior, thin, structure = prior_fit(fit), affordable(fit), Structure(fit)
    support = supports(structure)
    after = dict(fit.draws.items()) | dict(quantities_of(thin).items())
    before = dict(prior.draws.items()) | dict(quantities_of(affordable(prior)).items())
    frames = [
        _rows(after[name], before[name], support.get(name, np.ones(())))
        for name in judged(fit)
        if name in after and name in before
    ]
    frame = pd.concat(frames).sort_values("determinable", ascending=False, kind="stable")
    if noisy := drowned(fit):
        warn(noisy)
    doubted = [doubt.message for doubt in doubts(fit.spec, fit.assembly.scope)]
    cautions = [*filter(None, [noisy]), *doubted, *_cautions(structure, frame)]
    frame.attrs = structure.counts() | {"draws": thin.count, "cautions": cautions}
    return frame.rename_axis("quantity")

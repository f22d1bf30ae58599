"""The model of couples with continuous traits."""

from __future__ import annotations

import json
import logging
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError, warn
from pymc_iot.matching import traits
from pymc_iot.matching.priors import DIMS, PRIORS
from pymc_iot.matching.profile import Approximation, Market, approximate
from pymc_iot.model.lazy import ops, pm, pt
from pymc_iot.model.priors import from_prior
from pymc_iot.model.table import data
from pymc_iot.tables.messages import listing
from pymc_iot.waiting import announced

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

logger = logging.getLogger(__name__)

LIKELIHOODS = ("auto", "normal", "exact")
MOST_SHIFT, MOST_STRETCH = 0.5, 0.2
MOST_EXACT_CELLS = 90_000
"""A solve of this size for every gradient makes a run of some minutes."""
MOST_AFFINITIES = 2500
SETTINGS = "matching_settings"


def is_matching_fit(idata: Any) -> bool:
    """Whether this is a result of a model from `build_matching`."""
    return (
        isinstance(idata, xr.DataTree)
        and "constant_data" in idata.children
        and SETTINGS in idata["constant_data"].coords
    )


def _normal(affinity: Variable, found: Approximation) -> Variable:
    gap = affinity.ravel() - data(found.mode)
    return (gap * (data(found.score) - (data(found.information) * gap).sum(axis=1) / 2)).sum()


def _exact(affinity: Variable, market: Market, left: np.ndarray, right: np.ndarray) -> Variable:
    """The log of the chance of each person's own partner, in the plan that matches everyone."""
    surplus = data(market.x) @ affinity @ data(market.y.T)
    plan = ops.sinkhorn(data(market.rows), data(market.columns), -surplus, 1.0)
    rows, columns = (np.unique(x, axis=0, return_inverse=True)[1] for x in (left, right))
    logp = pt.log(plan.ravel()[data(rows * len(market.y) + columns, "int64")]).sum()
    return pt.switch(pt.isnan(logp), -np.inf, logp)


def _doubt(found: Approximation, names: list[str]) -> str | None:
    """What is wrong with the normal approximation, if anything is."""
    excess = np.maximum(np.abs(found.shift) / MOST_SHIFT, np.abs(found.stretch) / MOST_STRETCH)
    if (excess <= 1).all():
        return None
    worst = [names[k] for k in np.argsort(-excess) if excess[k] > 1]
    return (
        f"The likelihood is far from normal for {listing(worst, 4)}, as happens with rare "
        "categories, outliers, or few couples for so many traits."
    )


@announced("Building the model.")
def build_matching(
    left: Any, right: Any, *, prior: Any = "wide", likelihood: str = "auto"
) -> pm.Model:
    """Build the PyMC model of who pairs with whom, from each partner's traits.

    The chance that ``i`` pairs with ``j`` is proportional to ``exp(x_i' A y_j + a_i + b_j)``, where
    each person's own effect makes everyone match once (Dupuy and Galichon, 2014). The variable
    ``affinity``, with dims (``left_trait``, ``right_trait``), is ``A`` on standardised traits. A
    positive entry means that the two traits attract.

    Parameters
    ----------
    left, right : pandas.DataFrame
        A row for each couple, paired by index, and a column for each trait. A text or categorical
        column becomes one trait for each value but the most common, named ``column[T.value]``.
    prior : {"wide", "sparse", "low-rank"} or a prior, default "wide"
        Student's t for each entry; a spike and slab, if most entries should be zero; or a matrix
        Cauchy, if a few indices of the traits should explain the sorting. Or a distribution, such
        as ``pm.Normal.dist(0, 0.5)``, or a function of ``(name, dims)`` that makes the variable.
    likelihood : {"auto", "normal", "exact"}, default "auto"
        "normal" expands the likelihood about its mode, once, so sampling costs the same for any
        number of couples. "exact" solves for the plan at every step. "auto" is "normal" unless
        that fails its check against "exact" and the sample is small.

    Returns
    -------
    pymc.Model

    Raises
    ------
    InputError
        If a value is missing, or a trait is constant or can be made from others.

    Warns
    -----
    FitWarning
        If the normal likelihood is used although it failed its check.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> men = pd.DataFrame(rng.normal(size=(100, 2)), columns=["education", "height"])
    >>> women = men + 2 * rng.normal(size=(100, 2))
    >>> iot.build_matching(men, women).named_vars_to_dims["affinity"]
    ('left_trait', 'right_trait')
    """
    if isinstance(prior, str) and prior not in PRIORS:
        raise InputError(f"prior must be one of {listing(PRIORS)}, or a prior, not {prior!r}.")
    if likelihood not in LIKELIHOODS:
        raise InputError(f"likelihood must be one of {listing(LIKELIHOODS)}, not {likelihood!r}.")
    left = traits.as_frame(left, "left")
    right = traits.paired(left, traits.as_frame(right, "right"))
    traits.check_complete(left, right)
    x, y = sides = traits.standardised(left), traits.standardised(right)
    names = [f"{a} with {b}" for a in x.names for b in y.names]
    if len(names) > MOST_AFFINITIES:
        raise InputError(
            f"These traits make {len(names):,} affinities, and the limit is {MOST_AFFINITIES:,}. "
            "Leave some out, or group the values of text columns."
        )
    for note in x.notes + y.notes:
        logger.info(note)
    market, shape = Market(x.values, y.values), (len(x.names), len(y.names))
    found = approximate(market)
    doubt = _doubt(found, names)
    if likelihood == "auto":
        likelihood = "exact" if doubt and market.cells <= MOST_EXACT_CELLS else "normal"
    if doubt and likelihood == "exact":
        logger.info("%s Using the exact likelihood, which is slower.", doubt)
    elif doubt:
        remedy = "Group, transform or leave out those traits, or set likelihood to 'exact'."
        warn(f"{doubt} Their intervals are rough. {remedy}")
    settings = {
        "prior": prior if isinstance(prior, str) else "your own",
        "likelihood": likelihood,
        "doubt": doubt,
        "shift": float(np.abs(found.shift).max()),
        "stretch": float(np.abs(found.stretch).max()),
        "source": left.attrs.get("source"),
        "notes": [*str(left.attrs.get("notes", "")).splitlines(), *x.notes, *y.notes],
    }
    coords = {DIMS[0]: x.names, DIMS[1]: y.names, SETTINGS: [json.dumps(settings, default=str)]}
    with pm.Model(coords=coords, model=None) as model:
        if isinstance(prior, str):
            affinity = PRIORS[prior](shape, market.count**-0.5)
        else:
            affinity = from_prior(prior, "affinity", DIMS)
        if likelihood == "exact":
            evidence = _exact(affinity, market, x.values, y.values)
        else:
            evidence = _normal(affinity, found)
        # The people's effects tie the couples together, so they are one observation.
        pm.CustomDist("couples", evidence, logp=lambda _, x: x, observed=float(market.count))
        for name, dim, side in zip(("left", "right"), DIMS, sides, strict=True):
            pm.Data(f"{name}_mean", side.centre, dims=dim)
            pm.Data(f"{name}_sd", side.spread, dims=dim)
        pm.Data("couple_count", [market.count], dims=SETTINGS)
        pm.Data("correlation", market.moments / (market.count - 1), dims=DIMS)
        pm.Data("affinity_mode", found.mode.reshape(shape), dims=DIMS)
        pm.Data("affinity_information", found.information)
    return model

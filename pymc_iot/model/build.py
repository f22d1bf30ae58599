"""Check a model's choices against each other and the table, and fill in the defaults."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model.costs import Cost
from pymc_iot.model.flow_noise import LogNormal, NegativeBinomial
from pymc_iot.model.lazy import pm
from pymc_iot.model.margins import MARGINS
from pymc_iot.model.noise import Gaussian, Noise
from pymc_iot.model.priors import Priors, positive_or_none
from pymc_iot.model.reports import anchor_report, reporting_sides
from pymc_iot.model.solvers import Sinkhorn, Solver
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table
from pymc_iot.tables.messages import listing

logger = logging.getLogger(__name__)

_TAKEN_NAMES = re.compile(
    "alpha|beta|cell|chain|cost|covariate|coverage|draw|edge|epsilon|f|flow|offset|p|pair|place|"
    "plan|q|settings|sigma|stay|total|u|v|.*/.*"
)


def _default_noise(table: Table, solver: Solver) -> Noise:
    noise: Noise
    if not solver.entropic:
        noise, reason = Gaussian(), "the exact plan is zero in most cells"
    elif table.is_counts:
        noise, reason = NegativeBinomial(), "the flows are whole numbers"
    elif not table.reports and np.allclose(np.nansum(table.values, axis=(-2, -1)), 1, atol=1e-3):
        noise, reason = Gaussian(), "the flows are shares that sum to 1"
    elif limit := LogNormal.limit(table):
        noise = LogNormal(zeros="censored")
        reason = f"the flows are not whole numbers; a zero is read as less than {limit:g}"
    else:
        noise, reason = LogNormal(), "the flows are not whole numbers"
    logger.info("Using %s noise, because %s.", type(noise).__name__, reason)
    return noise


def _check_kind(value: Any, kind: type, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r}.")


def _check_combination(spec: Specification) -> None:
    table = spec.table
    if spec.margins not in MARGINS:
        raise InputError(f"margins must be one of {listing(MARGINS)}, not {spec.margins!r}.")
    if spec.strata not in ("shared", "pooled"):
        raise InputError(f"strata must be 'shared' or 'pooled', not {spec.strata!r}.")
    if spec.strata == "pooled" and not table.strata:
        raise InputError("A pooled cost needs strata. Name their column with by=, or --by.")
    if clashes := [dim for dim in table.strata if _TAKEN_NAMES.fullmatch(dim)]:
        raise InputError(f"Rename the stratum {listing(clashes)}: the model needs that name.")
    if not spec.solver.entropic and not spec.noise.paper:
        raise InputError(
            f"The exact plan is zero in most cells, where {type(spec.noise).__name__} noise allows "
            "no flow at all. Use Gaussian noise, or the Sinkhorn solver."
        )
    if not spec.solver.entropic and spec.margins == "free":
        raise InputError(
            "Free margins are the potentials of an entropic plan. Use the Sinkhorn solver, "
            "or margins 'uniform' or 'observed'."
        )
    if spec.margins == "observed" and (table.has_gaps or table.reports):
        raise InputError(
            "Observed margins need one complete table: with gaps or several reports, the true row "
            "and column sums are unknown. Use margins 'free' or 'uniform'."
        )


def _explain(spec: Specification) -> None:
    """Say what was decided for the user, and what the table cannot show."""
    table = spec.table
    if stayed := np.nansum(table.values[..., ~table.allowed]):
        logger.info("Leaving out %g stayers. To keep them, set diagonal to 'include'.", stayed)
    for report, side in spec.reporters.items():
        if side is None:
            logger.info(
                "The report %s gets one undercount for all places, as its name does not say who "
                "counted. Say 'origin' or 'destination' in reporters= (--reporter).",
                report,
            )
        else:
            logger.info("Taking the report %s to be counted at the %s.", report, side)
    if spec.anchor is not None:
        logger.info("The level of the true flows is that of the report %s.", spec.anchor)
    seen = table.observed.any(axis=0) if table.reports else table.observed
    for dim, labels, axis in (("from", table.origins, -1), ("to", table.destinations, -2)):
        unseen = ~seen.any(axis=axis).reshape(-1, len(labels)).all(axis=0)
        if unseen.any():
            warnings.warn(
                f"No flow {dim} {listing(np.array(labels)[unseen])} was observed"
                f"{' in some stratum' if table.strata else ''}, so the size of those flows, and "
                "with them the total and the shares, comes from the prior.",
                FitWarning,
                stacklevel=3,
            )


def specify(
    flows: Any,
    cost: Cost,
    solver: Solver | None = None,
    noise: Noise | None = None,
    margins: str | None = None,
    *,
    diagonal: str = "exclude",
    strata: str = "shared",
    reporters: Mapping[str, str | None] | None = None,
    anchor: str | None = None,
    penalty: float | None = None,
) -> Specification:
    """The arguments of `build_model`, with their defaults filled in."""
    _check_kind(cost, Cost, "cost", "ToeplitzCost() or GraphCost(graph)")
    solver = Sinkhorn() if solver is None else solver
    _check_kind(solver, Solver, "solver", "Exact() or Sinkhorn()")
    table = Table(flows, diagonal)
    noise = _default_noise(table, solver) if noise is None else noise
    _check_kind(noise, Noise, "noise", "Gaussian() or NegativeBinomial()")
    if margins is None:
        margins = "uniform" if noise.paper or not solver.entropic else "free"
    spec = Specification(
        table,
        cost,
        solver,
        noise,
        margins,
        diagonal,
        strata,
        reporting_sides(table, reporters),
        anchor_report(table, anchor),
        positive_or_none(penalty, "penalty"),
    )
    _check_combination(spec)
    return spec


def build_model(
    flows: Any,
    cost: Cost,
    solver: Solver | None = None,
    noise: Noise | None = None,
    margins: str | None = None,
    *,
    diagonal: str = "exclude",
    strata: str = "shared",
    priors: Mapping[str, Any] | None = None,
    reporters: Mapping[str, str | None] | None = None,
    anchor: str | None = None,
    penalty: float | None = None,
) -> pm.Model:
    """Build the PyMC model of a table of flows.

    Parameters
    ----------
    flows : DataArray, DataFrame or array
        Rows are origins and columns are destinations. NaN is "not observed". A dimension named
        ``report`` holds several measurements of one table; any other holds strata.
    cost : ToeplitzCost, GeneralCost, GraphCost or LinearCost
        The structure of the cost.
    solver : Exact or Sinkhorn, default Sinkhorn()
    noise : Gaussian, Poisson, NegativeBinomial or LogNormal, optional
        By default negative binomial for whole numbers, Gaussian for shares or the exact solver,
        and otherwise log-normal. The choice is logged.
    margins : {"uniform", "observed", "free"}, optional
        The paper's priors on u and v, the table's own sums, or an effect for each origin and
        destination. By default "uniform" with Gaussian noise, and otherwise "free".
    diagonal : {"exclude", "include"}, default "exclude"
        Whether the cells whose origin is their destination are modelled.
    strata : {"shared", "pooled"}, default "shared"
        Whether strata have one cost, or each its own near a common one.
    priors : mapping, optional
        Replaces priors, by the variable's name. Each is a number or array (which fixes the
        variable), a distribution such as ``pm.HalfNormal.dist(1)``, an object with
        ``create_variable(name)``, or a function of ``(name, dims)`` that makes the variable.
    reporters : mapping, optional
        For each report, who counted: "origin", "destination", or None for one undercount over
        all places. By default it follows from names such as "sender" and "receiver".
    anchor : str, optional
        The report taken to be complete on average, with each place weighted by the flow that it
        reports. Nothing in the data can settle this. By default it is the one that counts most.
    penalty : float, optional
        The cost of staying when the diagonal is excluded. By default 10 against costs that sum to
        1, and 1000 against costs on a log scale.

    Returns
    -------
    pymc.Model
        A plain model. Its observed variable is ``flow``. To fit another table, build another.
    """
    spec = specify(
        flows,
        cost,
        solver,
        noise,
        margins,
        diagonal=diagonal,
        strata=strata,
        reporters=reporters,
        anchor=anchor,
        penalty=penalty,
    )
    replacements = Priors(priors)
    replacements.give(cost.parameter, cost.prior)
    spec.noise.check(spec.table)
    cost.check(spec.table, replacements)
    model, _ = spec.assemble(replacements)
    replacements.check_all_used()
    _explain(spec)
    return model

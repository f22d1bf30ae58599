"""Check a model's choices against each other and the table, and fill in the defaults."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pymc_iot.errors import InputError, warn
from pymc_iot.gravity.blocks import ratio
from pymc_iot.model import parts
from pymc_iot.model.assembly import Assembly
from pymc_iot.model.attributes import Attributes
from pymc_iot.model.costs.base import Cost
from pymc_iot.model.costs.level import with_level
from pymc_iot.model.doubts import doubts
from pymc_iot.model.lazy import pm
from pymc_iot.model.margins import MARGINS
from pymc_iot.model.noise.adaptive import Adaptive
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.noise.gaussian import Gaussian
from pymc_iot.model.parameter import positive_or_none
from pymc_iot.model.partial import CARRIED, Partial, suspected_threshold
from pymc_iot.model.periods import in_order
from pymc_iot.model.scope import Scope
from pymc_iot.model.singles import existing_types, singles_of
from pymc_iot.model.solvers import Sinkhorn, Solver
from pymc_iot.model.sources import anchor_source, reporting_sides
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table, check_room
from pymc_iot.tables.labelled import PLACE_DIMS, cell_name, labelled, natural_order
from pymc_iot.tables.messages import listing
from pymc_iot.waiting import announced

logger = logging.getLogger(__name__)

FOLD = "cross_validation_fold"
CLOSED_FROM = 30
"""In counts: a total that is usually larger does not fall to zero by chance."""
_TAKEN_NAMES = re.compile(
    "cell|chain|cost|covariates?|draw|edge|flow|offset|pair|place|plan|settings|sum|bound|partition|.*/.*"
)


def _default_noise(table: Table, solver: Solver) -> Noise:
    if not solver.entropic:
        reason = "the exact plan is zero in most cells"
    elif (
        table.is_counts
        or table.sources
        or table.singles is not None
        or table.partial is not None
        or not np.allclose(np.nansum(table.values, axis=(-2, -1)), 1, atol=1e-3)
    ):
        return Adaptive()
    else:
        reason = "the flows are shares that sum to 1"
    logger.info("Using Gaussian noise, because %s.", reason)
    return Gaussian()


def _arranged(flows: Any, cost: Cost, diagonal: str, drift: str | None) -> Table:
    """The table in the order that the model needs, less the pairs that do not exist."""
    flows = flows if drift is None else in_order(flows, drift)
    if any(term.follows_order for term in cost.summands()):
        orders = {dim: natural_order(flows[dim].values) for dim in PLACE_DIMS}
        flows = flows.isel({dim: order for dim, order in orders.items() if order is not None})
    table = Table(flows, diagonal, drift)
    absent = np.zeros(table.seen.shape, bool)
    for term in cost.summands() if table.has_gaps else ():
        for facts in term.covariate_tables(table).values():
            absent |= np.isnan(facts.values) & table.allowed & ~table.seen
    if absent.any():
        first = cell_name(table.flows[0] if table.sources else table.flows, np.argwhere(absent)[0])
        logger.info(
            "Leaving out %d cells, such as %s, that have neither a flow nor every covariate. They "
            "are taken not to exist, and are not filled in.",
            absent.sum(),
            first,
        )
    if drift and (closed := _closed(table)).any():
        return Table(table.flows.where(~closed), diagonal, drift, absent | closed)
    return Table(flows, diagonal, drift, absent) if absent.any() else table


def _closed(table: Table) -> np.ndarray:
    """The cells of a place in the periods in which it had no flow at all, though it has many.

    No step of a random walk in logs reaches zero, and trying to would make every step larger.
    """
    flows = table.counted.max(axis=0) if table.sources else table.counted
    closed, names = np.zeros(flows.shape, bool), []
    if not table.positive.size:
        return closed
    step = max(table.resolution, table.positive.min() * (not table.is_counts))
    for axis, places in ((-1, table.origins), (-2, table.destinations)):
        totals = flows.sum(axis, keepdims=True)
        usual = ratio(totals.sum(axis=0), (totals > 0).sum(axis=0))
        whole = (table.seen | ~table.present).all(axis, keepdims=True)
        empty = whole & (totals == 0) & (usual > CLOSED_FROM * step)
        closed |= empty & table.present
        names += list(np.array(places)[empty.reshape(-1, len(places)).any(axis=0)])
    if names:
        warn(
            f"{listing(dict.fromkeys(names))} sent or received no flow at all in some "
            f"{table.drift}, and is taken to be closed then. If that was at the end, it stays "
            "closed in a forecast. If those flows were only not recorded, leave them blank."
        )
    return closed


def _usual_diagonal(flows: Any, unmatched: Any) -> str:
    """Two partners of one age are a match like any other, unless the table has none."""
    if unmatched is None:
        return "exclude"
    alike = np.equal.outer(flows["origin"].values, flows["destination"].values)
    return "include" if (flows.values[..., alike] > 0).any() else "exclude"


def _check_kind(value: Any, kind: type, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r}.")


def _check_combination(spec: Specification) -> None:
    table = spec.table
    if spec.margins not in MARGINS:
        raise InputError(f"margins must be one of {listing(MARGINS)}, not {spec.margins!r}.")
    if spec.strata not in ("shared", "pooled"):
        raise InputError(f"strata must be 'shared' or 'pooled', not {spec.strata!r}.")
    if spec.strata == "pooled" and not set(table.strata) - {table.drift}:
        besides = " besides the drift" if table.drift else ""
        raise InputError(
            f"A pooled cost needs strata{besides}. Name their column with by=, or --by."
        )
    if sum(term.is_per_pair for term in spec.terms) > 1:
        raise InputError("The cost has PairEffects twice. Keep one.")
    if table.drift and (spec.noise.on_shares or MARGINS[spec.margins].solved):
        raise InputError(
            "A drift moves each place's flows by steps, so it needs free margins, the Sinkhorn "
            "solver, and noise other than Gaussian. Leave those at their defaults."
        )
    if clashes := [dim for dim in table.strata if _TAKEN_NAMES.fullmatch(dim)]:
        raise InputError(f"Rename the stratum {listing(clashes)}: the model needs that name.")
    if not spec.solver.entropic and not spec.noise.on_shares:
        raise InputError(
            f"The exact plan is zero in most cells, where {type(spec.noise).__name__} noise allows "
            "no flow at all. Use Gaussian noise, or the Sinkhorn solver."
        )
    if table.attributes and (spec.margins != "free" or table.drift):
        raise InputError(
            "push, pull and constrained describe the places' effects, so they need free margins "
            "and the Sinkhorn solver, with no unmatched agents and no drift. Years can be plain "
            "strata, and the attributes may vary by them."
        )
    if table.partial and spec.noise.on_shares:
        raise InputError(
            "Gaussian noise scales the table to sum to 1, so bounds, totals and blocks have no "
            "meaning for it. Use the default noise and the Sinkhorn solver."
        )
    MARGINS[spec.margins].check(table, spec.solver)


def _explain(spec: Specification, scope: Scope) -> None:
    """Say what was decided for the user, and what the table cannot show."""
    table, is_fold = spec.table, spec.table.flows.attrs.get(FOLD)
    if scope.decided["quasi"]:
        logger.info("Using the Poisson regression's estimate. Errors: %s.", scope.decided["errors"])
        # A fold is scored by its hidden flows, and shows no coefficients.
        if not is_fold and (dependence := scope.decided.get("dependence")):
            warn(dependence)
    elif reason := scope.decided.get("why not quasi"):
        logger.info("Using the likelihood of each cell, because %s.", reason)
        if table.constrained and table.attributes and table.attributes.values:
            warn(
                f"Each cell is scored on its own, because {reason}, so the intervals of push and "
                "pull count a place once for each of its flows, and are too narrow. Leave out "
                "constrained, so that each place keeps an effect of its own."
            )
    if not is_fold and (threshold := suspected_threshold(table)):
        warn(threshold)
    for doubt in doubts(spec, scope):
        if doubt.is_fault:
            warn(doubt.message)
        else:
            logger.info(doubt.message)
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
    if spec.is_anchored:
        logger.info("The level of the true flows is that of the report %s.", spec.anchor)
    for dim, labels, axis in (("from", table.origins, -1), ("to", table.destinations, -2)):
        side = "origin" if axis == -1 else "destination"
        if table.attributes and table.attributes.effect_kind(side) != "free":
            continue  # Its attributes predict such a place.
        lacking = table.present.any(axis=axis) & ~table.informed.any(axis=axis)
        lacking = lacking.all(axis=0) if table.drift else lacking  # Neighbours fill in the rest.
        unseen = lacking.reshape(-1, len(labels)).any(axis=0)
        if unseen.any() and table.singles is None:
            warn(
                f"No flow {dim} {listing(np.array(labels)[unseen])} was observed"
                f"{' in some stratum' if table.strata else ''}, so the size of those flows, and "
                "with them the total and the shares, comes from the prior."
            )


def specify(
    flows: Any,
    cost: Cost,
    solver: Solver | None = None,
    noise: Noise | None = None,
    margins: str | None = None,
    *,
    diagonal: str | None = None,
    strata: str = "shared",
    reporters: Mapping[str, str | None] | None = None,
    anchor: str | None = None,
    penalty: float | None = None,
    drift: str | None = None,
    unmatched: Any = None,
    bounds: Any = None,
    outflows: Any = None,
    inflows: Any = None,
    blocks: Any = None,
    push: Any = None,
    pull: Any = None,
    constrained: str | None = None,
) -> Specification:
    """The arguments of `build_model`, with their defaults filled in."""
    _check_kind(cost, Cost, "cost", "ToeplitzCost() or GraphCost(graph)")
    solver = Sinkhorn() if solver is None else solver
    _check_kind(solver, Solver, "solver", "Exact() or Sinkhorn()")
    flows = labelled(flows, "flows")
    check_room(flows.size, 1)
    kept = {name: flows[name].reset_coords(drop=True) for name in CARRIED if name in flows.coords}
    flows = flows.drop_vars(kept)
    flows = flows if unmatched is None else existing_types(flows, unmatched)
    diagonal = _usual_diagonal(flows, unmatched) if diagonal is None else diagonal
    table = _arranged(flows, cost, diagonal, drift)
    table.partial = Partial.given(table, kept, bounds, outflows, inflows, blocks)
    table.check_something_moved()
    if unmatched is not None:
        if margins not in (None, "free", "unmatched"):
            raise InputError(
                f"With unmatched agents the margins cannot be {margins!r}. Leave them out."
            )
        table.singles, margins = singles_of(unmatched, table), "unmatched"
        cost = with_level(cost, table)
    table.attributes = Attributes.given(table, push, pull, constrained)
    noise = _default_noise(table, solver) if noise is None else noise
    _check_kind(noise, Noise, "noise", "Gaussian() or NegativeBinomial()")
    if margins is None:
        margins = "uniform" if noise.on_shares or not solver.entropic else "free"
    spec = Specification(
        table,
        cost,
        solver,
        noise,
        margins,
        diagonal,
        strata,
        reporting_sides(table, reporters),
        anchor_source(table, anchor),
        positive_or_none(penalty, "penalty"),
    )
    _check_combination(spec)
    return spec


def check_terms(spec: Specification, priors: Mapping[str, Any] | None) -> None:
    """Refuse a cost that the table does not suit, without waiting for PyMC to import."""
    # A fold of a table that passed may hide all that shows a coefficient. Its prior then stands.
    for term in () if spec.table.flows.attrs.get(FOLD) else spec.terms:
        term.check_table(spec.table, list(priors or ()))


@announced("Building the model.")
def build_model(
    flows: Any,
    cost: Cost,
    solver: Solver | None = None,
    noise: Noise | None = None,
    margins: str | None = None,
    *,
    diagonal: str | None = None,
    strata: str = "shared",
    priors: Mapping[str, Any] | None = None,
    reporters: Mapping[str, str | None] | None = None,
    anchor: str | None = None,
    penalty: float | None = None,
    drift: str | None = None,
    unmatched: Any = None,
    bounds: Any = None,
    outflows: Any = None,
    inflows: Any = None,
    blocks: Any = None,
    push: Any = None,
    pull: Any = None,
    constrained: str | None = None,
    name: str | None = None,
) -> pm.Model:
    """Build the PyMC model of a table of flows.

    Parameters
    ----------
    flows : DataArray, DataFrame or array
        Rows are origins and columns are destinations. NaN is "not observed". A dimension named
        ``report`` holds several measurements of one table; any other holds strata.
    cost : Cost
        The structure of the cost, such as ``GraphCost(borders)``, or a sum of costs.
    solver : Exact or Sinkhorn, default Sinkhorn()
    noise : Noise, optional
        The default is skewed, and its spread depends on the size of the flow. Where it can, it
        fits the cost as `QuasiPoisson` does. Shares that sum to 1, and the exact solver, get
        `Gaussian` noise. The choice is logged.
    margins : {"uniform", "observed", "free"}, optional
        The paper's priors on u and v, the table's own sums, or an effect for each origin and
        destination. By default "uniform" with Gaussian noise, and otherwise "free".
    diagonal : {"exclude", "include"}, optional
        Whether the cells whose origin is their destination are modelled. By default they are not,
        unless `unmatched` is given and they hold matches.
    strata : {"shared", "pooled"}, default "shared"
        Whether strata have one cost, or each its own near a common one.
    priors : mapping, optional
        Replaces priors, by the variable's name. Each is a number or array (which fixes the
        variable), a distribution such as ``pm.HalfNormal.dist(1)``, an object with
        ``create_variable(name)``, or a function of ``(name, dims)`` that makes the variable.
        Labelled values are matched by label, and a mapping gives priors to some elements alone,
        as ``{"beta": {"distance": pm.Normal.dist(1, 0.2)}}``.
    reporters : mapping, optional
        For each report, who counted: "origin", "destination", or None for one undercount over
        all places. By default it follows from names such as "sender" and "receiver".
    anchor : str, optional
        The report taken to be complete on average, with each place weighted by the flow that it
        reports. Nothing in the data can settle this. By default it is the one that counts most.
    penalty : float, optional
        The cost of staying when the diagonal is excluded. By default 10 against costs that sum to
        1, and 1000 against costs on a log scale.
    drift : str, optional
        An ordered stratum, such as ``"year"`` or ``"age"``, along which the cost's parameters and
        the margins move by learned steps. The parameters gain that dim.
    unmatched : pair of pandas.Series, optional
        How many of each origin, and of each destination, stayed single: by label, and by stratum
        if there are any. The matches are then ``sqrt(single_i * single_j) * exp(-cost_ij)``, as in
        Choo and Siow (2006), so the joint surplus is ``-2 * cost``, and covariates may be constant
        or one-sided. A built-in cost that holds no constant gains one, ``cost_level``.
    bounds : pair of numbers or of tables, optional
        The range, ends included, in which every blank cell lies, such as ``(0, 9)`` where small
        cells were suppressed. In a table of bounds, NaN is no bound. Ranges that `read_flows` kept
        are used too.
    outflows, inflows : pandas.Series, optional
        Known totals of some places or all, labelled by any strata and then the place. Filled tables
        add up to them. By default, those that ``read_flows(totals=True)`` kept.
    blocks : pair, or list of pairs, optional
        Each place's group as a Series, and a table of the flows between groups. The flows may then
        be wholly blank. A coarse table that lacks a stratum is summed over it, and None keeps the
        places as they are. To group a stratum's labels, give ``{"age": group_of_age}``.
    push, pull : pandas.DataFrame or path, optional
        Attributes of the origins, and of the destinations: a row for each place, or for each
        stratum and place, and a column of numbers for each attribute. Their coefficients, ``push``
        and ``pull``, are positive where an attribute raises a place's log flows. Each place keeps a
        pooled effect of its own. Fix a coefficient as ``priors={"push": {"log_population": 1}}``.
    constrained : {"origin", "destination", "neither"}, optional
        Only this side's totals are the table's, and the other side is wholly its attributes, as in
        the origin-constrained, destination-constrained and unconstrained spatial interaction
        models. The default noise then clusters its errors by place.
    name : str, optional
        Add the model to that of the enclosing ``with`` block, as a part whose variables and dims
        are named like ``north::beta``. `priors` may then hold that model's own variables. See
        `expected` and `part`. Without a name, the model stands alone.

    Returns
    -------
    pymc.Model
        A plain model. Its observed variable is ``flow``. To fit another table, build another.

    Examples
    --------
    >>> model = iot.build_model(flows, iot.GraphCost(borders))
    >>> model.observed_RVs
    [flow]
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
        drift=drift,
        unmatched=unmatched,
        bounds=bounds,
        outflows=outflows,
        inflows=inflows,
        blocks=blocks,
        push=push,
        pull=pull,
        constrained=constrained,
    )
    spec.noise.check_table(spec.table)
    check_terms(spec, priors)
    outer = parts.enclosing_model(name)
    scope = Scope(spec.table, priors)
    scope.resolve = partial(parts.with_shared, outer=outer, is_part=name is not None)
    assembly = Assembly(spec, scope)
    _explain(spec, scope)
    if name is not None:
        return parts.graft(assembly.model, outer, name)
    if outer is not None:
        logger.info("This model stands alone. To add it to the enclosing one, give it a name=.")
    return assembly.model

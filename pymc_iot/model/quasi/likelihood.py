"""When the quasi-likelihood stands in for that of the cells, and how it enters the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.costs.base import Cost
from pymc_iot.model.lazy import pm, pt, pytensor
from pymc_iot.model.margins import Flows, Margins
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.quasi.linearised import Coordinates, Linearised
from pymc_iot.model.quasi.regression import NotConvergedError
from pymc_iot.model.quasi.shear import EFFECTS, sheared
from pymc_iot.model.quasi.summary import Summary
from pymc_iot.model.quasi.unmatched import UnmatchedSummary
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table
from pymc_iot.model.transport import WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

NAME = "quasi_likelihood"
MOST_PARAMETERS = 500


def _spare_cells(table: Table) -> int:
    seen = table.seen
    return int(seen.sum() - seen.any(-1).sum() - seen.any(-2).sum() + seen.any((-2, -1)).sum())


def obstacle(
    table: Table, terms: Sequence[Cost], margins: Margins, size: int, required: bool
) -> str | None:
    """Why the quasi-likelihood will not do for a cost with this many parameters, if it will not."""
    if table.sources:
        return "the table has several reports"
    if table.singles is not None and any(term.is_per_pair for term in terms):
        return "the cost has pair effects, and agents may stay unmatched"
    if margins.solved:
        return "the margins are not free"
    if doubts := [x for term in terms for x in term.find_doubts(table) if x.bounded]:
        return f"the regression has no finite estimate ({doubts[0].message.rstrip('.')})"
    if not required and table.singles is None and any(term.is_flexible for term in terms):
        return "the cost has a free weight for each border, offset or pair"
    # A jackknife needs many more pairs than the parameters that they share.
    pairs = table.seen.reshape(-1, *table.allowed.shape).any(axis=0).sum() / (1 + table.same_places)
    each = 1.5 if required else 4
    if size > MOST_PARAMETERS or _spare_cells(table) < each * max(size, 3) or pairs < each * 2:
        return f"the table has too few pairs for a cost with {size:,} parameters"
    return None


def is_used(scope: Scope, noise: Noise, terms: Sequence[Cost], margins: Margins) -> bool:
    """Whether the quasi-likelihood stands in, once the cost's parameters have been made."""
    if noise.quasi == "never" or scope.stored is not None:
        return False
    model = pm.modelcontext(None)
    size = sum(
        int(np.prod([len(model.coords[x]) for x in model.named_vars_to_dims.get(name, ())]))
        for name in scope.cost_inputs
    )
    if (reason := obstacle(scope.table, terms, margins, size, noise.quasi == "always")) is None:
        return True
    if noise.quasi == "always":
        raise InputError(
            f"{type(noise).__name__} noise cannot be used, because {reason}. Leave out noise= "
            "(--noise): the default then uses the likelihood of each cell."
        )
    scope.decided["why not quasi"] = reason
    return False


def summarise(scope: Scope, noise: Noise, net: Variable | None, inputs: tuple[Any, ...]) -> Summary:
    """Fit the regression."""
    model, table = pm.modelcontext(None), scope.table
    coordinates = Coordinates({model[name]: link for name, link in scope.cost_inputs.items()})
    kind: Any = Summary if table.singles is None else UnmatchedSummary
    try:
        cost = Linearised(net, coordinates, table.seen.shape)
        return kind(table, cost, *inputs, noise.quasi == "always")
    except NotConvergedError:
        raise InputError(
            "The Poisson regression that the noise rests on did not converge. Check that the "
            "cost is finite for all values of its parameters, or choose NegativeBinomial or "
            "LogNormal noise."
        ) from None


def observe(
    summary: Summary, noise: Noise, flows: Flows, values: Mapping[str, Variable], scope: Scope
) -> None:
    """Add ``flow``. It is drawn from the noise, and has the quasi-likelihood as its density."""
    table, observations = scope.table, noise.observations(scope.table)
    settled, prior = flows.settled, 0.0
    if table.singles is None and not scope.replaced & set(EFFECTS):
        settled, prior = sheared(summary, settled)
    density = summary.log_density(settled, noise.size_spread(table)) + prior
    evidence = scope.derive(NAME, density, (), "", "coordinate")
    stands_alone = noise.quasi != "always" and getattr(summary, "moments", None) is None

    def draw(evidence: Variable, log_mean: Variable, *rest: Variable) -> Variable:
        return noise.recorded(table, pt.exp(log_mean), **dict(zip(values, rest, strict=False)))

    def logp(flow: Variable, evidence: Variable, log_mean: Variable, *rest: Variable) -> Variable:
        known = isinstance(flow, pytensor.graph.Constant)
        if known and np.array_equal(flow.data, observations["observed"]):
            return pt.switch(pt.isnan(evidence), -np.inf, evidence)
        if not stands_alone:
            raise InputError(
                "This model was built around its own table, so it cannot score other flows, as "
                "pm.observe asks. Build another model."
            )
        mean, given = WithLog(pt.exp(log_mean), log_mean), dict(zip(values, rest, strict=True))
        return noise.cell_likelihood(table, flow, mean, **given).sum()

    log_mean = noise.cells(flows.expected.log, table)
    axes = ",".join(f"n{k}" for k in range(log_mean.ndim))
    signature = f"(),({axes}){',()' * len(values)}->({axes})"
    inputs = (evidence, log_mean, *values.values())
    flow = pm.CustomDist("flow", *inputs, dist=draw, logp=logp, signature=signature, **observations)
    observations["observed"] = pm.modelcontext(None).rvs_to_values[flow].data  # One copy is enough.

"""When the quasi-likelihood stands in for that of the cells."""

from collections.abc import Sequence

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.costs.base import Cost
from pymc_iot.model.lazy import pm
from pymc_iot.model.margins import Margins
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table

MOST_PARAMETERS = 500
MOST_CENSORED, MOST_SUMMED = 0.05, 0.5
"""The shares of cells that may be known only by a range, or by sums. The regression sees neither,
and cells with a range are no random sample."""


def _spare_cells(table: Table) -> int:
    seen = table.seen
    return int(seen.sum() - seen.any(-1).sum() - seen.any(-2).sum() + seen.any((-2, -1)).sum())


def obstacle(
    table: Table, terms: Sequence[Cost], margins: Margins, size: int, required: bool
) -> str | None:
    """Why the quasi-likelihood will not do for a cost with this many parameters, if it will not."""
    if table.sources:
        return "the table has several reports"
    if (partial := table.partial) is not None:
        cells = table.present & table.seen.any(axis=(-2, -1), keepdims=True)
        if (partial.has_range & cells).sum() > MOST_CENSORED * cells.sum():
            return "many cells are known only to lie in a range"
        if (partial.in_sums & cells).sum() >= MOST_SUMMED * cells.sum():
            return "most cells are known only by their sums"
    if table.singles is not None and any(term.is_per_pair for term in terms):
        return "the cost has pair effects, and agents may stay unmatched"
    if table.constrained and any(term.is_per_pair for term in terms):
        return "the cost has pair effects, and the model is not constrained at both ends"
    if margins.solved:
        return "the margins are not free"
    doubts = [x for term in terms for x in term.find_doubts(table) if x.bounded]
    if doubts and table.singles is not None:
        return f"the regression has no finite estimate ({doubts[0].message.rstrip('.')})"
    if not required and table.singles is None and any(term.is_flexible for term in terms):
        return "the cost has a free weight for each border, offset or pair"
    # A jackknife needs many more pairs than the parameters that they share. Even so, it beats
    # counting a pair afresh in every stratum.
    pairs = table.seen.reshape(-1, *table.allowed.shape).any(axis=0).sum() / (1 + table.same_places)
    each = 1.5 if required or table.seen.size > table.allowed.size else 4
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

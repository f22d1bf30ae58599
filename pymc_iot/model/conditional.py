"""Normal effects, sampled in units of their approximate posterior given all made before them.

That changes no distribution, however poor the approximation. Where it is good, the effects leave no
funnel with their spread, whether the data say much of them or little.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_iot.gravity.pairs import Pairs
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import Dims, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.backend.distributions import Inputs


class Evidence(NamedTuple):
    """A rough normal likelihood of each effect."""

    precision: Variable
    total: Variable
    """The estimate times its precision."""

    def blurred(self, variance: Any) -> Evidence:
        """If another effect of this variance lies between each effect and the data."""
        share = 1 / (1 + self.precision * variance)
        return Evidence(self.precision * share, self.total * share)

    def summed(self, axis: int) -> Evidence:
        return Evidence(self.precision.sum(axis), self.total.sum(axis))

    def less(self, known: Variable) -> Evidence:
        """Of what is left of each effect beside a part that is known."""
        return Evidence(self.precision, self.total - self.precision * known)


def _stretched(values: Variable, axes: Variable, factor: Any) -> Variable:
    """Multiplied by the factor along these orthonormal columns."""
    return values + (factor - 1) * pt.dot(axes, pt.dot(values, axes))


def _effects(standard: Variable, inputs: Inputs) -> Variable:
    """In units of their spread."""
    return inputs["mean"] + _stretched(
        standard / inputs["narrowing"], inputs["unseen"], inputs["stretch"]
    )


def _draw(inputs: Inputs, size: Variable) -> Variable:
    gaps = pm.Normal.dist(size=size) - inputs["mean"]
    return inputs["narrowing"] * _stretched(gaps, inputs["unseen"], 1 / inputs["stretch"])


def _logp(standard: Variable, inputs: Inputs, *, share_unseen: float) -> Variable:
    jacobian = share_unseen * pt.log(inputs["stretch"]) - pt.log(inputs["narrowing"])
    return jacobian - (_effects(standard, inputs) ** 2 + np.log(2 * np.pi)) / 2


def normal(
    scope: Scope,
    name: str,
    dims: Dims,
    spread: Any,
    evidence: Evidence,
    unseen: np.ndarray | None = None,
) -> Variable:
    """Normal(0, spread). The evidence is void along the orthonormal columns of `unseen`."""
    from pymc_iot.backend.distributions import add_variable

    name, narrowing = f"{name}_standardised", (1 + spread**2 * evidence.precision) ** 0.5
    centre = spread / narrowing * evidence.total
    if unseen is None:
        prior = named("Normal", mu=-centre, sigma=narrowing)
        standard = scope.make(Parameter(name, prior, "", dims, role="member"))
        return spread / narrowing * (centre + standard)
    inputs = {"narrowing": narrowing, "stretch": narrowing.mean(), "unseen": data(unseen)}
    inputs["mean"] = _stretched(centre / narrowing, inputs["unseen"], 0.0)
    logp = partial(_logp, share_unseen=unseen.shape[1] / len(unseen))

    def stretched(name: str, dims: Dims) -> Variable:
        return add_variable(name, inputs, _draw, logp, dims, label="Normal")

    return spread * _effects(
        scope.make(Parameter(name, stretched, "", dims, role="member")), inputs
    )


def both_ways(
    scope: Scope, spread: Variable, evidence: Evidence, unseen: np.ndarray | None = None
) -> Variable:
    """For each allowed cell, an effect that it shares with its reverse."""
    pairs, cells = Pairs(scope.table), np.flatnonzero(scope.table.allowed)
    ends, exists = np.searchsorted(cells, pairs.cells), data(pairs.exists)
    pm.modelcontext(None).add_coord("both_ways", range(pairs.count))
    sums = Evidence(*((x[data(ends, "int64")] * exists).sum(axis=1) for x in evidence))
    unseen = None if unseen is None else linalg.orth(unseen[ends[:, 0]])
    shared = normal(scope, "mutual", ("both_ways",), spread, sums, unseen)
    return shared[data(pairs.position(cells), "int64")]


def centred_pairs(scope: Scope, mutual: Variable, own: Variable, evidence: Evidence) -> Variable:
    """`both_ways` plus each cell's own effect, where the flows see them only after centring."""
    table = scope.table
    rows, columns = (
        np.eye(n)[x] for n, x in zip(table.allowed.shape, table.allowed.nonzero(), strict=True)
    )
    unseen = linalg.orth(np.hstack([rows, columns]))
    places = rows + columns if table.same_places else None
    shared = both_ways(scope, mutual, evidence.blurred(own**2), places)
    evidence = evidence.less(_stretched(shared, data(unseen), 0.0))
    return shared + normal(scope, "lasting", ("pair",), own, evidence, unseen)

"""The weights of a general cost that varies by stratum, sampled in units of log flow.

The flows pin down the net costs, which are a curved function of the paper's f and epsilon. Once
strata multiply f too, chains crawl along that curve. So the costs are sampled as they act, and f
and epsilon are made from them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.model.centring import without_effects_symbolic
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import Dims, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.solvers import EPSILON
from pymc_iot.model.strata import cost_parameter, on_strata
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

NET_SPREAD, UNSEEN_SPREAD = 2.0, 0.05
"""The part that no flow can show is kept about as narrow as the flows make the rest."""


def _scaled(table: Table, costs: Variable, power: int) -> Variable:
    matrix = without_effects_symbolic(table.spread_pairs(costs), table.allowed)
    net = matrix.ravel()[data(np.flatnonzero(table.allowed), "int64")]
    return net * NET_SPREAD**power + (costs - net) * UNSEEN_SPREAD**power


def _prior(table: Table, name: str, dims: Dims) -> Variable:
    from pymc_iot.backend.distributions import add_variable

    def draw(_: Any, size: Variable) -> Variable:
        return _scaled(table, pm.Normal.dist(size=size), 1)

    def logp(costs: Variable, _: Any) -> Variable:
        return -(_scaled(table, costs, -1) ** 2).sum() / 2

    return add_variable(name, {}, draw, logp, dims, label="NetCosts", joint=True)


def _by_stratum(scope: Scope, common: Variable, dims: Dims) -> Variable:
    label, prior = "how far strata differ in cost, in log flow", named("HalfNormal", sigma=0.5)
    spread = scope.make(Parameter("stratum_spread", prior, label, role="spread"))
    others = tuple(dim for dim in scope.table.strata if dim != scope.table.drift)
    prior = named("ZeroSumNormal")  # So that they do not trade off against the common cost.
    effect = scope.make(Parameter("stratum_effect", prior, "", (*dims, *others), role="member"))
    return common + spread * pt.moveaxis(effect, 0, -1)


def varying_weights(scope: Scope, weights: Parameter) -> Variable:
    """Make ``f``, any ``f_stratum`` and ``epsilon``. Returns the weights of each stratum."""
    table, dims = scope.table, scope.dims(weights)
    own = Parameter("net", partial(_prior, table), "a pair's cost", dims, link="identity", unit=1.0)
    own = replace(own, role="coordinate", varies=("drift",))
    common = cost_parameter(scope, own)
    each = _by_stratum(scope, common, dims) if scope.pooled else common
    common, each = (x - x.mean(axis=-1, keepdims=True) for x in (common, each))
    reach = 1 + pt.maximum(abs(common).max(), abs(each).max())

    leading = (table.drift,) if table.drift else ()
    common = common[(slice(None), *[0] * (len(table.strata) - 1))] if table.drift else common
    found = scope.derive_as(weights, (1 + common / reach) / 2, (*leading, *dims))
    if scope.pooled:
        by_stratum = replace(weights, name="f_stratum", label=f"{weights.label}, in each stratum")
        found = scope.derive_as(by_stratum, (1 + each / reach) / 2, (*table.strata, *dims))
    scope.derive_as(EPSILON, 1 / (reach * data(table.allowed.sum())), ())
    del scope.cost_inputs[own.name]
    scope.cost_inputs[found.name] = weights
    return found if scope.pooled else on_strata(found, table)

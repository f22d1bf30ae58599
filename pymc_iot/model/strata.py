"""How a cost's parameters and the margins vary between strata: pooled, or drifting in order."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import LINKS, Dims, Parameter, named, prior_shape
from pymc_iot.model.periods import spacing
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data
from pymc_iot.model.walk import Walk

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.backend.distributions import Inputs

TYPICAL_STEP = 0.05
TURBULENCE = {"places": 0.5, "level": 1.0}
"""The spread of the log size of the margins' steps: some years bring far more change than most.
That holds most for the level, which a change in how flows are counted moves at once."""
PERSISTENCE = 0.8
"""The correlation of that log size with the next: turbulent years come in spells."""
_FRESH = np.sqrt(1 - PERSISTENCE**2)


def _later(table: Table) -> str:
    """The dim of the steps."""
    pm.modelcontext(None).add_coord(
        dim := f"later_{table.drift}", table.flows[table.drift].values[1:].tolist()
    )
    return dim


def _root_gaps(table: Table, ndim: int) -> Variable:
    return data(np.sqrt(spacing(table)).reshape(-1, *[1] * (ndim - 1)))


def _scale(scope: Scope, parameter: Parameter, variable: Variable) -> tuple[str, Any]:
    """The link on which a parameter varies, and the size of a notable change there."""
    if parameter.link == "log" or parameter.unit is not None:
        return parameter.link or "identity", parameter.unit
    link = scope.decide(
        f"link of {variable.name}", lambda: prior_shape(variable, parameter.link).link
    )
    spread = prior_shape(variable, link).spread
    return link, None if link != "identity" else np.where(
        (spread > 0) & (spread < 1e3), spread / 2, 1
    )


def step_size(name: str, what: str, dims: Dims = (), unit: Any = 1.0) -> Parameter:
    prior = named("LogNormal", mu=data(np.log(TYPICAL_STEP * unit)), sigma=1.0)
    return Parameter(name, prior, f"the usual step in {what}", dims, role="spread", link="log")


def _drifting(scope: Scope, parameter: Parameter, name: str) -> tuple[Variable, str, Any]:
    table, dims = scope.table, scope.dims(parameter)
    start = scope.make(replace(parameter, role="coordinate"), f"{name}_start")
    link, unit = _scale(scope, parameter, start)
    own = (dims if np.ndim(unit) else (), 1.0 if unit is None else unit)
    step = scope.make(step_size(f"{parameter.name}_step", parameter.label or name, *own))
    # Half-way between centred and not suits steps that the data pin down, and those they do not.
    size = data(1.0 if unit is None else unit)
    half = pt.sqrt(step / size) if step in pm.modelcontext(None).free_RVs else pt.ones_like(step)
    prior = named("Normal", sigma=half)
    shocks = scope.make(
        Parameter(f"{parameter.name}_shock", prior, "", (_later(table), *dims), role="member")
    )
    moves = pt.cumsum(step / half * shocks * _root_gaps(table, shocks.ndim), axis=0)
    first = data(np.zeros([1, *(len(pm.modelcontext(None).coords[dim]) for dim in dims)]))
    path = LINKS[link].forward(start) + pt.concatenate([first, moves])
    variable = scope.derive_as(
        replace(parameter, name=name), LINKS[link].backward(path), (str(table.drift), *dims)
    )
    scope.walks.append(Walk(variable, step, link))
    return variable, link, unit


def _pooled(scope: Scope, parameter: Parameter, common: Variable, link: str, unit: Any) -> Variable:
    """Let each stratum stray from the common value by a learned amount."""
    name, dims = parameter.name + scope.suffix, scope.dims(parameter)
    prefix = f"{parameter.name}_" if "stratum_spread" + scope.suffix in scope.declared else ""
    label, prior = (
        f"how far strata differ in {parameter.label or name}",
        named("HalfNormal", sigma=0.5),
    )
    own = () if unit is None else dims
    spread = scope.make(Parameter(f"{prefix}stratum_spread", prior, label, own, role="spread"))
    # With a drift, each of the other strata keeps its distance from the common path.
    others = tuple(dim for dim in scope.table.strata if dim != scope.table.drift)
    effect = scope.make(
        Parameter(f"{prefix}stratum_effect", named("Normal"), "", (*others, *dims), role="member")
    )
    value = LINKS[link].forward(common) + spread * effect * data(1.0 if unit is None else unit)
    label = f"{parameter.label or name}, in each stratum"
    own_value = replace(parameter, name=f"{name}_stratum", label=label)
    return scope.derive_as(own_value, LINKS[link].backward(value), (*scope.table.strata, *dims))


def on_strata(variable: Variable, table: Table) -> Variable:
    """A variable whose first axis is the drift, with an axis of length 1 for each other stratum."""
    return pt.expand_dims(variable, tuple(range(1, len(table.strata))))


def cost_parameter(scope: Scope, parameter: Parameter) -> Variable:
    """A cost's parameter, with the strata's axes in front if it varies along them."""
    name, pooled = parameter.name + scope.suffix, scope.pooled and "pooled" in parameter.varies
    if scope.table.drift and "drift" in parameter.varies:
        variable, link, unit = _drifting(scope, parameter, name)
        value = on_strata(variable, scope.table)
    else:
        value = variable = scope.make(parameter)
        if pooled:
            link, unit = _scale(scope, parameter, variable)
    if pooled:
        value = variable = _pooled(scope, parameter, value, link, unit)
    scope.cost_inputs[variable.name] = parameter
    return value


def _walk_draw(inputs: Inputs, size: Variable, *, zero_sum: bool) -> Variable:
    path = inputs["centre"] + pt.cumsum(pm.Normal.dist(0, inputs["spreads"], size=size), axis=0)
    return path - path.mean(axis=-1, keepdims=True) if zero_sum else path


def _walk_logp(path: Variable, inputs: Inputs, *, zero_sum: bool) -> Variable:
    spreads = inputs["spreads"]
    steps = pt.concatenate([path[:1] - inputs["centre"], path[1:] - path[:-1]]) / spreads
    free = 1 - 1 / path.shape[-1].astype("float64") if zero_sum else 1.0
    return -(steps**2) / 2 - free * (pt.log(spreads) + np.log(2 * np.pi) / 2)


def _spells_draw(inputs: Inputs, size: Variable, *, spread: float, count: int) -> Variable:
    mixing = np.linalg.cholesky(PERSISTENCE ** abs(np.subtract(*np.indices((count, count)))))
    return inputs["centre"] + pt.dot(data(mixing), pm.Normal.dist(0, spread, size=size))


def _spells_logp(path: Variable, inputs: Inputs, *, spread: float) -> Variable:
    gaps = path - inputs["centre"]
    later = pm.Normal.dist(PERSISTENCE * gaps[:-1], spread * _FRESH)
    return pt.concatenate([pm.logp(pm.Normal.dist(0, spread), gaps[:1]), pm.logp(later, gaps[1:])])


def _turbulence(scope: Scope, name: str, usual: Variable, spread: float) -> Variable:
    """The log size of each step, as an autoregression about the usual one."""
    from pymc_iot.backend.distributions import add_variable

    draw = partial(_spells_draw, spread=spread, count=len(spacing(scope.table)))
    centre, logp = pt.log(usual), partial(_spells_logp, spread=spread)

    def prior(name: str, dims: Dims) -> Variable:
        return add_variable(name, {"centre": centre}, draw, logp, dims, label="AR")

    sizes = scope.make(Parameter(name, prior, "", (_later(scope.table),), role="member"))
    ahead = centre + PERSISTENCE * (sizes[-1] - centre)
    scope.walks.append(Walk(sizes, data(spread * _FRESH), ahead=ahead))
    return sizes


def wandering(
    scope: Scope, name: str, dims: Dims, what: str, centre: Any, spread: float, zero_sum: bool
) -> Variable:
    """A margin's effects as a random walk. The data pin them down, so they are sampled directly."""
    from pymc_iot.backend.distributions import add_variable
    from pymc_iot.model.rotation import Cosines

    table, own = scope.table, name.removesuffix("_effect")
    usual = scope.make(step_size(f"{own}_step", what))
    turbulence = TURBULENCE["places" if zero_sum else "level"]
    steps = pt.exp(_turbulence(scope, f"{own}_turbulence", usual, turbulence))
    spreads = steps * _root_gaps(table, 1)
    spreads = pt.concatenate([data([spread]), spreads]).dimshuffle(0, *"x" * (len(dims) - 1))
    transform = pm.distributions.transforms.ZeroSumTransform([-1]) if zero_sum else None
    if {"corridor", "lasting"} & set(scope.decided.get("offsets", ())):
        transform = Cosines(len(spacing(table)) + 1, zero_sum)
    variable = add_variable(
        name,
        {"centre": centre, "spreads": spreads},
        partial(_walk_draw, zero_sum=zero_sum),
        partial(_walk_logp, zero_sum=zero_sum),
        dims,
        label="RandomWalk",
        default_transform=transform,
    )
    scope.walks.append(Walk(variable, steps[-1], zero_sum=zero_sum, spreads=spreads))
    return variable

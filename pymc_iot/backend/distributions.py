"""Random variables that carry their own density, so that copies and pickles of a model keep it.

`pymc.CustomDist` registers a density for a class that it makes at run time, and another process
that unpickles the model has the class but not the registration.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV, dist_support_point
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import collect_default_updates
from pytensor.compile.builders import SymbolicOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

type Inputs = Mapping[str, Variable]

_DISPATCHERS = (_logprob, _logcdf, _support_point, _change_dist_size)


class CarriedRV(CustomSymbolicDistRV):
    """Its inputs are a size, one tensor for each of `names`, and then its generators."""

    inline_logprob = False
    names: tuple[str, ...]
    density: Any
    """Called as ``density(value, inputs)``."""
    start: Any

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self.density is getattr(other, "density", None)

    __hash__ = CustomSymbolicDistRV.__hash__


@_logprob.register(CarriedRV)
def _carried_logp(op: CarriedRV, values: Any, size: Any, *inputs: Variable, **_: Any) -> Variable:
    return op.density(values[0], dict(zip(op.names, inputs, strict=False)))


@_support_point.register(CarriedRV)
def _carried_start(op: CarriedRV, variable: Variable, *inputs: Variable) -> Variable:
    return dist_support_point(op, variable, *inputs) if op.start is None else pt.as_tensor(op.start)


def add_variable(
    name: str,
    inputs: Inputs,
    draw: Callable[[Inputs, Variable], Variable],
    density: Callable[[Variable, Inputs], Variable],
    dims: tuple[Any, ...],
    *,
    label: str,
    joint: bool = False,
    start: Any = None,
    **options: Any,
) -> Variable:
    """Add a variable to the model. `draw` takes the inputs and the shape of the dims.

    The density is of each element or, if `joint`, of them all. `label` is the distribution's name
    in print. `start` replaces the support point, which is the draw with each random part at its
    own. The options are those of `pymc.Model.register_rv`.
    """
    model = pm.modelcontext(None)
    tensors = [pt.stack([model.dim_lengths[x] for x in dims]), *map(pt.as_tensor, inputs.values())]
    size, *stand_ins = (x.type() for x in tensors)
    drawn = draw(dict(zip(inputs, stand_ins, strict=True)), size)
    updates = collect_default_updates(inputs=[size, *stand_ins], outputs=[drawn])
    generators, support = ["[rng]"] * len(updates), ",".join(f"n{k}" for k in range(drawn.ndim))
    takes, gives = ["[size]", *["()"] * len(inputs)], [f"({support * joint})"]
    op = CarriedRV(
        inputs=[size, *stand_ins, *updates],
        outputs=[drawn, *updates.values()],
        extended_signature=f"{','.join(takes + generators)}->{','.join(gives + generators)}",
        name=label,
    )
    op.names, op.density, op.start = tuple(inputs), density, start
    op._print_name = label, f"\\operatorname{{{label}}}"
    return model.register_rv(op(*tensors, *updates), name, dims=dims, **options)


def carried_by(variable: Variable | None) -> tuple[Any, Inputs]:
    """The density and the inputs of a variable from `add_variable`, or None and no inputs."""
    node = getattr(variable, "owner", None)
    if node is None or not isinstance(node.op, CarriedRV):
        return None, {}
    return node.op.density, dict(zip(node.op.names, node.inputs[1:], strict=False))


class Apportion(SymbolicOp):
    """The terms, each moved by the same amount so that they add up to the total.

    Their sum is rewritten to the total, so a sampler never computes them.
    """

    inline = True

    def build_inner_graph(self, total: Variable, terms: Variable) -> list[Variable]:
        return [terms + (total - terms.sum()) / terms.size]


def summed(terms: Variable) -> Variable:
    """The sum of all elements, without computing terms that were apportioned."""
    if terms.owner is not None and isinstance(terms.owner.op, Apportion):
        return terms.owner.inputs[0]
    return terms.sum()


@register_canonicalize
@node_rewriter([Sum])
def _sum_of_apportioned(graph: Any, node: Apply) -> list[Variable] | None:
    (terms,), (total,) = node.inputs, node.outputs
    if total.ndim == 0 and isinstance(getattr(terms.owner, "op", None), Apportion):
        return [summed(terms).astype(total.dtype)]
    return None


def registered_densities(kinds: list[type]) -> list[dict[type, Any]]:
    """What PyMC has registered for these classes, such as those of a user's `CustomDist`."""
    return [{x: f.registry[x] for x in kinds if x in f.registry} for f in _DISPATCHERS]


def register_densities(registered: list[dict[type, Any]]) -> None:
    for dispatcher, functions in zip(_DISPATCHERS, registered, strict=True):
        for kind, function in functions.items():
            dispatcher.register(kind, function)

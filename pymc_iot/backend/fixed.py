"""Data that never change, but that compiled code takes as an input."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import graph_rewriter


class Fixed(TypeCastingOp):
    """Hides a constant's values and size from the rewrites.

    A plain constant would be compiled in. A shared variable would make PyMC's posterior predictive
    sampling warn that the data may have changed.
    """

    __props__ = ()

    def make_node(self, constant: Variable) -> Apply:
        shape = [1 if n == 1 else None for n in constant.type.shape]
        return Apply(self, [constant], [pt.tensor(dtype=constant.dtype, shape=shape)])

    def do_constant_folding(self, *_: Any) -> bool:
        return False


def fixed(values: np.ndarray) -> Variable:
    return Fixed()(pt.constant(values))


@graph_rewriter
def _reveal_to_jax(graph: Any) -> None:
    """JAX needs every size to be known."""
    for node in graph.toposort():
        if isinstance(node.op, Fixed):
            graph.replace(node.outputs[0], node.inputs[0], reason="known size")


optdb.register("pymc_iot_sizes", _reveal_to_jax, "jax", position=0.05, overwrite_existing=True)

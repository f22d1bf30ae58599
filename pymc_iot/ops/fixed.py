"""Data that never change, but that compiled code takes as an input."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Variable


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

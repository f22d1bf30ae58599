"""The log of a table, which PyTensor would take one cell at a time."""

from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from pymc_iot.backend.kernel_op import KernelOp
from pymc_iot.kernels.common import Floats
from pymc_iot.kernels.elementary import logarithms


class Logarithm(KernelOp):
    gufunc_signature = "(n,m)->(n,m)"
    inputs: ClassVar = {"table": "float64"}
    output_dtypes = ("float64",)
    kernel = logarithms
    broadcasts = True

    @staticmethod
    def formula(module: Any, table: Any) -> list[Any]:
        return [module.log(table)]

    def reference(self, table: Floats) -> list[Floats]:
        return self.formula(np, table)

    fastest = reference

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [cotangents[0] / inputs[0]]

"""PyTensor Ops for transport, shortest paths and linear programs, for use in any PyMC model."""

from pymc_iot.ops.linear_program import linprog
from pymc_iot.ops.paths import shortest_paths
from pymc_iot.ops.transport import emd, sinkhorn
from pymc_iot.ops.unmatched import unbalanced

__all__ = ["emd", "linprog", "shortest_paths", "sinkhorn", "unbalanced"]

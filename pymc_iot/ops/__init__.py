"""PyTensor Ops for transport, shortest paths and linear programs, for use in any PyMC model."""

from importlib import import_module
from typing import Any

from pytensor.compile.mode import optdb
from pytensor.graph.rewriting.basic import graph_rewriter

from pymc_iot.ops.linear_program import linprog
from pymc_iot.ops.paths import shortest_paths
from pymc_iot.ops.transport import emd, sinkhorn
from pymc_iot.ops.unmatched import unbalanced

__all__ = ["emd", "linprog", "shortest_paths", "sinkhorn", "unbalanced"]


@graph_rewriter
def _load_jax_bodies(graph: Any) -> None:
    """Runs for JAX alone, so that nobody else imports it."""
    import_module("pymc_iot.ops.jax_bodies")


optdb.register("pymc_iot_jax", _load_jax_bodies, "jax", position=0.05, overwrite_existing=True)

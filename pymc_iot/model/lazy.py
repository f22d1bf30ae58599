"""PyMC, PyTensor and the Ops, imported on first use, so that input is checked without the wait."""

from typing import Any

from pymc_iot.imports import Deferred

pm: Any = Deferred("pymc")
pytensor: Any = Deferred("pytensor")
pt: Any = Deferred("pytensor.tensor")
ops: Any = Deferred("pymc_iot.ops")

"""PyMC, PyTensor and the Ops, imported on first use, so that input is checked without the wait."""

from importlib import import_module
from typing import Any


class _Module:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self.__name__), attribute)


pm: Any = _Module("pymc")
pytensor: Any = _Module("pytensor")
pt: Any = _Module("pytensor.tensor")
ops: Any = _Module("pymc_iot.ops")

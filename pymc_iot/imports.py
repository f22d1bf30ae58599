"""Put off imports, which take a third of a small fit's time, or do without them."""

import atexit
import gc
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import PathFinder
from typing import Any

AFTER_SAMPLING = ("arviz_stats", "h5netcdf", "pymc_iot.reporting.page")

_wanted: list[str] = []
_launching = threading.Lock()


class Deferred:
    """Stands in for a module, which is imported on first use."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self.__name__), attribute)


def _import_nutpie() -> None:
    """Without ArviZ and its plots, which nutpie imports for a kind of result that we do not use."""
    stand_in: Any = Deferred("arviz")
    try:
        sys.modules.setdefault("arviz", stand_in)
        import_module("nutpie")
    finally:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]


@contextmanager
def launching_chains() -> Iterator[None]:
    """After `shorten`, what only the results need is imported once the chains are running."""
    with _launching:
        if _wanted:
            _import_nutpie()
        yield
        while _wanted:
            import_module(_wanted[0])
            del _wanted[0]


def shorten(absent: Collection[str]) -> None:
    """For the command's own process. The `absent` packages then seem not to be installed.

    ArviZ, xarray and Matplotlib import optional packages wherever they are found. An entry of None
    in `sys.modules` would break SciPy.
    """

    class Finder(PathFinder):
        @classmethod
        def find_spec(cls, name: str, *where: Any) -> Any:
            if _wanted:  # Imports make a million lasting objects. Once old, they are seldom walked.
                gc.freeze()
                gc.unfreeze()
            return None if name in absent else super().find_spec(name, *where)

    sys.meta_path[:] = [Finder if x is PathFinder else x for x in sys.meta_path]
    _wanted[:] = AFTER_SAMPLING
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

"""Machine code on disk that is never stale, and whose loss or damage costs only time.

Numba's own cache misses a change to a callee in another file, trusts what it reads, and numbers
its files through an index that two processes can overwrite.
"""

import os
import pickle
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching
from numba.core.serialize import dumps

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(
    rb"^from (pymc_iot\.(?:kernels\.\w+|backend\.(?:linking|vectors))) import", re.MULTILINE
)


@cache
def source_version(module: str) -> str:
    """A digest of one of the package's modules, and of the kernels that it imports."""
    source = (_ROOT / f"{module.replace('.', '/')}.py").read_bytes()
    imported = [source_version(name.decode()) for name in _IMPORT.findall(source)]
    return sha256(source + "".join(imported).encode()).hexdigest()[:12]


def read_entry(path: Path) -> Any:
    """What `write_entry` wrote, or None if it is missing or not whole."""
    with suppress(Exception):
        content = path.read_bytes()
        if sha256(content[32:]).digest() == content[:32]:
            return pickle.loads(content[32:])
    return None


def write_entry(path: Path, value: Any) -> None:
    content, temporary = dumps(value), path.with_name(f"{secrets.token_hex(8)}.tmp")
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(sha256(content).digest() + content)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


class _EntryFiles:
    """Stands in for Numba's `IndexDataCacheFile`, with one checked file for each signature."""

    def __init__(self, cache_path: os.PathLike, filename_base: str, source_stamp: Any) -> None:
        self.folder, self.base = Path(cache_path), filename_base
        self.stamp = source_stamp, numba.__version__, np.__version__

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.base}.{sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def save(self, key: Any, data: Any) -> None:
        write_entry(self._path(key), (self.stamp, key, data))

    def load(self, key: Any) -> Any:
        entry = read_entry(self._path(key))
        return entry[2] if entry and entry[:2] == (self.stamp, key) else None

    def flush(self) -> None:
        pass


@contextmanager
def safe_caches() -> Iterator[None]:
    """Functions that are jitted in this block, PyTensor's included, keep their code safely."""
    original = getattr(caching, "IndexDataCacheFile", None)
    caching.IndexDataCacheFile = _EntryFiles
    try:
        yield
    finally:
        caching.IndexDataCacheFile = original


def cached(decorator: Any, function: Any) -> Any:
    """Apply ``decorator(cache=True)``, such as `numba.njit`, keyed by the function's sources."""
    if function.__module__.startswith("pymc_iot."):
        function.__qualname__ += f"_{source_version(function.__module__)}"
    try:
        with safe_caches():
            return decorator(cache=True)(function)
    except (RuntimeError, OSError):  # There is no folder to write in.
        return decorator(cache=False)(function)

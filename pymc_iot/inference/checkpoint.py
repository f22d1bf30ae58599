"""A file that holds a run so far, and that only the same run may resume from."""

import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pymc_iot.atomic import atomic
from pymc_iot.errors import InputError

logger = logging.getLogger(__name__)

type State = tuple[dict[str, Any], dict[str, Any]]
"""Values that JSON can hold, and arrays."""

SECONDS_BETWEEN = 2.0


def _open(path: Path) -> State:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        header["identity"].setdefault("method", "metropolis")
        return header, arrays
    except (MemoryError, PermissionError):
        raise
    except Exception:  # A damaged archive can fail in any way.
        raise InputError(
            f"{path} is not a readable checkpoint. Remove it to start afresh."
        ) from None


def saved_identity(path: Path) -> dict[str, Any]:
    """The ``method``, the ``seed`` and so on of the run that wrote the file, if there is one."""
    return _open(path)[0]["identity"] if path.exists() else {}


class Checkpoint:
    """Without a path, it saves nothing."""

    def __init__(self, path: Path | None = None, identity: dict[str, Any] | None = None) -> None:
        self.path, self.identity = path, identity or {}
        self._due, self._warned = 0.0, False

    def read(self, identity: Callable[[], dict[str, Any]]) -> State | None:
        """The saved state. `identity` gives the sampler's own part of what must be the same."""
        if self.path is None:
            return None
        self.identity |= identity()
        if not self.path.exists():
            return None
        header, arrays = _open(self.path)
        for name, value in self.identity.items():
            if value != header["identity"].get(name):
                raise InputError(
                    f"{self.path} is from a run with a different {name}. Repeat that run's "
                    "settings to resume it, or remove the file to start afresh."
                )
        return header, arrays

    def save(self, state: Callable[[], State], *, when_due: bool = False) -> None:
        """Saving when due takes at most a thirtieth of the time."""
        began = time.monotonic()
        if self.path is None or (when_due and began < self._due):
            return
        header, arrays = state()
        try:
            with atomic(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, header=json.dumps(header | {"identity": self.identity}), **arrays)
        except (OSError, InputError) as error:
            if not self._warned:
                logger.warning("Could not save %s (%s). The run goes on.", self.path, error)
            self._warned = True
        ended = time.monotonic()
        self._due = ended + max(SECONDS_BETWEEN, 30 * (ended - began))

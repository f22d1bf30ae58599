"""One fit of many, as a worker runs it. Nothing here relies on the caller's disk."""

import io
import logging
import pickle
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import cloudpickle
import pymc as pm

from pymc_iot.backend.distributions import register_densities, registered_densities
from pymc_iot.batch.fingerprint import fingerprint
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.inference.sample import sample
from pymc_iot.results.storage import save

# PyTensor's compiler and Python's warning filters are not safe to share among threads.
_one_at_a_time = threading.Lock()


def packed(model: Any) -> bytes:
    """A pickle of a model, and of the densities that `pm.CustomDist` keeps outside it."""
    met = set()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, type):
                met.add(item)
            return super().reducer_override(item)

    file = io.BytesIO()
    pickler = Pickler(file)
    pickler.dump(model)
    # A class that can be imported registers its own.
    made = [x for x in met if getattr(sys.modules.get(x.__module__), x.__name__, None) is not x]
    made += [x for x in met if x.__module__ == "__main__"]
    pickler.dump(registered_densities(made))
    return file.getvalue()


def _unpacked(content: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(content))
    model = unpickler.load()
    register_densities(unpickler.load())
    return model


@dataclass(frozen=True)
class Job:
    name: str
    model: bytes
    """A pickle of the model, or of the function that builds it."""
    seed: int
    settings: dict[str, Any]
    """The arguments of `sample` that the result depends on."""
    cores: int
    already_saved: str | None
    """The fingerprint of the result that the caller holds, if it holds one of this seed."""
    keep_saved: bool
    """Whether there is a saved result that must not be replaced."""


@dataclass
class Outcome:
    """With neither a file nor an error, the saved result stands."""

    file: bytes | None = None
    error: str | None = None
    cautions: list[str] = field(default_factory=list)

    @classmethod
    def failure(cls, error: BaseException) -> "Outcome":
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return cls(error=f"{kind}{error}")


@contextmanager
def _noting(cautions: list[str]) -> Iterator[None]:
    """Collect the package's warnings, which nobody would see on a worker."""
    logger, handler = logging.getLogger("pymc_iot"), BufferingHandler(10_000)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
            yield
    finally:
        logger.removeHandler(handler)
    cautions += [str(x.message) for x in caught] + [x.getMessage() for x in handler.buffer]


def _fit(job: Job) -> bytes | None:
    model = _unpacked(job.model)
    model = model if isinstance(model, pm.Model) else model()
    if not isinstance(model, pm.Model):
        raise InputError(f"The function must return a PyMC model, not {type(model).__name__}.")
    mark = fingerprint(model, job.settings)
    if mark == job.already_saved:
        return None
    if job.keep_saved:
        raise InputError(
            "The folder holds a result of other data, settings or seed under this name. Replace it "
            "with --force (replace=True), or choose another folder."
        )
    idata = sample(model, random_seed=job.seed, cores=job.cores, progressbar=False, **job.settings)
    if idata.attrs["partial"]:
        raise InterruptedError("The worker was interrupted before the fit ended.")
    idata.attrs |= {"fit_name": job.name, "fingerprint": mark}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "posterior.nc"
        save(idata, path)
        return path.read_bytes()


def run_job(job: Job) -> Outcome:
    outcome = Outcome()
    try:
        with _one_at_a_time, _noting(outcome.cautions):
            outcome.file = _fit(job)
    except (Exception, SystemExit) as error:
        return Outcome.failure(error)
    return outcome

"""Many independent fits, each saved as it finishes."""

import inspect
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from hashlib import sha256
from pathlib import Path
from typing import Any

import h5netcdf
import pandas as pd
import pymc as pm
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from pymc_iot.atomic import PathLike, atomic, check_writable
from pymc_iot.batch.job import Job, Outcome, packed
from pymc_iot.batch.workers import connect, run_locally, run_on_cluster
from pymc_iot.errors import InputError
from pymc_iot.inference.options import Seed, count, seed_sequence
from pymc_iot.inference.sample import sample
from pymc_iot.resources import usable_cores
from pymc_iot.tables.messages import listing

logger = logging.getLogger(__name__)

_LEAST = {"draws": 1, "tune": 0, "chains": 1, "thin": 1, "temperatures": 1}
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def _digest(text: str) -> str:
    return sha256(text.encode(errors="backslashreplace")).hexdigest()


def file_stem(name: str) -> str:
    """Safe on any file system, and distinct for distinct names even where case is ignored."""
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name).lstrip("-")[:60]
    if stem and stem == name == name.lower() and not _WINDOWS_DEVICES.fullmatch(name):
        return stem
    return f"{stem}+{_digest(name)[:10]}"


def _check_models(models: Any) -> None:
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must map one or more names to models, such as {'2010': model}.")
    if twice := [name for name, n in Counter(map(str, models)).items() if n > 1]:
        raise InputError(f"Two models are named {listing(twice)}. Give each its own name.")
    for name, model in models.items():
        if not (isinstance(model, pm.Model) or callable(model)):
            raise InputError(
                f"models[{name!r}] must be a PyMC model, or a function of no arguments that "
                f"builds one, not {type(model).__name__}."
            )


def _settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """All the arguments of `sample` that a result depends on, so that defaults compare equal."""
    apart = ("model", "random_seed", "cores", "progressbar", "checkpoint")
    parameters = inspect.signature(sample).parameters
    defaults = {name: x.default for name, x in parameters.items() if name not in apart}
    if unknown := given.keys() - defaults.keys():
        raise InputError(
            f"sample_many does not take {listing(sorted(unknown))}. "
            f"It passes {listing(defaults, 20)} on to sample."
        )
    for name, least in _LEAST.items():
        if given.get(name) is not None:
            count(given[name], name, least)
    return defaults | dict(given)


def _saved_fingerprint(path: Path, seed: int | None) -> str | None:
    """That of the result in the file, if it is whole and has this seed. None matches any seed."""
    try:
        with h5netcdf.File(path, "r") as file:
            attrs = dict(file.attrs)
    except OSError:
        return None
    if "fingerprint" not in attrs:
        raise InputError(f"{path} is not from sample_many. Move it, or choose another folder.")
    return attrs["fingerprint"] if seed is None or attrs["random_seed"] == str(seed) else None


def _settle(name: str, path: Path, outcome: Outcome) -> tuple[str, Path | None, str | None]:
    """Save what a fit gave, and return its row of the table."""
    if outcome.file is not None:
        if path.is_file():
            logger.warning("%s: replacing a file that was not of this model and settings.", name)
        try:
            with atomic(path) as temporary:
                temporary.write_bytes(outcome.file)
        except (OSError, InputError) as error:
            outcome = Outcome.failure(error)
    if outcome.error is not None:
        logger.warning("%s failed: %s", name, outcome.error)
        return "failed", None, outcome.error
    for caution in outcome.cautions:
        logger.warning("%s: %s", name, caution)
    return "skipped" if outcome.file is None else "done", path, None


def sample_many(
    models: Mapping[Any, pm.Model | Callable[[], pm.Model]],
    folder: PathLike,
    *,
    workers: int | None = None,
    client: Any = None,
    random_seed: Seed = None,
    replace: bool = True,
    **sample_arguments: Any,
) -> pd.DataFrame:
    """Fit many models, in local processes or on a Dask cluster, saving each as it finishes.

    A fit that fails does not stop the rest, and one whose worker dies is tried again. Calling
    again skips each fit whose saved result has the same data, model, settings and seed, and
    replaces any other. Warnings, such as chains that disagree, are logged under the fit's name.

    Parameters
    ----------
    models : mapping
        From a name to a ``pymc.Model``, or to a function of no arguments that builds one. The
        function is called on the worker.
    folder : path
        Gets one netCDF file for each fit. Workers need not see it.
    workers : int, optional
        How many local processes. By default one for each core.
    client : dask.distributed.Client or str, optional
        A cluster to run on instead, or its scheduler's address.
    random_seed : int or numpy.random.Generator, optional
        Each fit's seed comes from this and its name, wherever and whenever it runs. Without it,
        a saved result of any seed counts as done.
    replace : bool, default True
        If False, a saved result of other data, settings or seed is kept, and that fit fails.
    **sample_arguments
        Arguments of `sample`, except ``checkpoint``. Here ``cores`` is 1 by default, and
        ``progressbar`` counts fits.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, in the order given. ``status`` is "done", "skipped" or "failed". ``path``
        is the file to give to `load`, or None if the fit failed; ``error`` then says why.

    Examples
    --------
    >>> cost = iot.GraphCost(borders)
    >>> models = {x: iot.build_model(flows.sel(report=x), cost) for x in ["receiver", "sender"]}
    >>> runs = iot.sample_many(models, "fits", workers=1, draws=50, tune=50, chains=1)
    >>> runs["status"].tolist()
    ['done', 'done']
    >>> short = iot.load(runs.loc["sender", "path"])
    """
    _check_models(models)
    if workers is not None and client is not None:
        raise InputError("Give workers or client, not both: a cluster has its own workers.")
    progressbar = sample_arguments.pop("progressbar", True)
    cores = sample_arguments.pop("cores", None)
    cores = 1 if cores is None else count(cores, "cores", 1)
    workers = count(max(1, usable_cores() // cores) if workers is None else workers, "workers", 1)
    settings, entropy = _settings(sample_arguments), seed_sequence(random_seed).entropy
    paths = {str(name): Path(folder) / f"{file_stem(str(name))}.nc" for name in models}
    check_writable(Path(folder) / "any.nc")

    rows = {}
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=Console(stderr=True), disable=not progressbar)
    task = progress.add_task("Fits", total=len(models))

    def finish(name: str, outcome: Outcome) -> None:
        rows[name] = _settle(name, paths[name], outcome)
        progress.advance(task)

    def jobs() -> Iterator[Job]:
        for name, model in zip(paths, models.values(), strict=True):
            seed = int(_digest(f"{entropy} {name}")[:15], 16)
            try:
                saved = _saved_fingerprint(paths[name], None if random_seed is None else seed)
                keep = not replace and paths[name].exists()
                job = Job(name, packed(model), seed, settings, cores, saved, keep)
            except Exception as error:
                finish(name, Outcome.failure(error))
            else:
                yield job

    with ExitStack() as stack:
        if client is None:
            finished = run_locally(jobs(), workers)
        else:
            finished = run_on_cluster(jobs(), connect(client, stack))
        with progress, closing(finished):
            for job, outcome in finished:
                finish(job.name, outcome)
    index = pd.Index(list(models), name="name", tupleize_cols=False)
    return pd.DataFrame([rows[name] for name in paths], index, ["status", "path", "error"], object)

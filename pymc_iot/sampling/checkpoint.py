"""Save and restore Metropolis chains exactly, random generators included."""

import json
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from pymc_iot.atomic import atomic
from pymc_iot.errors import InputError
from pymc_iot.sampling.sweeps import Chain


def write_checkpoint(
    path: Path, identity: dict[str, Any], chains: list[Chain], rngs: list[np.random.Generator]
) -> None:
    header = {"identity": identity, "generators": [rng.bit_generator.state for rng in rngs]}
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    for k, chain in enumerate(chains):
        filled = chain._replace(trace=chain.trace[: chain.clock[1]])
        arrays |= {f"{name}{k}": array for name, array in filled._asdict().items()}
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _open(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        return json.loads(str(arrays["header"])), arrays
    except (BadZipFile, EOFError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a readable checkpoint. Remove it to start afresh."
        ) from None


def checkpoint_seed(path: Path) -> Any:
    """The seed of the run that wrote the file, if there is one."""
    return _open(path)[0]["identity"]["seed"] if path.exists() else None


def read_checkpoint(
    path: Path, identity: dict[str, Any], chains: list[Chain], rngs: list[np.random.Generator]
) -> None:
    """Overwrite the chains and generators, if the file comes from the same run."""
    header, arrays = _open(path)
    for name, value in identity.items():
        if value != header["identity"].get(name):
            raise InputError(
                f"{path} is from a run with a different {name}. Repeat that run's settings to "
                "resume it, or remove the file to start afresh."
            )
    for k, (chain, rng) in enumerate(zip(chains, rngs, strict=True)):
        rng.bit_generator.state = header["generators"][k]
        for name, array in chain._asdict().items():
            array[: len(arrays[f"{name}{k}"])] = arrays[f"{name}{k}"]

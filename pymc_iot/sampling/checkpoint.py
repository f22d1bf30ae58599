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


def read_checkpoint(
    path: Path, identity: dict[str, Any], chains: list[Chain], rngs: list[np.random.Generator]
) -> None:
    """Overwrite the chains and generators. An entry of `identity` that is None matches any."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
    except (BadZipFile, EOFError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a readable checkpoint. Remove it to start afresh."
        ) from None
    for name, value in identity.items():
        if value is not None and value != header["identity"].get(name):
            raise InputError(
                f"{path} is from a run with a different {name}. Repeat that run's settings to "
                "resume it, or remove the file to start afresh."
            )
    identity.update(header["identity"])
    for k, (chain, rng) in enumerate(zip(chains, rngs, strict=True)):
        rng.bit_generator.state = header["generators"][k]
        for name, array in chain._asdict().items():
            array[: len(arrays[f"{name}{k}"])] = arrays[f"{name}{k}"]

"""Write a file so that it is either whole or untouched, whenever the process dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from pymc_iot.errors import InputError

type PathLike = str | os.PathLike[str]


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid4().hex[:8]}.tmp")


def check_writable(path: PathLike) -> None:
    """Make the file's folder if need be, and prove that the file can be written there."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _beside(path)
        probe.write_bytes(b"\0")
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write in the folder {path.parent}: {error.strerror}. Choose another."
        ) from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `path` once the block has succeeded."""
    check_writable(path)
    temporary = _beside(Path(path))
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)

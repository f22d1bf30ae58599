"""Results on disk: plain netCDF, with no pickle."""

import hashlib
import io
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from pymc_iot.atomic import PathLike, atomic
from pymc_iot.errors import InputError
from pymc_iot.formats import FORMAT_VERSION, check_format
from pymc_iot.interrupts import postponed
from pymc_iot.resources import within_memory
from pymc_iot.waiting import announced

_DIGEST_BYTES = hashlib.sha256().digest_size
_END_FIELD = {b"\0": 40, b"\1": 44, b"\2": 28, b"\3": 28}
"""Where each version of HDF5's superblock says how long the file is."""


class _Unfailing(io.RawIOBase):
    """A file whose writes never fail: HDF5 cannot close one that did, and crashes the process.

    After a failure it goes on in memory, since HDF5 reads back what it wrote. `error` is then set.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.error: OSError | None = None

    def _go_on_in_memory(self, error: OSError) -> None:
        position = self.file.tell()
        self.file.seek(0)
        self.file, self.error = io.BytesIO(self.file.read()), error
        self.file.seek(position)

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        while left:
            try:
                left = left[self.file.write(left) :]
            except OSError as error:
                self._go_on_in_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self.file.truncate(size)
        except OSError as error:
            self._go_on_in_memory(error)
            return self.file.truncate(size)

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(offset, whence)


def _without_cluster() -> AbstractContextManager[Any]:
    """Beside a Dask client, xarray would send the open file to the cluster, as a lock's name."""
    dask = sys.modules.get("dask")
    return nullcontext() if dask is None else dask.config.set(scheduler="threads")


def _digest(file: BinaryIO, length: int) -> bytes:
    """Of the file's first bytes."""
    file.seek(0)
    digest = hashlib.sha256()
    for start in range(0, length, 2**20):
        digest.update(file.read(min(2**20, length - start)))
    return digest.digest()


def _is_as_saved(path: Path) -> bool:
    """HDF5 does not check its numbers, so `save` puts a digest after the end that HDF5 records.

    Other programs ignore it, and remove it if they change the file. Without one, all passes.
    """
    with path.open("rb") as file:
        head = file.read(64)
        field = _END_FIELD.get(head[8:9], 0)
        end = int.from_bytes(head[field : field + 8], "little")
        return path.stat().st_size != end + _DIGEST_BYTES or _digest(file, end) == file.read()


@announced("Saving the result.")
def save(idata: xr.DataTree, path: PathLike) -> None:
    """Write a result as netCDF. An earlier file stays whole until the new one is.

    Parameters
    ----------
    idata : xarray.DataTree
    path : path
        Such as ``"posterior.nc"``. Open it with `load` or `xarray.open_datatree`.

    Raises
    ------
    OSError
        If the disk or a quota is full. `idata` is untouched, and can be saved elsewhere.

    Examples
    --------
    >>> iot.save(idata, "posterior.nc")
    >>> iot.load("posterior.nc").identical(idata)
    True
    """
    marked = idata.copy()
    marked.attrs = {"format_version": FORMAT_VERSION} | idata.attrs
    try:
        with postponed(), atomic(path) as temporary:
            with temporary.open("wb+", buffering=0) as file, _without_cluster():
                marked.to_netcdf(target := _Unfailing(file), engine="h5netcdf")
            if target.error:
                raise target.error
            with temporary.open("rb+") as whole:
                whole.write(_digest(whole, temporary.stat().st_size))
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def load(path: PathLike) -> xr.DataTree:
    """Read a saved result into memory.

    Parameters
    ----------
    path : path
        A file from `save` or ``pymc-iot fit``, or the folder that holds ``posterior.nc``.

    Returns
    -------
    xarray.DataTree

    Raises
    ------
    InputError
        If the file is damaged, is not a result, or comes from a newer release.

    Examples
    --------
    >>> iot.save(idata, "posterior.nc")
    >>> iot.load("posterior.nc")["posterior"].sizes["chain"]
    4
    """
    path = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the posterior.nc that a fit wrote.")
    damaged = InputError(
        f"{path} is damaged or not netCDF. Give a fit's posterior.nc, or copy it again."
    )
    if not _is_as_saved(path):
        raise damaged
    try:
        with (
            within_memory(f"Reading {path}", "Open it lazily with xarray.open_datatree"),
            xr.open_datatree(path, engine="h5netcdf") as opened,
        ):
            check_format(opened.attrs.get("format_version", 0), str(path))
            idata = opened.load()
    except InputError:
        raise
    except Exception as error:  # Damage can fail in any way.
        raise damaged from error
    if "posterior" not in idata.children:
        raise InputError(f"{path} holds no posterior. Give the posterior.nc that a fit wrote.")
    return idata

"""Results on disk: plain netCDF, with no pickle."""

from pathlib import Path

import xarray as xr

from pymc_iot.atomic import PathLike, atomic
from pymc_iot.errors import InputError
from pymc_iot.formats import FORMAT_VERSION, check_format


def save(idata: xr.DataTree, path: PathLike) -> None:
    """Write a result as netCDF. An earlier file stays whole until the new one is.

    Parameters
    ----------
    idata : xarray.DataTree
    path : path
        Such as ``"posterior.nc"``. Open it with `load` or `xarray.open_datatree`.

    Examples
    --------
    >>> iot.save(idata, "posterior.nc")
    >>> iot.load("posterior.nc").identical(idata)
    True
    """
    marked = idata.copy()
    marked.attrs = {"format_version": FORMAT_VERSION} | idata.attrs
    with atomic(path) as temporary:
        marked.to_netcdf(temporary, engine="h5netcdf")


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
        If the file is not a result, or comes from a newer release.

    Examples
    --------
    >>> iot.save(idata, "posterior.nc")
    >>> iot.load("posterior.nc")["posterior"].sizes["chain"]
    4
    """
    path = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the posterior.nc that a fit wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            check_format(opened.attrs.get("format_version", 0), str(path))
            idata = opened.load()
    except OSError:
        raise InputError(f"{path} is damaged or not netCDF. Give a fit's posterior.nc.") from None
    if "posterior" not in idata.children:
        raise InputError(f"{path} holds no posterior. Give the posterior.nc that a fit wrote.")
    return idata

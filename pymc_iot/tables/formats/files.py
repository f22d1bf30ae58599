"""Open a file, whatever its format. The contents decide, not the extension."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_iot import limits
from pymc_iot.errors import InputError
from pymc_iot.tables.formats.decoding import decode
from pymc_iot.tables.formats.delimited import read_delimited
from pymc_iot.tables.formats.frames import grid_from_frame, read_parquet
from pymc_iot.tables.formats.geojson import is_geojson, read_geojson
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.formats.r_data import R_DATA, read_r
from pymc_iot.tables.formats.stata import STATA, read_stata
from pymc_iot.tables.formats.tntp import is_tntp, read_nodes, read_tntp
from pymc_iot.tables.formats.workbook import is_workbook, read_workbook
from pymc_iot.tables.messages import Source, option, quoted
from pymc_iot.tables.options import Options

type File = str | PathLike[str]
type Readable = File | pd.DataFrame

FRAME = "the DataFrame"
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ\0": lzma}
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_NOT_READ = {
    b"$FL2": "SPSS data",
    b"$FL3": "SPSS data",
    b"HEADER RECORD*": "SAS data",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS data",
    b"ARROW1": "an Arrow or Feather table",
    b"SQLite format 3": "a database or GeoPackage",
    b"\0\0\x27\x0a": "a shapefile",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0": "MATLAB data",
    b"\x28\xb5\x2f\xfd": "data packed by Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
}
_CHUNK_BYTES = 1 << 18


def load(path: Readable) -> tuple[bytes, Source]:
    """The file's bytes, decompressed."""
    if not isinstance(path, str | PathLike):
        raise InputError(
            f"Expected a DataFrame or the path of a file, not a {type(path).__name__}."
        )
    try:
        file = Path(path).expanduser()
        source = Source(file.name)
        _check_size(file.stat().st_size, source)
        with file.open("rb") as stream:
            data = _read_within_limit(stream, source)
    except FileNotFoundError:
        remedy = "Download it first" if "://" in str(path) else "Check the path"
        raise InputError(f"{path}: there is no such file. {remedy}.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    try:
        return _decompress(data, source), source
    except InputError:
        raise
    except (*_DAMAGED, zipfile.BadZipFile) as error:
        raise source.error(f"it cannot be unpacked ({error}). Download it again.") from None


def open_grid(path: Readable, options: Options) -> Grid:
    """The cells of a DataFrame, or of a file."""
    if isinstance(path, pd.DataFrame):
        return grid_from_frame(path, Source(FRAME))
    return read_grid(*load(path), options)


def read_grid(data: bytes, source: Source, options: Options) -> Grid:
    """The cells of a file in any format that holds rows and columns."""
    if is_workbook(data):
        return read_workbook(data, options, source)
    if R_DATA.match(data):
        return read_r(data, options.sheet, source)
    if options.sheet is not None:
        raise source.error(f"it has no sheets. Leave out {option('sheet')}.")
    if data.startswith(b"PAR1"):
        return read_parquet(data, source)
    if STATA.match(data):
        return read_stata(data, options, source)
    if is_geojson(data):
        return read_geojson(data, source).grid
    for start, kind in _NOT_READ.items():
        if data.startswith(start):
            raise source.error(f"it holds {kind}. Export it as CSV, Parquet or GeoJSON.")
    text = decode(data, options.encoding, source)
    if is_tntp(text):
        return read_tntp(text, source)
    return read_nodes(text, source) or read_delimited(text, source)


def _uncompressed(data: bytes, source: Source) -> bytes:
    for magic, module in _COMPRESSED.items():
        if re.match(magic, data):
            with module.open(io.BytesIO(data)) as stream:
                return _read_within_limit(stream, source)
    return data


def _decompress(data: bytes, source: Source) -> bytes:
    data = _uncompressed(data, source)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), source)
        if is_workbook(data):
            return data
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        tables = [name for name in members if "metadata" not in name.lower()]
        if len(tables) != 1:
            raise source.error(f"the archive holds {quoted(members)}. Unpack the one to read.")
        source.note(f"Read {quoted(tables)} from the archive.")
        inner = _uncompressed(archive.read(tables[0]), source)
    if inner.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(inner)) as workbook:
            _check_size(sum(member.file_size for member in workbook.infolist()), source)
    return inner


def _read_within_limit(stream: IO[bytes], source: Source) -> bytes:
    data = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_size(data.tell() + len(chunk), source)
        data.write(chunk)
    return data.getvalue()


def _check_size(size: int, source: Source) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise source.error(
            f"it holds {size:,} bytes or more, and the limit is {limits.MAX_FILE_BYTES:,}. "
            "Save only the rows and columns that you need."
        )

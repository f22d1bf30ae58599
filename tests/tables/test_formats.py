"""The same table in every format, and as different programs save it."""

import bz2
import gzip
import io
import lzma
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_covariates, read_flows, read_graph
from tests.tables.samples import FLOWS, LONG, PLACES, WIDE, assert_is_the_table, pairs

AS_SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "bars": lambda text: text.replace(",", "|"),
    "declared separator": lambda text: "sep=:\n" + text.replace(",", ":"),
    "padded": lambda text: text.replace(",", " , "),
    "trailing separators": lambda text: text.replace("\n", ",,\n"),
    "blank rows": lambda text: text.replace("\n", "\n\n"),
    "title and footnotes": lambda text: f"Moves, 2020\n\n{text}\n1,Provisional\nSource: a census\n",
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
FRAME = pd.DataFrame(FLOWS, PLACES, PLACES)


@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("change", AS_SAVED.values(), ids=AS_SAVED)
def test_text_as_saved(saved, text, change):
    assert_is_the_table(read_flows(saved(change(text))))


def test_western_code_page_is_read_and_noted(saved):
    places = ["Zürich", "Genève", "Århus", "Cádiz"]
    flows = read_flows(saved("from,to,n\n" + pairs(places=places), encoding="cp1252"))
    assert_is_the_table(flows, places)
    assert "cp1252" in flows.attrs["notes"]


def test_other_code_pages_are_asked_for(saved):
    places = ["Москва", "Пермь", "Тверь", "Чита"]
    path = saved("from,to,n\n" + pairs(places=places), encoding="cp1251")
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read_flows(path)
    assert_is_the_table(read_flows(path, encoding="cp1251"), places)


def test_zip_with_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("17.csv", LONG)
        archive.writestr("17_MetaData.csv", "Title,Frequency\nMoves,Annual\n")
    assert_is_the_table(read_flows(tmp_path / "download.zip"))


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (b'{"flows": []}', "JSON"),
        (gzip.compress(LONG.encode())[:-20], "cannot be unpacked"),
        (b"PAR1 cut short", "Parquet"),
        (b"\x89HDF\r\n\x1a\n cut short", "OMX"),
        (b"\xd0\xcf\x11\xe0 cut short", "workbook"),
        (LONG.replace("Brig", '"Brig', 1).encode(), "line 2.*quote"),
    ],
)
def test_damaged_files(saved, contents, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_flows(saved(contents))


def test_paths_that_are_not_files(tmp_path):
    for path, cause in [(tmp_path / "no.csv", "no such file"), (tmp_path, "cannot be read")]:
        with pytest.raises(InputError, match=cause):
            read_flows(path)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cells(values):
    return [[None, *PLACES], *([p, *row] for p, row in zip(PLACES, values.tolist(), strict=True))]


def test_workbook_finds_its_only_table(tmp_path):
    path = workbook(tmp_path / "a.xlsx", About=[["Moves"], ["By us"]], Data=[[], *cells(FLOWS)])
    assert_is_the_table(read_flows(path))


def test_workbook_with_several_tables_asks(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Old=cells(2 * FLOWS), New=cells(FLOWS))
    with pytest.raises(InputError, match=r"'Old', 'New'.*--sheet"):
        read_flows(path)
    assert_is_the_table(read_flows(path, sheet="new"))


def test_flows_beside_edges_are_not_taken_for_the_graph(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Flows=cells(FLOWS), Edges=[["from", "to"], PLACES[:2]])
    assert_is_the_table(read_flows(path))
    with pytest.raises(InputError, match="--sheet"):
        read_graph(path)


def test_stored_numbers_are_never_in_doubt(tmp_path):
    flows = read_flows(workbook(tmp_path / "a.xlsx", Data=cells(FLOWS / 1000)))
    np.testing.assert_array_equal(flows, FLOWS / 1000)


@pytest.mark.parametrize("frame", [pd.read_csv(io.StringIO(LONG)), FRAME], ids=["long", "wide"])
def test_parquet(tmp_path, frame):
    frame.to_parquet(tmp_path / "a.parquet")
    assert_is_the_table(read_flows(tmp_path / "a.parquet"))


def test_parquet_left_with_a_filtered_index(tmp_path):
    frame = pd.read_csv(io.StringIO(LONG)).rename(columns={"flow": "lorries"})
    frame.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet")
    assert_is_the_table(read_flows(tmp_path / "a.parquet"))


@pytest.fixture
def omx(tmp_path):
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file["data/car"], file["data/time"] = FLOWS, -FLOWS.T
        file["lookup/zone"] = [101, 102, 205, 300]
    return tmp_path / "a.omx"


def test_omx(omx):
    zones = ["101", "102", "205", "300"]
    assert_is_the_table(read_flows(omx, value="car"), zones)
    assert_is_the_table(-read_covariates(omx, "time", rows="destination")["time"], zones)
    with pytest.raises(InputError, match=r"'car', 'time'.*--value"):
        read_flows(omx)
    with pytest.raises(InputError, match="negative"):
        read_flows(omx, value="time")

import gzip
import tracemalloc

import h5py
import openpyxl
import pytest

from pymc_iot import limits
from pymc_iot.errors import InputError
from pymc_iot.tables import read_flows
from tests.tables.samples import LONG

LITTLE_MEMORY = 30_000_000


def assert_refused_before_allocating(path, message, **options):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_flows(path, **options)
        assert tracemalloc.get_traced_memory()[1] < LITTLE_MEMORY
    finally:
        tracemalloc.stop()


def ring(places, strata=1):
    rows = (
        f"s{i % strata},p{i % places},p{(i + 1) % places},1\n" for i in range(max(places, strata))
    )
    return "stratum,origin,destination,flow\n" + "".join(rows)


def test_file_size(tmp_path):
    with (tmp_path / "a.csv").open("wb") as sparse:
        sparse.truncate(limits.MAX_FILE_BYTES + 1)
    assert_refused_before_allocating(tmp_path / "a.csv", "bytes or more, and the limit")


def test_file_size_after_unpacking(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="limit is 10,000"):
        read_flows(saved(gzip.compress(LONG.encode() * 1000)))


@pytest.mark.parametrize(
    ("places", "strata", "message"),
    [
        (limits.MAX_PLACES + 1, 1, "10,001 places, and the limit"),
        (3, limits.MAX_STRATA + 1, "10,001 strata, and the limit"),
        (1000, 300, "300,000,000 cells, and the limit"),
        (4000, 1, "unlisted pairs.*--absent"),
    ],
)
def test_table_size(saved, places, strata, message):
    assert_refused_before_allocating(saved(ring(places, strata)), message, by="stratum")


def test_a_stray_cell_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    assert_refused_before_allocating(tmp_path / "a.xlsx", "reaches to XFD1048576")


def test_an_omx_matrix(tmp_path):
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file.create_dataset("data/trips", (100_000, 100_000), "f8", chunks=True)
    assert_refused_before_allocating(tmp_path / "a.omx", "100,000 places")

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_iot.cli.main import main
from pymc_iot.errors import InputError
from pymc_iot.tables import read_flows
from pymc_iot.tables.exporting import export, extension

PLACES = ["007", "=1+1", "Łódź"]


@pytest.fixture
def frame():
    names = ["year", "origin", "destination"]
    index = pd.MultiIndex.from_product([["2010", "2011/12"], PLACES, PLACES], names=names)
    whole = pd.DataFrame({"flow": np.arange(18) + 0.5, "change": -np.arange(18.0)}, index)
    return whole.query("origin != destination")


@pytest.mark.parametrize("name", ["a.csv", "a.CSV.gz", "a.tsv", "a.xlsx", "a.parquet", "a.txt"])
def test_a_table_reads_back_with_its_labels(frame, tmp_path, name):
    export(frame, tmp_path / name)
    found = read_flows(tmp_path / name, value="flow", by="year").to_series().dropna()
    assert found.to_dict() == frame["flow"].to_dict()
    assert [x.name for x in tmp_path.iterdir()] == [name]


def test_each_format_is_what_its_name_says(frame, tmp_path):
    for name in ("a.xlsx", "a.parquet", "a.csv.gz"):
        export(frame, tmp_path / name)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), frame.reset_index())
    assert pd.read_csv(tmp_path / "a.csv.gz").shape == (12, 5)
    row = openpyxl.load_workbook(tmp_path / "a.xlsx").active[2][1:4]
    assert [(x.value, x.data_type) for x in row] == [("007", "s"), ("=1+1", "s"), (1.5, "n")]


def test_omx_has_a_matrix_for_each_column_and_stratum(frame, tmp_path):
    export(frame, tmp_path / "a.omx")
    with h5py.File(tmp_path / "a.omx") as file:
        assert (file.attrs["OMX_VERSION"], list(file.attrs["SHAPE"])) == (b"0.2", [3, 3])
        assert set(file["data"]) == {"flow_2010", "flow_2011-12", "change_2010", "change_2011-12"}
    found = read_flows(tmp_path / "a.omx", value="flow_2011-12").to_series().dropna()
    assert found.to_dict() == frame.loc["2011/12", "flow"].to_dict()

    export(frame.loc["2010"].drop("007"), tmp_path / "b.omx")
    found = read_flows(tmp_path / "b.omx", value="flow", absent="missing").to_series().dropna()
    assert found.to_dict() == frame.loc["2010", "flow"].drop("007").to_dict()


def test_what_excel_cannot_hold_is_refused_and_leaves_no_file(frame, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="control character"):
        export(frame.rename({"007": "a\x01"}), tmp_path / "a.xlsx")
    monkeypatch.setattr("pymc_iot.tables.writing.EXCEL_ROWS", 12)
    with pytest.raises(InputError, match="holds 11 rows"):
        export(frame, tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())


def test_a_name_without_an_extension_is_csv():
    assert {extension(Path(name)) for name in ("flows", "scale_0.9")} == {".csv"}


@pytest.mark.parametrize(
    "command",
    [
        "predict posterior.nc -o a.xls",
        "predict posterior.nc --places -o a.omx",
        "forecast posterior.nc -o a.json",
        "cross-validate flows.csv -o a.omx",
        "equilibrium posterior.nc --substitution 7 --close A B -o a.omx",
        "report posterior.nc -o a.pdf",
    ],
)
def test_another_extension_is_refused_before_any_work(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("posterior.nc").touch()
    assert main(command.split()) == 2
    assert f"cannot be written as {Path(command).suffix}" in capsys.readouterr().err

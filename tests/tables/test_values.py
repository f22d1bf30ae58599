"""Which numbers are flows: not ids, and not codes for gaps."""

import h5py
import numpy as np
import pandas as pd
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_covariates, read_flows
from tests.tables.samples import FLOWS, LONG, assert_is_the_table, pairs

TRIPS = ["A,B", "B,C", "A,B", "C,A", "A,B", "B,A", "B,C"]
COUNTS = [[np.nan, 3, 0], [1, np.nan, 2], [1, 0, np.nan]]


def trips(header, line="{pair}"):
    rows = (
        line.format(pair=pair, k=k + 1, big=9173 * (k + 3) % 1009) for k, pair in enumerate(TRIPS)
    )
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    "text",
    [
        trips("origin,destination"),
        trips("from,to\nPlace name,Place name") + "\nA survey\n",
        trips("from,to,mode,date", "{pair},bus,2020-01-0{k}"),
        trips("year,from,to", "2020,{pair}"),
        *(
            trips(f"{name},from,to", "{big},{pair}")
            for name in ("id", "TripID", "hhid", "id_viaje")
        ),
        *(trips(f"{name},from,to", "{k},{pair}") for name in ("trip", "Trip No", "row", "")),
    ],
    ids=lambda text: text[:14],
)
def test_trips_are_counted(saved, text):
    flows = read_flows(saved(text))
    np.testing.assert_array_equal(flows, COUNTS)
    assert "Counted each of the 7 rows" in flows.attrs["notes"]


@pytest.mark.parametrize(
    "text",
    [
        trips("person_id,home,work,age", "{k},{pair},{big}"),
        trips("lfd,from,to", "{k},{pair}"),
        "record,from,to\n4821,A,B\n1097,B,A\n7734,A,C\n2091,C,A\n",
        trips("from,to,goods", "{pair},{big} t"),
        "from,to\nA,B\nB,C\n",
    ],
)
def test_doubtful_trips_are_asked_about(saved, text):
    with pytest.raises(InputError, match="--repeats count"):
        read_flows(saved(text))
    assert read_flows(saved(text), repeats="count").sum() == text.count("\n") - 1


@pytest.mark.parametrize("name", ["paid", "persons", "trip_count", "number", "no", "covid", "trip"])
def test_flows_are_not_taken_for_ids(saved, name):
    assert_is_the_table(read_flows(saved(f"row_id,from,to,{name}\n" + pairs("{i}{j},{o},{d},{v}"))))


def test_flows_may_happen_to_run_in_order(saved):
    assert read_flows(saved("from,to,flow\nA,B,1\nB,A,2\nA,A,3\nB,B,4\n")).sum() == 10


def test_repeated_pairs_are_summed_on_request(saved):
    rows = "from,to,sex,n\n" + pairs("{o},{d},F,{v}") + pairs("{o},{d},M,{w}")
    with pytest.raises(InputError, match=r"given twice.*--repeats sum"):
        read_flows(saved(rows))
    assert_is_the_table(read_flows(saved(rows), repeats="sum") / 3)
    assert np.isnan(read_flows(saved(rows.replace("F,35", "F,:")), repeats="sum")[0, 2])
    with pytest.raises(InputError, match=r"'T' in 'sex' is a total.*sex=T"):
        read_flows(saved(rows + pairs("{o},{d},T,{v}")), repeats="sum")


def test_a_covariate_may_be_repeated_if_it_is_the_same(saved):
    rows = "from,to,km,fare\n" + pairs("{o},{d},{v},1") + pairs("{o},{d},{v},2")
    assert_is_the_table(read_covariates(saved(rows), "km")["km"])
    with pytest.raises(InputError, match="given twice"):
        read_covariates(saved(rows), "fare")


@pytest.mark.parametrize("code", [1e20, 9999.99, -99.9, 3.4028235e38])
def test_codes_in_single_precision(tmp_path, code):
    values = np.where(FLOWS == 35, code, FLOWS).astype("float32")
    frame = pd.DataFrame(values, list("ABCD"), list("ABCD"))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.astype(float).to_csv(tmp_path / "a.csv")
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file["data/plain"] = file["data/declared"] = values
        file["data/declared"].attrs["NA"] = code
    for flows in (
        *(read_flows(t, missing=code) for t in (frame, tmp_path / "a.parquet", tmp_path / "a.csv")),
        read_flows(tmp_path / "a.omx", value="plain", missing=code),
        read_flows(tmp_path / "a.omx", value="declared"),
    ):
        np.testing.assert_array_equal(flows, np.where(FLOWS == 35, np.nan, FLOWS))


@pytest.mark.parametrize("code", ["999999", "1e+20", "2147483647"])
def test_undeclared_codes_are_asked_about(saved, code):
    path = saved(LONG.replace("35", code))
    with pytest.raises(InputError, match=r"may be a code.*--missing"):
        read_flows(path)
    assert np.isnan(read_flows(path, missing=code)[0, 2])
    assert read_flows(path, missing="none")[0, 2] == float(code)


def test_nines_among_flows_of_their_size_are_flows(saved):
    assert read_flows(saved(LONG.replace("35", "9999")))[0, 2] == 9999


def test_a_code_that_marks_nothing_is_noted(saved):
    assert "No flow is marked '-9'" in read_flows(saved(LONG), missing=-9).attrs["notes"]


def test_one_place_in_two_spellings(saved):
    assert_is_the_table(read_flows(saved(LONG.replace("Brig,Cora", "BRIG,cora")), absent="zero"))

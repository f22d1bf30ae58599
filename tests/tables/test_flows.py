"""What labels, numbers, gaps and totals mean."""

import numpy as np
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_flows
from tests.tables.samples import (
    ARRIVALS,
    LONG,
    PLACES,
    WIDE,
    assert_is_the_table,
    matrix,
    pairs,
)


def alba_to_cora(flows):
    return flows.sel(origin="Alba", destination="Cora").item()


def test_result(saved):
    flows = read_flows(saved(LONG))
    assert flows.name == "flow"
    assert (flows.attrs["source"], flows.attrs["notes"]) == ("table.csv", "")
    assert np.isnan(np.diag(flows)).all()


@pytest.mark.parametrize(
    "places",
    [
        ["NA", "N/A", "None", "null"],
        ["01", "02", "1", "2"],
        ["1.1", "1.10", "1.2", "2"],
        ["2019", "2020", "2021", "2022"],
        ["ALL", "SUM", "TOT", "USA"],
        ["Area 1", "Area 2", "Area 11", "Area 12"],
        ["North End", "South End", "East End", "West End"],
        ["X", "F", "C", "S"],
    ],
    ids=lambda places: places[0],
)
def test_labels_stay_text(saved, places):
    assert_is_the_table(read_flows(saved("from,to,n\n" + pairs(places=places))), places)
    wide = f",{','.join(places)}\n" + matrix(places=places, diagonal="")
    assert_is_the_table(read_flows(saved(wide)), places)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1 234", 1234),
        ("1\N{NARROW NO-BREAK SPACE}234,5", 1234.5),
        ("1'234", 1234),
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("0,125", 0.125),
        ("1,5E+03", 1500),
        ("35 p", 35),
        ("35*", 35),
    ],
)
def test_spellings_of_numbers(saved, text, number):
    assert alba_to_cora(read_flows(saved(LONG.replace(",", ";").replace("35", text)))) == number


@pytest.mark.parametrize(
    ("separator", "text", "grouped"),
    [(";", "1.234", ","), ("\t", "1,234", "."), (",", "1.230", ",")],
)
def test_a_doubtful_decimal_mark_is_asked_for(saved, separator, text, grouped):
    path = saved(LONG.replace(",", separator).replace("35", text))
    with pytest.raises(InputError, match=r"row 3, column 3.*--decimal"):
        read_flows(path)
    assert alba_to_cora(read_flows(path, decimal=grouped)) == int(text[0] + text[2:])


@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("marker", ["", ":", ": c", "..", "N/A", "-", "x", "[c]", "NaN"])
def test_markers_are_not_zero(saved, text, marker):
    flows = read_flows(saved(text.replace("35", marker).replace(",60", ",0")))
    assert np.isnan(alba_to_cora(flows))
    assert flows.sel(origin="Brig", destination="Cora") == 0


def test_a_dash_is_zero_if_the_user_or_the_legend_says_so(saved):
    dashed = WIDE.replace("35", "-")
    assert alba_to_cora(read_flows(saved(dashed), absent="zero")) == 0
    assert alba_to_cora(read_flows(saved(dashed + "\nNote: - nil or rounded to zero\n"))) == 0


@pytest.mark.parametrize("text", ["-35", "about 35", ">5", "inf", "1e999", "35k", "#DIV/0!"])
def test_faulty_values_name_the_cell_and_the_remedy(saved, text):
    path = saved(LONG.replace("35", text))
    with pytest.raises(InputError, match=r"table.csv, row 3, column 3.*Correct it"):
        read_flows(path)
    assert np.isnan(alba_to_cora(read_flows(path, missing=text)))


def test_a_pair_given_twice(saved):
    with pytest.raises(InputError, match=r"row 14.*'Alba' to 'Cora' is given twice.*row 3"):
        read_flows(saved(LONG + "Alba,Cora,35\n"))


def test_unlisted_pairs_must_be_explained(saved):
    path = saved(LONG.replace("Alba,Cora,35\n", ""))
    with pytest.raises(InputError, match=r"'Alba' to 'Cora'.*--absent zero.*--absent missing"):
        read_flows(path)
    assert np.isnan(alba_to_cora(read_flows(path, absent="missing")))
    zeros = read_flows(path, absent="zero")
    assert alba_to_cora(zeros) == 0
    assert np.isnan(np.diag(zeros)).all()


@pytest.mark.parametrize(("total", "verdict"), [(ARRIVALS, "agrees"), ("9,9,9,9", "does not")])
def test_totals_are_checked_and_set_aside(saved, total, verdict):
    flows = read_flows(saved(f"{WIDE}Total,{total}\n"))
    assert_is_the_table(flows)
    assert f"total 'Total' among the origins; it {verdict}" in flows.attrs["notes"]


@pytest.mark.parametrize("value", [["in", "out"], "in,out"])
def test_reports_and_strata(saved, value):
    rows = pairs("01,{o},{d},{v},{w}") + pairs("02,{o},{d},{w},") + pairs("Total,{o},{d},9,9")
    flows = read_flows(saved("age,origin,destination,in,out\n" + rows), value=value, by="age")
    assert flows.dims == ("report", "age", "origin", "destination")
    assert flows["age"].values.tolist() == ["01", "02"]
    assert_is_the_table(flows.sel(report="in", age="01"))
    assert_is_the_table(flows.sel(report="out", age="01") / 2)
    assert flows.sel(report="out", age="02").isnull().all()


def test_drop(saved):
    path = saved(LONG + "Alba,Elsewhere,oops\n")
    assert_is_the_table(read_flows(path, drop="Elsewhere"))
    kept = read_flows(path, drop=["Elsewhere", "Dune"])
    assert kept["origin"].values.tolist() == PLACES[:3]


@pytest.mark.parametrize(
    "options",
    [
        {"origin": "nope"},
        {"value": "nope"},
        {"by": "nope"},
        {"drop": "nope"},
        {"where": "nope"},
        {"where": {"origin": "nope"}},
        {"rows": "nope"},
        {"absent": "nope"},
        {"encoding": "nope"},
    ],
    ids=str,
)
def test_wrong_arguments_are_named(saved, options):
    with pytest.raises(InputError, match="nope"):
        read_flows(saved(LONG), **options)

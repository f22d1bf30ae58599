"""What R, Stata, GeoJSON and TNTP store in ways of their own."""

import json
import struct

import numpy as np
import pandas as pd
import pytest

from pymc_iot import InputError
from pymc_iot.tables import read_coordinates, read_covariates, read_flows, read_graph

PLACES = ["Alba", "Brig", "Cora"]
PAIRS = [(a, b) for a in PLACES for b in PLACES if a != b]
MATRIX = np.array([[0, 830, 18], [310, 0, 544], [47, 61, 0]])
INTEGER, REAL, TEXT, LIST = 13, 14, 16, 19


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    return ints(9, -1) if text is None else ints(0x40009, len(text)) + text.encode()


def r(kind, items, **attributes):
    """A vector as R serialises it. Items that are bytes are taken as they are."""
    pack = {INTEGER: ints, REAL: struct.Struct(">d").pack, TEXT: char}.get(kind)
    body = b"".join(x if isinstance(x, bytes) else pack(x) for x in items)
    named = {name.strip("_").replace("_", "."): x for name, x in attributes.items()}
    tail = b"".join(ints(0x402, 1) + char(name) + x for name, x in named.items())
    flags = kind | 0x200 * bool(named) | 0x100 * ("class" in named)
    return ints(flags, len(items)) + body + tail + ints(254) * bool(named)


def rds(item):
    return b"X\n" + ints(2, 0x40300, 0x20300) + item


def r_frame(*columns):
    ends = zip(["origin", "destination"], zip(*PAIRS, strict=True), strict=True)
    names, columns = zip(*((name, r(TEXT, end)) for name, end in ends), *columns, strict=True)
    about = {"names": r(TEXT, names), "class_": r(TEXT, ["data.frame"])}
    return rds(r(LIST, columns, **about, row_names=r(INTEGER, [-(2**31), -6])))


def integer64(values, **attributes):
    packed = [struct.pack(">q", x) for x in values]
    return r(REAL, packed, class_=r(TEXT, ["integer64"]), **attributes)


def r_table(values, *labels, names):
    dimnames = r(LIST, [r(TEXT, x) for x in labels], names=r(TEXT, names))
    about = {"dim": r(INTEGER, values.shape), "dimnames": dimnames, "class_": r(TEXT, ["table"])}
    return rds(r(INTEGER, values.ravel("F"), **about))


def test_integer64_holds_whole_numbers_and_gaps(saved):
    column = integer64([8_300_000_000, -(2**63), 0, -5, 6, 7])
    found = read_covariates(saved(r_frame(("x", column))), "x")["x"].values
    np.testing.assert_array_equal(found[~np.eye(3, dtype=bool)], [8.3e9, np.nan, 0, -5, 6, 7])
    about = {"dim": r(INTEGER, [3, 3]), "dimnames": r(LIST, [r(TEXT, PLACES)] * 2)}
    matrix = integer64((MATRIX * 10**7).ravel("F"), **about)
    np.testing.assert_array_equal(read_flows(saved(rds(matrix))), MATRIX * 1e7)


@pytest.mark.parametrize("names", [["", ""], ["zone", "zone"], ["from", ""]])
def test_a_table_is_read_whatever_its_axes_are_called(saved, names):
    flows = read_flows(saved(r_table(MATRIX, PLACES, PLACES, names=names)))
    assert flows["origin"].values.tolist() == PLACES
    np.testing.assert_array_equal(flows, MATRIX)


def test_a_table_of_three_unnamed_axes(saved):
    values = np.stack([MATRIX, 2 * MATRIX], axis=-1)
    path = saved(r_table(values, PLACES, PLACES, ["2010", "2011"], names=[""] * 3))
    flows = read_flows(path, origin="dim_0", destination="dim_1", by="dim_2")
    np.testing.assert_array_equal(flows, [MATRIX, 2 * MATRIX])


def test_a_tables_counts_of_na_are_not_a_place(saved):
    values = np.pad(MATRIX, (0, 1), constant_values=3)
    flows = read_flows(saved(r_table(values, [*PLACES, None], [*PLACES, None], names=["", ""])))
    np.testing.assert_array_equal(flows, MATRIX)
    assert "NA" in flows.attrs["notes"]


def test_a_flat_table_keeps_its_labels(saved):
    rows, columns = (r(LIST, [r(TEXT, PLACES)], names=r(TEXT, [x])) for x in ("to", "from"))
    about = {"dim": r(INTEGER, [3, 3]), "class_": r(TEXT, ["ftable"])}
    path = saved(rds(r(INTEGER, MATRIX.ravel("F"), **about, row_vars=rows, col_vars=columns)))
    np.testing.assert_array_equal(read_flows(path, rows="destination").loc[PLACES], MATRIX.T)


def test_two_r_columns_of_one_name_are_not_merged(saved):
    with pytest.raises(InputError, match="2 columns are named 'flow'"):
        read_flows(saved(r_frame(*[("flow", r(REAL, range(6)))] * 2)), value="flow")


@pytest.mark.parametrize(
    ("number", "kind", "more"),
    [
        (18718, "Date", {}),
        (1617228000, "POSIXct", {"tzone": r(TEXT, ["Europe/Berlin"])}),
        (2021.25, "yearqtr", {}),
    ],
)
def test_r_dates_are_dates(saved, number, kind, more):
    when = r(REAL, [number] * 6, class_=r(TEXT, [kind]), **more)
    path = saved(r_frame(("when", when), ("flow", r(REAL, [5, 9, 2, 70, 4, 1]))))
    assert read_flows(path, by="when")["when"].values.tolist() == ["2021-04-01"]


@pytest.fixture
def stata(tmp_path):
    def write(flows, labels):
        frame = pd.DataFrame({"orig": [1, 1, 2, 2, 3, 3], "dest": [2, 3, 1, 3, 1, 2], "n": flows})
        named = {end: dict(enumerate(PLACES, 1)) for end in ("orig", "dest")} | {"n": labels}
        frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=named)
        return tmp_path / "a.dta"

    return write


@pytest.mark.parametrize(
    ("number", "label", "missing", "expected"),
    [
        (0, "None", None, 0),
        (500, "500 or more", None, 500),
        (0, "Suppressed", None, np.nan),
        (500, "Withheld", "Withheld", np.nan),
        (99, "Don't know", "99", np.nan),
    ],
)
def test_a_labelled_amount_keeps_its_number(stata, number, label, missing, expected):
    flows = read_flows(stata([number, 47, 125, 830, 61, 292], {number: label}), missing=missing)
    np.testing.assert_array_equal(flows.loc["Alba", ["Brig", "Cora"]], [expected, 47])


def test_a_labelled_code_is_not_taken_for_an_amount(stata):
    with pytest.raises(InputError, match=r"Don't know.*--missing"):
        read_flows(stata([99, 47, 125, 830, 61, 292], {99: "Don't know"}))


def test_a_wholly_labelled_column_is_categories_unless_it_is_the_flows(stata):
    path = stata([0, 1, 1, 2, 0, 1], {0: "No one", 1: "One", 2: "Two"})
    assert read_flows(path, value="n").sum() == 5
    assert list(read_covariates(path, "n")) == ["n[T.One]", "n[T.Two]"]


@pytest.mark.parametrize(("form", "label"), [("ty", "2010"), ("tq", "2010-01-01")])
def test_statas_years_are_years(tmp_path, form, label):
    frame = pd.DataFrame(PAIRS, columns=["orig", "dest"]).assign(flow=4, when=pd.Timestamp("2010"))
    frame.to_stata(tmp_path / "a", write_index=False, convert_dates={"when": form})
    assert read_flows(tmp_path / "a", by="when")["when"].values.tolist() == [label]


@pytest.mark.parametrize(
    ("system", "is_geographic"),
    [
        *((f"urn:ogc:def:crs:EPSG::{code}", True) for code in (4269, 7844, 6668, 6697, 9057)),
        ("http://www.opengis.net/def/crs/EPSG/0/6318", True),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", True),
        *((f"EPSG:{code}", False) for code in (3857, 4087, 4647, 27700)),
    ],
)
def test_the_coordinate_system_says_whether_numbers_are_degrees(saved, system, is_geographic):
    point = {"properties": {"name": "A"}, "geometry": {"type": "Point", "coordinates": [14, 37]}}
    crs = {"type": "name", "properties": {"name": system}}
    text = json.dumps({"type": "FeatureCollection", "crs": crs, "features": [point]})
    places = read_coordinates(saved(text))
    assert places.attrs["geographic"] == is_geographic
    assert ("planar" in places.attrs["notes"]) != is_geographic


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("nodes.txt", "node\tx\ty\t\n", "{}\t{}\t{}\t;\n"),
        ("nodes.txt", "Node \tX \tY \t;\n", "{} \t{} \t \t{} \t \t; \n"),
        ("a_node.tntp", "NodeID   Xcoord   Ycoord\r\n", " {}   {}  {}\r\n"),
        ("a_node.tntp", "", "{} {} {}\n"),
    ],
)
def test_tntp_nodes(saved, name, header, row):
    points = [(1, 1.125, -2.5), (2, 0.5, 1.75), (3, 0.75, 0.25)]
    places = read_coordinates(saved(header + "".join(row.format(*x) for x in points), name))
    assert list(places.itertuples(name=None)) == [(str(k), x, y) for k, x, y in points]


@pytest.mark.parametrize("first", [1, 3])
def test_a_network_says_that_paths_may_cross_its_zones(saved, first):
    text = f"<FIRST THRU NODE> {first}\n<END OF METADATA>\n~\tinit_node\tterm_node\tlength\t;\n"
    graph = read_graph(saved(text + "\t1\t3\t1\t;\n\t3\t2\t1\t;\n\t2\t1\t1\t;\n"))
    assert ("below 3 (<FIRST THRU NODE>)" in graph.graph["notes"]) == (first > 1)

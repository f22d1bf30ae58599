"""The formats of statistics packages, transport models and maps."""

import bz2
import json
import struct
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rdata

from pymc_iot.errors import InputError
from pymc_iot.tables import read_coordinates, read_covariates, read_flows, read_graph
from tests.tables.samples import FLOWS, LONG, PLACES, assert_is_the_table

PAIRS = pd.DataFrame(
    [line.split(",") for line in LONG.split()[1:]], columns=["orig", "dest", "flow"], dtype=object
).astype({"flow": float})
GAL = "0 4 zones ID\na 1\nb\nd 0\n\nb 2\na c\nc 1\nb\n"
TRIPS = (
    "<NUMBER OF ZONES> 3\n<TOTAL OD FLOW> 21.5\n<END OF METADATA>\n\n"
    "Origin 1\n 2 : 5.0; 3 : 1.5;\n~ a remark\nOrigin 2\n 1 : 7;\nOrigin 3\n 2 : 8.0;\n"
)
NETWORK = (
    "<NUMBER OF LINKS> 3\n<END OF METADATA>\n~\tInit node\tTerm node\tLength\tToll\t;\n"
    "\t1\t2\t4\t0\t;\n\t2\t1\t4\t1\t;\n\t2\t3\t6\t0\t;\n"
)


def square(x, y, side=1):
    return [[[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]]


def geojson(kind, crs=None, **shapes):
    features = [
        {
            "type": "Feature",
            "properties": {"state": "S", "NAME_2": name},
            "geometry": {"type": kind, "coordinates": shape},
        }
        for name, shape in shapes.items()
    ]
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})


AREAS = geojson("Polygon", A=square(0, 0, 2), B=square(2, 0.5), C=square(3, 1.5))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(tmp_path, version):
    labelled = PAIRS.astype({"orig": "category", "dest": "category", "flow": "float32"})
    labelled.to_stata(tmp_path / "a", version=version, write_index=False)
    assert_is_the_table(read_flows(tmp_path / "a"))


def test_r_data(tmp_path):
    rdata.write_rds(tmp_path / "a", PAIRS)
    assert_is_the_table(read_flows(tmp_path / "a"))
    rdata.write_rda(tmp_path / "b", {"moves": PAIRS, "bare": FLOWS.astype(float), "n": 3})
    with pytest.raises(InputError, match=r"'moves', 'bare'.*--sheet"):
        read_flows(tmp_path / "b")
    assert_is_the_table(read_flows(tmp_path / "b", sheet="moves"))
    assert_is_the_table(read_flows(tmp_path / "b", sheet="bare"), list("1234"))


def test_excel_2(saved):
    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def cell(row, column, value):
        at = struct.pack("<HH3x", row, column)
        if isinstance(value, str):
            return record(4, at + bytes([len(value)]) + value.encode())
        return record(3, at + struct.pack("<d", value))

    rows = [["origin", *PLACES], *([p, *row] for p, row in zip(PLACES, FLOWS, strict=True))]
    cells = [cell(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row)]
    assert_is_the_table(read_flows(saved(record(9, b"\2\0\x10\0") + b"".join(cells) + record(10))))


def test_packed_in_any_way(saved, tmp_path):
    assert_is_the_table(read_flows(saved(bz2.compress(LONG.encode(), 1))))
    PAIRS.to_excel(tmp_path / "a.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_STORED) as archive:
        archive.write(tmp_path / "a.xlsx", "a.xlsx")
    assert_is_the_table(read_flows(tmp_path / "a.zip"))


@pytest.mark.parametrize(
    "wraps", [lambda line: True, lambda line: '"' in line], ids=["all", "some"]
)
def test_lines_quoted_whole(saved, wraps):
    lines = LONG.replace("Cora", '"Cora, East"').splitlines()
    text = "\r\n".join(
        '"' + line.replace('"', '""') + '"' if wraps(line) else line for line in lines
    )
    assert_is_the_table(read_flows(saved(text)), ["Alba", "Brig", "Cora, East", "Dune"])


def test_gal(saved):
    assert nx.to_dict_of_lists(read_graph(saved(GAL))) == {
        "a": ["b"],
        "b": ["a", "c"],
        "c": ["b"],
        "d": [],
    }
    assert read_graph(saved(GAL.replace("c 1\nb", "c 1\na"))).is_directed()
    for damaged in (GAL[:-6], GAL.replace("b 2", "b 3"), GAL.replace("a c", "a z")):
        with pytest.raises(InputError, match="GAL"):
            read_graph(saved(damaged))


def test_tntp(saved):
    np.testing.assert_array_equal(
        read_flows(saved(TRIPS)), [[np.nan, 5, 1.5], [7, np.nan, 0], [0, 8, np.nan]]
    )
    with pytest.raises(InputError, match="--absent"):
        read_flows(saved(TRIPS.partition("Origin 3")[0]))
    assert sorted(read_graph(saved(NETWORK)).edges) == [("1", "2"), ("2", "1"), ("2", "3")]
    assert read_covariates(saved(NETWORK), "length")["length"].loc["2", "3"] == 6
    with pytest.raises(InputError, match="3 links, but lists 2"):
        read_graph(saved(NETWORK.rpartition("\t2\t3")[0]))


def test_geojson_areas(saved):
    graph = read_graph(saved(AREAS))
    assert nx.to_dict_of_lists(graph) == {"A": ["B"], "B": ["A"], "C": []}
    assert "1 pair touching at a point" in graph.graph["notes"]
    centres = read_coordinates(saved(AREAS))
    assert centres.T.to_dict("list") == {"A": [1, 1], "B": [2.5, 1], "C": [3.5, 2]}
    assert centres.attrs["geographic"]


def test_geojson_across_the_date_line_or_projected(saved):
    isles = geojson("MultiPolygon", Isles=[square(179, 0), square(-178, 0)])
    assert read_coordinates(saved(isles)).values.tolist() == [[-179, 0.5]]
    grid = geojson(
        "Point", {"type": "name", "properties": {"name": "EPSG:27700"}}, A=[5, 8], B=[6, 9]
    )
    assert not read_coordinates(saved(grid)).attrs["geographic"]

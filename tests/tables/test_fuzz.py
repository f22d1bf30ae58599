"""Any bytes give a table or a clear error; any table that is written is read back as it was."""

import contextlib
import csv
import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pymc_iot.errors import InputError
from pymc_iot.tables import read_coordinates, read_covariates, read_flows, read_graph
from pymc_iot.tables.formulas import read_formula
from pymc_iot.tables.labelled import labelled
from tests.tables.samples import LONG, WIDE
from tests.tables.test_field_formats import AREAS, GAL, NETWORK, TRIPS
from tests.tables.test_headers import STACKED
from tests.tables.test_layouts import LAYOUTS, PACKED

EXAMPLES = 100
TOKENS = [
    *("", "", "A", "B", "C", "A*", "1", "2", "01", "0", "-1", "1.234", "1,5", "1e308", "2019"),
    *("origin", "destination", "flow", "year", "Total", "x", "y", "-", ":", "Source: us", "²", '"'),
]
BINARY = [b"<stata_dta>", b"RDX3\nX\n", b"\x09\0\x04\0"]
TEXTS = [LONG, WIDE, PACKED, *LAYOUTS.values(), *map("\n".join, STACKED.values())]
EDGES = "id,a_node,b_node,km\n1,A,B,4\n2,B,C,5\n3,C,A,6\n"
WRAPPED = "".join(f'"{line}"\n' for line in LONG.split())
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "rows": st.sampled_from(["origin", "destination"]),
        "absent": st.sampled_from(["zero", "missing"]),
        "by": st.just("year"),
        "value": st.sampled_from(["flow", "2019"]),
        "origin": st.just("origin"),
        "table": st.sampled_from([1, 2, "all"]),
        "repeats": st.sampled_from(["sum", "count"]),
        "drop": st.sampled_from(["A", "Alba"]),
    },
).filter(lambda options: options.get("repeats") != "count" or "value" not in options)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table"


def assert_table_or_error(path, contents, options):
    path.write_bytes(contents)
    for read in (
        read_graph,
        read_covariates,
        read_coordinates,
        partial(read_formula, formula="flow"),
    ):
        with contextlib.suppress(InputError):
            assert len(read(path))
    try:
        flows = read_flows(path, **options)
    except InputError as error:
        assert str(error).startswith("table")
        return
    observed = flows.values[~np.isnan(flows.values)]
    assert observed.size and np.isfinite(observed).all() and (observed >= 0).all()
    assert flows.dims[-2:] == ("origin", "destination")
    for labels in flows.indexes.values():
        assert labels.is_unique and all(label and isinstance(label, str) for label in labels)


@settings(max_examples=EXAMPLES)
@given(
    st.sampled_from(
        [b"", b"from,to,n\n", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", *BINARY]
    ),
    st.binary(max_size=200),
)
def test_any_bytes(path, start, rest):
    assert_table_or_error(path, start + rest, {})


@settings(max_examples=EXAMPLES)
@given(
    st.sampled_from(["", "origin,destination,flow\n", ",A,B,C\n", "place,x,y\n", "year,,A,B\n"]),
    st.lists(st.lists(st.sampled_from(TOKENS), max_size=5).map(",".join), max_size=7),
    OPTIONS,
)
def test_any_cells(path, header, rows, options):
    assert_table_or_error(path, (header + "\n".join(rows)).encode(), options)


@settings(max_examples=EXAMPLES)
@pytest.mark.parametrize("texts", [TEXTS, [GAL, TRIPS, NETWORK, AREAS, EDGES, WRAPPED]])
@given(options=OPTIONS, data=st.data())
def test_damaged_tables(path, texts, options, data):
    text = data.draw(st.sampled_from(texts))
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        stop = start + data.draw(st.integers(0, 30))
        text = text[:start] + data.draw(st.sampled_from([*TOKENS, ",", "\n"])) + text[stop:]
    assert_table_or_error(path, text.encode(), options)


@st.composite
def tables(draw):
    label = st.from_regex(r"[A-Z][qxé]{2}(, [qz]| [A-Z])?|[A-H]{1,2}|0?[1-9]", fullmatch=True)
    places = draw(st.lists(label, min_size=2, max_size=6, unique=True))
    flow = st.integers(0, 12) | st.integers(0, 3000) | st.floats(0, 1e9) | st.just(np.nan)
    values = draw(arrays(float, (len(places),) * 2, elements=flow, fill=st.nothing()))
    values[0, 1] = 17
    return pd.DataFrame(values, places, places)


@settings(max_examples=EXAMPLES)
@given(tables(), st.booleans(), st.sampled_from(",;\t"), st.sampled_from(["", "origin"]))
def test_tables_read_back(path, table, is_long, separator, corner):
    def written(value):
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")

    rows = [[corner, *table], *([place, *map(written, row)] for place, row in table.iterrows())]
    if is_long:
        rows = [["from", "to", "n"]]
        rows += [[a, b, written(table.loc[a, b])] for a in table for b in table]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
    path.write_bytes(text.getvalue().encode())
    flows = read_flows(path, decimal=".", missing="none")
    assert flows["origin"].values.tolist() == flows["destination"].values.tolist() == list(table)
    np.testing.assert_array_equal(flows, table)


@settings(max_examples=EXAMPLES)
@given(st.data())
def test_any_frame(data):
    label = st.sampled_from([*TOKENS, 1, 2, 1.0, None, np.nan, ("a", 1)])
    cell = st.sampled_from([0, 1, 2, 3, 2.5, -1, 1e308, np.inf, np.nan]) | st.sampled_from(
        [1, "A", None]
    )
    rows, columns = (data.draw(st.lists(label, max_size=4)) for _ in range(2))
    cells = [[data.draw(cell) for _ in columns] for _ in rows]
    frame = pd.DataFrame(cells, *(pd.Index(axis, tupleize_cols=False) for axis in (rows, columns)))
    for read in (read_flows, partial(labelled, what="flows"), partial(labelled, what="x")):
        with contextlib.suppress(InputError):
            assert read(frame).dims == ("origin", "destination")

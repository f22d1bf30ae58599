"""Real files, against pandas or against a value that the publisher prints."""

import numpy as np
import pandas as pd
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_covariates, read_flows, read_graph


@pytest.mark.parametrize(
    ("name", "value", "by"),
    [
        ("austria.csv", "flow", []),
        ("eu27_two_reports.csv", "sender", []),
        ("europe9_flows.csv", "flow", []),
        ("italy_by_age.csv", "flow", ["age"]),
        ("trade.csv.gz", "flow", ["year"]),
        ("us_states_flows.csv", "flow", []),
        ("world_migration.csv.gz", "flow", []),
    ],
)
def test_tidy_files_agree_with_pandas(public_data, name, value, by):
    path, keys = public_data / name, [*by, "origin", "destination"]
    frame = pd.read_csv(path, dtype=dict.fromkeys(keys, str)).set_index(keys)
    others = [column for column in frame if column != value]
    tables = {value: read_flows(path, value=value, by=by)}
    if others:
        tables |= read_covariates(path, others, by=by)
    for column, table in tables.items():
        assert table.count() == frame[column].count()
        np.testing.assert_allclose(table.to_series()[frame.index], frame[column], rtol=1e-12)


@pytest.mark.parametrize(("name", "size"), [("europe9", (9, 15)), ("us_states", (49, 109))])
def test_borders(public_data, name, size):
    graph = read_graph(public_data / f"{name}_borders.csv")
    assert (len(graph), graph.number_of_edges()) == size


@pytest.mark.parametrize(
    ("name", "options", "last", "places", "known"),
    [
        (
            "State_to_State_Migrations_Table_2019.xls",
            {},
            {"rows": "destination"},
            52,
            ("Alaska", "Alabama", 1105),
        ),
        (
            "laandregionalsquarematrices2018newboundaries.xlsx",
            {"sheet": "IM2018-T8"},
            {"rows": "destination"},
            12,
            ("North West", "North East", 8054),
        ),
        (
            "stateoutflow2122.csv",
            {"origin": "y1_statefips", "destination": "y2_statefips", "value": "n1"},
            {"drop": "57"},
            51,
            ("01", "13", 8159),
        ),
        ("MOBPRO_ETP.csv", {"value": "Fij"}, {"absent": "zero"}, 12, ("T1", "T10", 8297)),
    ],
)
def test_as_published(public_data, name, options, last, places, known):
    path = public_data / "as_published" / name
    with pytest.raises(InputError, match=f"--{next(iter(last))}"):
        read_flows(path, **options)
    flows = read_flows(path, **options, **last)
    assert flows.shape == (places, places)
    assert flows.sel(origin=known[0], destination=known[1]) == known[2]

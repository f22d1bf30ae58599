"""Groups beside their parts are found from the numbers, and real places are left alone."""

import numpy as np
import pandas as pd
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_flows
from tests.tables.samples import FLOWS, WIDE


def gravity(size, seed=0, mean=200):
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(0, 1, size)
    names = [f"P{k}" for k in range(size)]
    means = mean * np.outer(sizes, sizes) * rng.gamma(3, 1 / 3, (size, size))
    return pd.DataFrame(rng.poisson(means) * (1.0 - np.eye(size)), names, names)


def with_groups(table, ends="both", **groups):
    table = table.copy()
    for name, parts in groups.items():
        members = [f"P{k}" for k in parts]
        if ends != "destination":
            table.loc[name] = table.loc[members].sum()
        if ends != "origin":
            table[name] = table[members].sum(axis=1)
    return table


def as_list(table):
    return (
        table.rename_axis(index="origin", columns="destination")
        .stack()
        .rename("flow")
        .reset_index()
    )


def assert_holds(flows, table):
    assert sorted(flows["origin"].values) == sorted(flows["destination"].values) == sorted(table)
    moves = ~np.eye(len(table), dtype=bool)
    np.testing.assert_array_equal(
        flows.loc[list(table), list(table)].values[moves], table.values[moves]
    )


@pytest.mark.parametrize("ends", ["both", "origin", "destination"])
@pytest.mark.parametrize("size", [8, 40, 130])
def test_scattered_nested_and_overlapping_groups(size, ends):
    table = gravity(size)
    groups = {
        "Odd": range(1, size, 2),
        "Pair": [1, 3],
        "Thirds": range(0, size, 3),
        "Land": range(size),
    }
    flows = read_flows(as_list(with_groups(table, ends, **groups)).sample(frac=1, random_state=0))
    assert_holds(flows, table)
    assert "Set aside 'Pair': it is the sum of" in flows.attrs["notes"]


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.round(-1),
        lambda t: (t / 7).round(2),
        lambda t: (t / 7).astype("float32").astype(float),
        lambda t: t.mask(np.eye(len(t), dtype=bool)),
        lambda t: t.mask(np.random.default_rng(0).random(t.shape) < 0.05),
    ],
    ids=["exact", "tens", "decimals", "single", "no diagonal", "suppressed"],
)
@pytest.mark.parametrize("stayers", [0, 5000])
def test_groups_as_offices_publish_them(saved, change, stayers):
    table = gravity(16) + stayers * np.eye(16)
    published = change(with_groups(table, North=range(6), South=range(6, 16)))
    assert_holds(read_flows(saved(published.to_csv())), published.iloc[:16, :16])


def test_groups_in_a_sparse_list_and_in_a_panel():
    table = gravity(60, mean=0.5)
    listed = as_list(with_groups(table, West=range(20))).query("flow > 0")
    assert "West" not in read_flows(listed, absent="zero")["origin"]
    years = [as_list(with_groups(gravity(5, y), West=[0, 3])).assign(year=y) for y in (2020, 2021)]
    assert read_flows(pd.concat(years), by="year").shape == (2, 5, 5)


def test_the_user_may_keep_a_group_or_drop_a_part():
    table = with_groups(gravity(8), West=[0, 1, 2])
    assert_holds(read_flows(table, keep="West"), table)
    assert_holds(read_flows(table, drop="P0"), table.iloc[1:8, 1:8])
    named = gravity(4).rename(index={"P0": "Sum"}, columns={"P0": "Sum"})
    assert "--keep Sum" in read_flows(named).attrs["notes"]
    assert_holds(read_flows(named, keep="Sum"), named)


def test_doubtful_groups_are_asked_about():
    with pytest.raises(InputError, match=r"same flows.*--drop"):
        read_flows(with_groups(gravity(12), West=range(6), Capital=[7]))
    partial = with_groups(gravity(8), EU28=range(6)).drop(index="P1", columns="P1")
    with pytest.raises(InputError, match=r"--drop EU28.*--keep"):
        read_flows(partial)


@pytest.mark.parametrize("mean", [0.5, 3, 30, 3000])
def test_real_places_are_not_taken_for_groups(mean):
    for seed in range(60):
        table = gravity(3 + seed % 10, seed, mean)
        assert_holds(read_flows(table + np.eye(len(table))), table)


@pytest.mark.parametrize(
    "cell", [lambda i, j: 100 * i * j, lambda i, j: 10 * i + 0 * j, lambda i, j: 50 + 0 * i * j]
)
def test_tables_made_by_a_rule_keep_their_places(cell):
    table = gravity(7)
    table[:] = cell(*np.mgrid[1:8, 1:8])
    assert_holds(read_flows(table), table)


@pytest.mark.parametrize(
    ("error", "verdict"), [(0, "agrees"), (1, "may be rounding"), (12, "does not")]
)
def test_a_total_agrees_only_if_every_cell_does(saved, error, verdict):
    totals = ",".join(map(str, FLOWS.sum(axis=0) + np.array([error, 0, 0, 0])))
    notes = read_flows(saved(f"{WIDE}Total,{totals}\n")).attrs["notes"]
    assert verdict in notes
    assert ("agrees" in notes) == (not error)


def test_totals_are_judged_without_groups_and_with_their_corner():
    table = with_groups(gravity(6), West=[0, 1, 2], Total=range(6))
    for drop in (None, "West"):
        assert read_flows(table, drop=drop).attrs["notes"].count("it agrees") == 2
    table.loc["Total", "Total"] += 100
    assert "agrees" not in read_flows(table).attrs["notes"]

"""Ranges in place of small flows, and a file's own totals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan

from pymc_iot import InputError
from pymc_iot.tables import read_flows
from pymc_iot.tables.labelled import labelled

PLACES = ["Ash", "Birch", "Cedar", "Dale", "Elm"]
TRUE = pd.DataFrame(
    [
        [900, 41, 3, 17, 25, 11],
        [33, 700, 52, 8, 14, 23],
        [12, 61, 800, 29, 37, 19],
        [5, 2, 7, 650, 4, 13],
        [21, 18, 44, 35, 500, 31],
    ],
    pd.Index(PLACES, name="origin"),
    pd.Index([*PLACES, "Mars"], name="destination"),
)
HOME = TRUE[PLACES]


def as_text(matrix, layout):
    if layout == "matrix":
        return matrix.to_csv()
    pairs = matrix.rename_axis(index="origin", columns="destination").stack()
    return pairs.rename("people").to_csv()


def hidden(matrix, text="<10"):
    return matrix.astype(object).mask(matrix < 10, text)


@pytest.mark.parametrize("layout", ["matrix", "list"])
@pytest.mark.parametrize(
    ("text", "low", "high"),
    [("<10", 0, 9), ("< 10", 0, 9), ("<=9", 0, 9), ("≤9", 0, 9), ("1-9", 1, 9), ("1 to 9", 1, 9)],
)
def test_a_range_is_kept(saved, layout, text, low, high):
    flows = read_flows(saved(as_text(hidden(HOME, text), layout)))
    np.testing.assert_array_equal(flows, HOME.mask(HOME < 10))
    np.testing.assert_array_equal(flows["lower"], np.where(HOME < 10, low, nan))
    np.testing.assert_array_equal(flows["upper"], np.where(HOME < 10, high, nan))
    assert f"In 6 cells, only a range is known. Read '{text}' as {low} to 9" in flows.attrs["notes"]


@pytest.mark.parametrize("layout", ["matrix", "list"])
@pytest.mark.parametrize("share", [0.03, 0.5, 0.9])
@pytest.mark.parametrize("places", [PLACES, ["15-19", "20-24", "25-29", "30-34", "35-39"]])
def test_ranges_do_not_upset_the_layout(saved, layout, share, places):
    rng = np.random.default_rng(0)
    for text in ("<10", "1-9") * 4:
        is_hidden = (rng.random(HOME.shape) < share) & ~np.eye(5, dtype=bool)
        shown = pd.DataFrame(np.where(is_hidden, text, HOME + 10), places, places)
        flows = read_flows(saved(as_text(shown, layout)))
        assert flows["origin"].values.tolist() == flows["destination"].values.tolist() == places
        np.testing.assert_array_equal(flows, (HOME + 10).mask(is_hidden))
        assert ("upper" in flows.coords) == is_hidden.any()


@pytest.mark.parametrize(
    ("cells", "upper"), [(("<10", 12.5), 10), (("<1", 12), 1), (('"<1,000"', '"1,200,000"'), 999)]
)
def test_only_counts_end_one_below(saved, cells, upper):
    flows = read_flows(saved("origin,destination,flow\nA,B,{}\nB,A,{}\n".format(*cells)))
    assert flows["upper"].sel(origin="A", destination="B") == upper


def test_a_sum_of_ranges_is_a_range(saved):
    text = "origin,destination,flow\nA,A,7\nA,B,1-4\nA,B,20\nA,B,<5\nB,A,<5\nB,A,x\n"
    flows = read_flows(saved(text), repeats="sum")
    np.testing.assert_array_equal(flows["lower"], [[nan, 21], [nan, nan]])
    np.testing.assert_array_equal(flows["upper"], [[nan, 28], [nan, nan]])


def test_a_range_may_be_a_stata_label(tmp_path):
    pairs = HOME.mask(HOME < 10, 5).stack().rename("flow").reset_index()
    pairs.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"flow": {5: "1-9"}})
    flows = read_flows(tmp_path / "a.dta")
    np.testing.assert_array_equal(flows["upper"], np.where(HOME < 10, 9, nan))


def test_a_range_may_still_be_declared_missing(saved):
    assert "upper" not in read_flows(saved(hidden(HOME).to_csv()), missing="<10").coords


@pytest.mark.parametrize("text", ["9-1", "2019-2020", "01-09", ">10"])
def test_what_is_no_range_is_refused(saved, text):
    with pytest.raises(InputError, match="row 2, column 4"):
        read_flows(saved(HOME.astype(object).replace(3, text).to_csv()))


@pytest.mark.parametrize("layout", ["matrix", "list"])
@pytest.mark.parametrize("counts_stayers", [False, True])
@pytest.mark.parametrize("counts_dropped", [False, True])
def test_totals_are_those_of_the_table_returned(saved, layout, counts_stayers, counts_dropped):
    counted = TRUE if counts_stayers else TRUE.mask(TRUE >= 500, 0)
    shown = hidden(TRUE, "x").assign(
        Total=(counted if counts_dropped else counted[PLACES]).sum(axis=1)
    )
    shown.loc["Total"] = counted.sum()
    flows = read_flows(saved(as_text(shown, layout)), totals=True, drop="Mars")
    np.testing.assert_array_equal(flows["outflows"], HOME.sum(axis=1))
    np.testing.assert_array_equal(flows["inflows"], HOME.sum())
    assert ("plus the stayers" in flows.attrs["notes"]) != counts_stayers
    assert "Set aside the total" not in flows.attrs["notes"]


def test_a_note_says_what_the_arithmetic_cannot_show(saved):
    shown = TRUE.astype(object).assign(Total=TRUE.sum(axis=1))
    shown["Dale"] = shown["Dale"].where(shown.index == "Dale", "x")
    shown.loc["Dale", "Ash"] = "x"
    notes = read_flows(saved(shown.to_csv()), totals=True, drop="Mars").attrs["notes"]
    assert "do not show whether it counts the stayers, 'Mars'" in notes


def test_a_total_with_an_unknown_part_is_unknown(saved):
    shown = hidden(TRUE).assign(Total=TRUE.sum(axis=1))
    shown.loc["Ash", "Mars"] = shown.loc["Birch", "Birch"] = "x"
    flows = read_flows(saved(shown.to_csv()), totals=True, drop="Mars")
    np.testing.assert_array_equal(flows["outflows"], [nan, nan, *HOME.sum(axis=1)[2:]])
    assert "For 2 places it is not known" in flows.attrs["notes"]
    assert "inflows" not in flows.coords


@pytest.mark.parametrize("layout", ["matrix", "list"])
def test_a_table_may_be_nothing_but_totals(saved, layout):
    shown = (HOME * nan).assign(Total=HOME.sum(axis=1))
    shown.loc["Total"] = HOME.sum()
    with pytest.raises(InputError, match="--totals"):
        read_flows(path := saved(as_text(shown, layout)))
    flows = read_flows(path, totals=True)
    assert flows.shape == (5, 5)
    assert flows.isnull().all()
    np.testing.assert_array_equal(flows["inflows"], HOME.sum())


def test_totals_follow_strata_and_pivot_tables():
    pairs = pd.concat({2020: HOME.stack(), 2021: 2 * HOME.stack()}, names=["year"])
    totals = pairs.groupby(["year", "origin"]).sum().rename("n").reset_index()
    frame = pd.concat([pairs.rename("n").reset_index(), totals.assign(destination="999")])
    flows = read_flows(frame.sample(frac=1, random_state=0), by="year", totals="999")
    xr.testing.assert_equal(flows["outflows"].variable, flows.sum("destination").variable)
    pivot = pairs.reset_index().pivot_table(0, "destination", "origin", "sum", margins=True)
    np.testing.assert_array_equal(read_flows(pivot, totals=True)["outflows"], 3 * HOME.sum(axis=1))


@pytest.mark.parametrize(
    ("columns", "totals", "message"),
    [
        ({}, True, "no place is labelled as a total"),
        ({"Total": 0}, "Sum", "no label 'Sum'.*'Total'"),
        (
            {"Total": [0, 0, 90, 0, 0]},
            True,
            "1,029 for the origin 'Cedar', whose flows add up to 939",
        ),
        ({"Total": [0, 0, 0, 90, 0]}, True, "'Dale', whose flows add up to at most 686"),
        ({"Total": 0, "Total moves": [1, 0, 0, 0, 0]}, True, "could be 'Total', 'Total moves'"),
        ({"Total": 0, "Abroad": 0}, True, "the totals may count it.*--drop"),
    ],
)
def test_unclear_totals_are_refused(saved, columns, totals, message):
    shown = hidden(HOME).assign(**{x: HOME.sum(axis=1) + y for x, y in columns.items()})
    with pytest.raises(InputError, match=message):
        read_flows(saved(shown.to_csv()), totals=totals)


def test_a_model_gets_ranges_and_totals_only_while_they_hold(saved):
    flows = read_flows(saved(hidden(HOME).assign(Total=HOME.sum(axis=1)).to_csv()), totals=True)
    kept = labelled(flows.T.assign_coords(other=1), "flows")
    xr.testing.assert_equal(kept, flows)
    assert set(labelled(flows, "The covariate x").coords) == {"origin", "destination"}
    for changed in (flows[:3, :3], flows.rename(origin="destination", destination="origin")):
        with pytest.raises(InputError, match="no longer hold"):
            labelled(changed, "flows")


def test_the_irs_totals_leave_nothing_for_its_suppressed_cells(public_data):
    path = public_data / "as_published" / "stateoutflow2122.csv"
    options = {"origin": "y1_statefips", "destination": "y2_statefips", "value": "n1", "drop": "57"}
    flows = read_flows(path, totals="96", **options)
    np.testing.assert_array_equal(flows["outflows"], flows.sum("destination"))
    assert "It leaves nothing for the gaps, in any of the 2" in flows.attrs["notes"]
    with pytest.raises(InputError, match="'97' is given twice"):
        read_flows(path, totals="97", **options)

"""No flow is lost or counted twice: sparse matrices, trips without an end, the world's total."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from pymc_iot import InputError
from pymc_iot.tables import read_covariates, read_flows
from pymc_iot.tables.options import Options
from pymc_iot.tables.records import Records
from pymc_iot.tables.unmatched import read_unmatched

STARTS = ["Ash", "Elm", "Oak", "Yew", "Fir", "Box", "Bay", "Ivy", "Rye", "Fig", "Nut", "Hay"]
NAMES = [a + b for a in STARTS for b in ["ford", "ton", "by", "wick", "mere"]]


@pytest.mark.parametrize("share", [0.03, 0.15])
@pytest.mark.parametrize("every", [6, 20, 100])
@pytest.mark.parametrize("kind", ["names", "numbers", "other places"])
def test_a_sparse_matrix_is_read_whole_however_its_labels_repeat(saved, kind, every, share):
    rng = np.random.default_rng(every)
    side = [str(k) for k in range(1001, 1061)] if kind == "numbers" else NAMES
    top = [f"Works {k}" for k in range(60)] if kind == "other places" else side
    counts = np.where(rng.random((60, 60)) < share, rng.integers(10, 900, (60, 60)), 0)
    counts[[0, 7]] = 0
    rows = [["", *top]]
    rows += [[name, *(str(x or "") for x in row)] for name, row in zip(side, counts, strict=True)]
    pages = [[x for k in range(1, 61, every) for x in (r[0], *r[k : k + every])] for r in rows]
    path = saved("".join(",".join(row) + "\n" for row in pages))
    flows = read_flows(path, rows="origin", absent="zero")
    found = flows.reindex(origin=side, destination=top).fillna(0)
    np.testing.assert_array_equal(found, counts)


def test_labels_that_repeat_in_another_spelling_are_refused(saved):
    rows = [f"{name},1,25,3,{k},{name[:5]}.,7,8" for k, name in enumerate(NAMES[:5])]
    with pytest.raises(InputError, match="repeats the row labels"):
        read_flows(saved("\n".join([",P,Q,R,S,,T,U", *rows])), rows="origin")


@pytest.mark.parametrize(("gap", "share"), [*product(["", "NA", "NULL", "\\N"], [0.05]), ("", 0.6)])
@pytest.mark.parametrize("docks", [NAMES[:5], ["11", "12", "13", "14", "15"]])
def test_trips_without_an_end_are_set_aside(saved, docks, gap, share):
    rng = np.random.default_rng(0)
    ends = np.where(rng.random((400, 2)) < share, None, rng.choice(docks, (400, 2)))
    trips = pd.DataFrame(ends, columns=["origin", "destination"])
    trips = trips.assign(trip_id=[f"T{k}" for k in range(400)], weight=rng.integers(1, 9, 400))
    path = saved(trips.to_csv(index=False, na_rep=gap))
    flows, whole = read_flows(path, repeats="count"), trips.dropna()
    expected = pd.crosstab(whole["origin"], whole["destination"])
    assert flows.shape == (5, 5)
    np.testing.assert_array_equal(flows.loc[expected.index, expected.columns], expected)
    assert f"Set aside {400 - len(whole)} rows" in flows.attrs["notes"]
    if share < 0.5:
        weighted = read_flows(path, value="weight", repeats="sum", absent="zero")
        assert weighted.sum() == whole["weight"].sum()


def test_namibia_is_an_end(saved):
    path = saved("origin,destination\nNA,ZA\nZA,NA\nNA,ZA\nBW,\nBW,NA\n")
    assert read_flows(path, repeats="count").loc["NA", "ZA"] == 2


def test_a_log_of_trips_gives_covariates_too(saved):
    path = saved("origin,destination,km\nA,B,4\nB,A,5\nA,,\nA,B,4\nB,,3\n")
    np.testing.assert_array_equal(read_covariates(path, "km")["km"], [[np.nan, 4], [5, np.nan]])


def with_regions(total):
    """Two regions hold the same people as their members, but in other destinations."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(20_000, 90_000, (20, 20)), NAMES[:20], NAMES[:20])
    groups = {total: table.sum(), "Rich": table[:9].sum(), "Poor": table[9:].sum()}
    groups["Uplands"] = table[2:12].sum() + np.tile([19_000, -19_000], 10)
    groups["Coast"] = table[::5].sum() + np.tile([-9000, 9000], 10)
    return table, pd.concat([pd.DataFrame(groups).T, table])


@pytest.mark.parametrize("rows", ["origin", "destination"])
def test_what_exceeds_the_world_is_named(saved, rows):
    table, published = with_regions("WORLD")
    path = saved(published.to_csv())
    with pytest.raises(InputError, match=f"{table.values.sum():,}.*--drop Uplands Coast"):
        read_flows(path, rows=rows)
    flows = read_flows(path, rows=rows, drop=["Uplands", "Coast"])
    assert flows.sum() == table.values.sum()
    kept = read_flows(path, rows=rows, keep=["Uplands", "Coast"], absent="missing")
    assert "does not agree" in kept.attrs["notes"]


def test_a_total_of_some_places_says_that_the_table_holds_more(saved):
    table, published = with_regions("Total")
    notes = read_flows(saved(published.to_csv()), absent="missing").attrs["notes"]
    assert f"does not agree with the whole table, giving {table.values.sum():,}" in notes


def test_a_first_pair_with_a_faulty_number_is_not_a_header(saved):
    rows = "Bern,Old Town,about 70\nBern,Ulm,5\nOld Town,Bern,4\nUlm,Old Town,9\nUlm,Bern,2\n"
    with pytest.raises(InputError, match=r"row 2.*'about 70' is not a number"):
        read_flows(saved(f"origin,destination,flow\n{rows}"), absent="zero")


@pytest.mark.parametrize("typed", ["EAST", "east."])
def test_a_category_in_two_spellings_is_one(saved, typed):
    path = saved(f"origin,destination,bloc\nA,B,{typed}\nB,A,east\nA,C,east\nC,A,west\n")
    ((name, table),) = read_covariates(path, "bloc").items()
    assert (name, table.sum(), table.count()) == ("bloc[T.west]", 1, 4)
    assert f"{typed!r} as 'east'" in table.attrs["notes"]


def test_rules_remarks_and_totals_are_not_records(saved):
    path = saved("TYPE,origin,destination\n-,-,\nA,10,20\nB,30,40\nTotal,40,60\nSource: census\n")
    assert Records(path, Options(flows=False)).matching(["ty*"], "--left") == ["TYPE"]
    flows = read_flows(pd.DataFrame([[5, 2], [3, 9]], ["A", "B"], ["A", "B"]))
    assert [x.tolist() for x in read_unmatched(flows, path)] == [[10, 30], [20, 40]]

"""Tables that are already in memory."""

import io

import numpy as np
import pandas as pd
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_coordinates, read_flows, read_graph
from pymc_iot.tables.labelled import labelled, natural_order
from tests.tables.samples import FLOWS, LONG, PLACES, assert_is_the_table


@pytest.mark.parametrize(
    "ordered",
    [
        [-10, -2, 0, 2.5, 10, 100],
        ["<5", "5-9", "10-14", "85+"],
        ["under 5", "age 5", "age 10", "over 10"],
        ["Y_LT5", "Y5-9", "Y10-14", "Y_GE85"],
        ["(-5, 0]", "(0, 5]", "(5, 10]", "(10, 15]"],
        ["$500", "$9,000", "$10,000"],
        ["2019-12", "2020-02", "2020-10"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["zone-1", "zone-2", "zone-10"],
    ],
    ids=str,
)
def test_natural_order(ordered):
    shuffled = [ordered[i] for i in np.random.default_rng(1).permutation(len(ordered))]
    assert [shuffled[i] for i in natural_order(shuffled)] == ordered


@pytest.mark.parametrize("labels", [["a", "b"], ["1", "other"], ["AT11", "DE2"], ["1", "01"]])
def test_labels_without_a_natural_order(labels):
    assert natural_order(labels) is None


PAIRS = pd.read_csv(io.StringIO(LONG))
MATRIX = pd.DataFrame(FLOWS, PLACES, PLACES)
FRAMES = {
    "matrix": MATRIX,
    "nullable": MATRIX.astype("Int64"),
    "objects": MATRIX.astype(object),
    "one index for both": MATRIX.rename_axis(index="geo", columns="geo"),
    "turned": MATRIX.T.rename_axis(index="Destination", columns="Origin"),
    "turned, rows named": MATRIX.T.rename_axis(index="dest_id"),
    "turned, columns named": MATRIX.T.rename_axis(columns="From"),
    "turned, traders": MATRIX.T.rename_axis(index="importer", columns="exporter"),
    "labels in a column": MATRIX.reset_index(),
    "pivot": PAIRS.pivot_table("flow", "origin", "destination", aggfunc="sum", margins=True),
    "pivot of a list": PAIRS.pivot_table(["flow"], "destination", "origin"),
    "list": PAIRS,
    "list, shuffled": PAIRS.sample(frac=1, random_state=0),
    "list, indexed": PAIRS.set_index(["destination", "origin"]),
    "list, indexed by one end": PAIRS.set_index("origin"),
    "trips": PAIRS.loc[PAIRS.index.repeat(PAIRS["flow"]), ["origin", "destination"]],
}


@pytest.mark.parametrize("read", [read_flows, lambda frame: labelled(frame, "flows")])
@pytest.mark.parametrize("name", FRAMES)
def test_frames_are_read_as_files_are(name, read):
    before = FRAMES[name].copy()
    assert_is_the_table(read(FRAMES[name]))
    pd.testing.assert_frame_equal(FRAMES[name], before)


def test_notes_are_logged_and_kept(caplog):
    assert "total 'All'" in labelled(FRAMES["pivot"], "flows").attrs["notes"]
    assert "flows: Set aside the total 'All'" in caplog.text


def test_numbered_places():
    numbers = dict(zip(PLACES, range(1, 5), strict=True))
    pairs = PAIRS.assign(
        origin=PAIRS["origin"].map(numbers) * 1.0, destination=PAIRS["destination"].map(numbers)
    )
    matrix = pd.DataFrame(FLOWS, [1.0, 2.0, 3.0, 4.0], [1, 2, 3, 4])
    array = labelled(matrix, "flows").assign_coords(origin=matrix.index.values)
    in_column = matrix.rename_axis("zone").reset_index()
    for table in (pairs, pairs.set_axis(["from", "to", "n"], axis=1), matrix, array, in_column):
        assert_is_the_table(labelled(table, "flows"), list("1234"))
    for names in (["a", "b", "n"], range(3)):
        with pytest.raises(InputError, match=r"flows: it seems to be a list of pairs.*read_flows"):
            labelled(pairs.set_axis(names, axis=1), "flows")


def test_plain_matrices_keep_their_labels_shape_and_values():
    values = np.random.default_rng(0).random((4, 4))
    odd = ["To Wan", "Berlin*", " x ", "from"]
    for frame in (
        pd.DataFrame(values),
        pd.DataFrame(values, odd, odd),
        pd.DataFrame(values[:3]),
        pd.DataFrame(values, columns=PLACES),
    ):
        table = labelled(frame, "flows")
        np.testing.assert_array_equal(table, frame)
        assert table["destination"].values.tolist() == list(map(str, frame))


def test_a_doubtful_direction_is_asked_about():
    with pytest.raises(InputError, match="rows="):
        labelled(MATRIX.rename_axis(index="current residence"), "flows")


def test_covariates_may_be_negative_and_are_not_sums():
    signed = pd.DataFrame(np.add.outer([1, 2, 3, -9], [0, 7, 90, 800]), PLACES, PLACES)
    np.testing.assert_array_equal(labelled(signed, "The covariate gap"), signed)
    listed = PAIRS.assign(gap=-PAIRS["flow"], km=1)
    assert_is_the_table(-labelled(listed, "The covariate gap"))


def test_a_covariate_of_text_is_sent_to_a_formula():
    words = MATRIX.map(lambda flow: "large" if flow > 99 else "small")
    array = labelled(MATRIX, "flows").copy(data=words.values)
    for table in (words, words.values, array, PAIRS.assign(size=["large", "small"] * 6)):
        with pytest.raises(InputError, match=r'from_formula\("C\(size\)"'):
            labelled(table, "The covariate size")


def test_graphs_and_coordinates_from_frames():
    assert read_graph(PAIRS[["origin", "destination"]]).number_of_edges() == 6
    points = pd.DataFrame({"lat": [50.5, 51], "lon": [4, 5]}, ["Alba", "Brig"])
    assert read_coordinates(points).loc["Alba"].tolist() == [4, 50.5]

"""A transposed table is the worst misreading, so any sign of one is put to the user."""

import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_covariates, read_flows
from tests.tables.samples import (
    DEPARTURES,
    HEADER,
    LONG,
    PLACES,
    WIDE,
    assert_is_the_table,
    matrix,
    pairs,
)

FLIPPED = matrix(flipped=True)
BACKWARD_CORNERS = [
    *("destination", "To", "dest_id", "destid", "iso_d", "D/O", "To \\ From", "Importer"),
    *("Receiving country", "Current residence", "Usual residence", "Place of work", "Zielland"),
    *("Tilflytningskommune", "目的地", "전입지", "Куда", "Origin (columns)", "From → / To ↓"),
    *("geo\\partner", "Imports", "Origin Destination"),
]
BACKWARD_REMARKS = [
    "Rows are destinations, columns are origins",
    "Columns: origin",
    "Migration by destination and origin",
    "Inflows by region",
    "Flows from the column region to the row region",
    "Origins across the top, destinations down the side",
    "Region of residence by region of residence one year ago",
]
BACKWARDS = [
    *(f"{corner},{HEADER}\n{FLIPPED}" for corner in BACKWARD_CORNERS),
    *(f'"{title}"\n\n,{HEADER}\n{FLIPPED}' for title in BACKWARD_REMARKS),
    f',{HEADER}\n{FLIPPED}\n"{BACKWARD_REMARKS[0]}"\n',
    f",,Previous residence,,\n,{HEADER}\n{FLIPPED}",
    f",From,From,From,From\n,{HEADER}\n{FLIPPED}",
    f"origin,{HEADER}\ndestination,,,,\n{FLIPPED}",
    f"State five years ago,{HEADER}\nState,\n{FLIPPED}",
    f",,{HEADER}\nDestination" + matrix(",{p},{cells}", flipped=True),
    "," + ",".join(f"From {place}" for place in PLACES) + f"\n{FLIPPED}",
    f",{HEADER},Total arrivals\n" + matrix("{p},{cells},{total}", flipped=True),
    f",{HEADER}\n{FLIPPED}All destinations,{DEPARTURES}\n",
    f"PARTNER (Labels),{',,'.join(PLACES)},\nGEO (Labels),,,,,,,,\n"
    + matrix(cell="{v},p", diagonal=":,", flipped=True),
]


@pytest.mark.parametrize("text", BACKWARDS, ids=lambda text: text[:30])
def test_signs_that_rows_are_destinations(saved, text):
    with pytest.raises(InputError, match="--rows destination"):
        read_flows(saved(text))
    assert_is_the_table(read_flows(saved(text), rows="destination"))


@pytest.mark.parametrize(
    "corner", ["origin", "From \\ To", "O/D", "exporter", "Region", "Flows in 2020", "Unnamed: 0"]
)
def test_corners_of_ordinary_matrices(saved, corner):
    assert_is_the_table(read_flows(saved(corner + WIDE)))


@pytest.mark.parametrize(
    "title",
    [
        "Immigration by origin (rows) and destination (columns)",
        "Flows from row to column",
        "Internal migration 2010 to 2015",
        "Rows may not add to totals due to rounding",
        "Source: Office of Immigration Statistics",
    ],
)
def test_titles_of_ordinary_matrices(saved, title):
    assert_is_the_table(read_flows(saved(f"{title}\n\n{WIDE}")))


def test_a_matrix_without_signs_says_what_was_assumed(saved):
    assert "rows were taken as origins" in read_flows(saved(WIDE)).attrs["notes"]


def test_the_user_overrules_the_headings_with_a_note(saved):
    flows = read_flows(saved("destination" + WIDE), rows="origin")
    assert_is_the_table(flows)
    assert "as asked, although the heading 'destination'" in flows.attrs["notes"]


def test_rows_cannot_turn_a_list_of_pairs(saved):
    with pytest.raises(InputError, match="list of pairs"):
        read_flows(saved(LONG), rows="destination")


@pytest.mark.parametrize(
    ("name", "column", "code"),
    [("migr_emi3nxt.csv", "unit", "NR"), ("a.csv", "indic", "EXP"), ("a.csv", "stk_flow", "X")],
)
def test_a_partner_is_not_the_origin_of_what_goes_out(saved, name, column, code):
    path = saved(f"{column},geo,partner,OBS_VALUE\n" + pairs(code + ",{o},{d},{v}"), name)
    with pytest.raises(InputError, match=r"--origin geo.*--destination partner"):
        read_flows(path)
    assert_is_the_table(read_flows(path, origin="geo", destination="partner"))


def test_covariates_ask_only_if_the_direction_matters(saved):
    assert read_covariates(saved("to,A,B\nA,0,5\nB,5,0\n"))["table"].sum() == 10
    with pytest.raises(InputError, match="--rows"):
        read_covariates(saved("to,A,B\nA,0,5\nB,6,0\n"))

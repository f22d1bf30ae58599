"""A row of data is never a header, nor a header a row of data, whatever the places are called."""

from itertools import permutations

import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_coordinates, read_flows, read_graph
from pymc_iot.tables.text.direction import has_usual_names
from tests.tables.samples import HEADER, LONG, assert_is_the_table, matrix, pairs

LIKE_HEADINGS = [
    ["IN", "IL", "OH", "KY"],
    ["FJ", "TO", "WS", "VU"],
    ["TO", "FROM", "BATH", "WELL"],
    ["O", "D", "A", "R"],
    ["I", "J", "K", "L"],
    ["Home", "Work", "School", "Shop"],
    ["Old Town", "North End", "Exit 4", "Dock"],
    ["Van", "Naar", "Para", "Do"],
]


@pytest.mark.parametrize("places", LIKE_HEADINGS, ids=str)
def test_flows_between_places_named_like_headings(saved, places):
    rows = pairs(places=places)
    for header in ("origin,destination,n", "FROM,TO,n", "O,D,trips"):
        assert_is_the_table(read_flows(saved(f"{header}\n{rows}")), places)
    for text in (rows, f"a,b,n\n{rows}"):
        with pytest.raises(InputError, match="--origin"):
            read_flows(saved(text), absent="zero")
        assert_is_the_table(
            read_flows(saved(text), origin="column1", destination="column2"), places
        )


@pytest.mark.parametrize("header", ["", "zone1,zone2\n", "place,neighbour\n", "source,target\n"])
@pytest.mark.parametrize("places", LIKE_HEADINGS, ids=str)
def test_edges_between_places_named_like_headings(saved, places, header):
    for order in list(permutations(places))[::3]:
        edges = list(zip(order, order[1:] + order[:1], strict=True))
        path = saved(header + "".join(f"{a},{b}\n" for a, b in edges))
        if header or not has_usual_names(edges[0]):
            assert set(read_graph(path, directed=True).edges) == set(edges)
        else:
            with pytest.raises(InputError, match="header or an edge"):
                read_graph(path)


def test_a_first_row_that_could_be_either_is_asked_about(saved):
    for text in ("I,J\nJ,K\nK,L\n", "Elm,Fenn\nAlba,Brig\nBrig,Cora\n"):
        with pytest.raises(InputError, match=r"header or an edge.*column1"):
            read_graph(saved(text))
        graph = read_graph(saved(text), origin="column1", destination="column2")
        assert graph.number_of_edges() == 3


@pytest.mark.parametrize(
    "top",
    [
        "id,block,row,x,y\n",
        "Centres by longitude, latitude\nid,block,row,lon,lat\n",
        "Latitude, longitude, block, row, id\nid,block,row,lon,lat\n",
        "id,block,row,east,north\n",
    ],
)
def test_coordinates_under_titles_and_among_letters(saved, top):
    frame = read_coordinates(saved(top + "11,1,1,10,20\n12,X,Y,14,21\n13,2,2,16,28\n"))
    assert frame.values.tolist() == [[10, 20], [14, 21], [16, 28]]
    assert list(frame.index) == ["11", "12", "13"]


def test_a_title_that_names_the_ends_the_other_way_round(saved):
    text = "Moves by destination, origin, year\nprevious state,current state,n\n" + pairs()
    assert_is_the_table(read_flows(saved(text)))


@pytest.mark.parametrize(
    "corner",
    [
        "receiving (across) / sending (down)",
        "to (top) / from (side)",
        "Destination across; origin down",
    ],
)
def test_corners_that_say_which_way_each_end_runs(saved, corner):
    assert_is_the_table(read_flows(saved(f'"{corner}",{HEADER}\n{matrix()}')))


@pytest.mark.parametrize(
    "corner",
    ["sending (across) / receiving (down)", "origin (waagerecht) / destination (senkrecht)"],
)
def test_corners_that_may_turn_the_matrix(saved, corner):
    with pytest.raises(InputError, match="--rows destination"):
        read_flows(saved(f"{corner},{HEADER}\n{matrix(flipped=True)}"))


STACKED = {
    "lists": (LONG, "origin,destination,flow\n" + pairs("{o},{d},{w}")),
    "other headings": (LONG, "to,from,km\n" + pairs("{d},{o},{w}")),
    "years": ("from,to,2021\n" + pairs(), "from,to,2022\n" + pairs("{o},{d},{w}")),
    "matrices": (f",{HEADER}\n" + matrix(), f",{HEADER}\n" + matrix(cell="{w}")),
    "years in the corner": (f"2021,{HEADER}\n" + matrix(), f"2022,{HEADER}\n" + matrix(cell="{w}")),
    "a list and a matrix": (LONG, f"origin,{HEADER}\n" + matrix(cell="{w}")),
}


@pytest.mark.parametrize("layout", ["Old\n{}\nNew\n{}", "Old\n\n{}Note: x\n\nNew\n\n{}", "{}\n{}"])
@pytest.mark.parametrize("name", STACKED)
def test_one_of_several_tables_is_chosen(saved, name, layout):
    path = saved(layout.format(*STACKED[name]))
    with pytest.raises(InputError, match=r"several tables.*--table"):
        read_flows(path)
    assert_is_the_table(read_flows(path, table=1))
    assert_is_the_table(read_flows(path, table="new" if "New" in layout else 2) / 2)
    with pytest.raises(InputError, match="which table is '3'"):
        read_flows(path, table=3)


def test_stacked_matrices_of_numbered_zones(saved):
    first, second = ("zone,1,2,3,4\n" + matrix("{i},{cells}", cell=c) for c in ("{v}", "{w}"))
    flows = read_flows(saved(f"Cars\n{first}\nVans\n{second}"), table="vans")
    assert_is_the_table(flows / 2, list("1234"))


def test_a_second_table_is_not_more_flows_but_a_second_page_is(saved):
    header, *rows = LONG.splitlines(keepends=True)

    def split(title):
        return saved("".join(["Moves\n", header, *rows[:7], title, header, *rows[7:]]))

    for title in ("", "\nMoves\n", "\nMoves (continued)\n"):
        assert_is_the_table(read_flows(split(title)))
    with pytest.raises(InputError, match=r"'Roads'.*--table"):
        read_flows(split("\nRoads\n"), absent="zero")
    assert_is_the_table(read_flows(split("\nRoads\n"), table="all"))


def test_a_title_above_the_first_table_may_turn_them_all(saved):
    table = f",{HEADER}\n{matrix(flipped=True)}"
    with pytest.raises(InputError, match="--rows destination"):
        read_flows(saved(f"Rows are destinations\n\n2021\n{table}\n2022\n{table}"), table=2)

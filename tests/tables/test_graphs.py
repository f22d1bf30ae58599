import networkx as nx
import pytest

from pymc_iot.errors import InputError
from pymc_iot.tables import read_graph

PATH = nx.Graph([("01", "02"), ("02", "NA")])


@pytest.mark.parametrize(
    "text",
    [
        "source,target\n01,02\n02,NA\n",
        "Borders\n\nkm;To;From\n5;02;01\n7;NA;02\n\nSource: a map\n",
        "place,neighbour\n01,02\n02,01\n02,NA\nNA,02\n",
        "01,02\n02,NA\n",
        "01 02\n02 NA\n",
        "from,to\n01,01\n01,02\n02,NA\n",
        "from,to,border\n01,02,1\n01,NA,0\n02,NA,1\n",
        ",01,02,NA\n01,0,1,0\n02,1,0,1\nNA,0,1,0\n",
        ",01,02,NA\n01,,1,0\n02,,,1\nNA,,,\n",
        ",01,02,NA\n01,,1,\n02,1,,1\nNA,,1,\n",
        "from,to,border\n01,02,yes\n01,NA,no\n02,NA,yes\n",
        "from,to,border\n01,02,1\n01,NA,\n02,NA,1\n",
        ",01,02,NA\n01,FALSE,TRUE,FALSE\n02,TRUE,FALSE,TRUE\nNA,FALSE,TRUE,FALSE\n",
    ],
)
def test_one_graph_in_many_forms(saved, text):
    graph = read_graph(saved(text))
    assert not graph.is_directed()
    assert graph.adj == PATH.adj


def test_direction(saved):
    listed = read_graph(saved("to,from\nB,A\nC,B\n"), directed=True)
    assert sorted(listed.edges) == [("A", "B"), ("B", "C")]
    cycle = ",A,B,C\nA,0,1,0\nB,0,0,1\nC,1,0,0\n"
    assert sorted(read_graph(saved(cycle)).edges) == [("A", "B"), ("B", "C"), ("C", "A")]
    with pytest.raises(InputError, match="--rows"):
        read_graph(saved("to" + cycle))
    assert ("B", "A") in read_graph(saved("to" + cycle), rows="destination").edges


def test_an_island_is_kept(saved):
    graph = read_graph(saved("source,target\nA,B\nIsle,\n"))
    assert list(nx.isolates(graph)) == ["Isle"]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_graphml(tmp_path, kind):
    nx.write_graphml(kind(PATH.edges), tmp_path / "a.graphml")
    graph = read_graph(tmp_path / "a.graphml")
    assert type(graph) is kind
    assert graph.adj == kind(PATH.edges).adj


def test_graphml_with_numbered_nodes(tmp_path):
    numbered = nx.convert_node_labels_to_integers(PATH, label_attribute="name")
    nx.write_graphml(numbered, tmp_path / "a.graphml")
    assert read_graph(tmp_path / "a.graphml").adj == PATH.adj


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target\n", "no edges"),
        ("target\nAlba\nNew Brig\nCora\n", "cannot tell"),
        ("source,target\nA,B\n,C\n", "row 3.*no start"),
        ("source,target\nA,B,C\nB,C\n", "row 2.*3 fields"),
        (",A,B\nA,0,-1\nB,-1,0\n", "negative"),
        (",A,B,C\nA,0,1,0\nB,1,0,1\nC,0,1,0\nD,0,0,1\n", "not square.*'D'"),
        ("<graphml><graph>", "not valid GraphML"),
    ],
)
def test_faults(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_graph(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "link_id,a_node,b_node\n1,2,3\n2,3,4\n3,1,2\n",
        "no,u,v,lanes\n1,2,3,1\n2,3,4,2\n3,1,2,2\n",
        "Edge,P,Q\n1,2,3\n2,3,4\n3,1,2\n",
        "A,B,weight\n2,3,1\n3,4,2\n1,2,3\n",
        "2 3 0.5\n3 4 1.5\n1 2 1\n",
        "from,to\nint,int\n2,3\n3,4\n1,2\n",
        "from,to\nKnoten,Knoten\n2,3\n3,4\n1,2\n",
        "id,name,neighbour_id,neighbour_name\n2,B,3,C\n3,C,4,D\n1,A,2,B\n",
        "link_id,a_node,b_node\n1,2,3\n2,3e+00,4\n3,1,2\nTotal,6,9\n",
        "nb_id,nb_name,id,name\n3,C,2,B\n4,D,3,C\n2,Bee,1,A\n,,4,D\n",
        "link_id,a_node,b_node\n,-,-\n1,2,3\n2,3,4\n3,1,2\n4,4,-\n",
        "Knoten,Partner\n2,3\n3,4\n1,2.0\n",
    ],
)
def test_ends_among_ids_names_and_headings(saved, text):
    assert read_graph(saved(text)).adj == nx.path_graph("1234").adj


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n2,3,4\n3,1,2\n4,4,1\n",
        "k,p,q\n1,2,3\n2,3,4\n3,1,2\n4,4,1\n",
        "place,nb1,nb2\nA,B,C\nB,A,C\nC,A,B\n",
    ],
)
def test_unclear_ends_are_asked_for(saved, text):
    with pytest.raises(InputError, match="--origin"):
        read_graph(saved(text))


def test_one_place_in_two_spellings(saved):
    rows = "from,to\nSt. Ann,Évry\nÉvry,Cora\nCora,St. Ann\nST ANN,Dune\nEvry,Dune\n"
    assert set(read_graph(saved(rows))) == {"St. Ann", "Évry", "Cora", "Dune"}
    assert len(read_graph(saved("from,to\nPara,Pará\nPará,1-11\n11-1,Para\n"))) == 4
    with pytest.raises(InputError, match="two spellings"):
        read_graph(saved("from,to\n01,02\n02,01\n1,03\n"))


def test_long_names_are_islands_and_sentences_are_not(saved):
    rows = "from,to\nA,B\nSouth Isle and the Outer Rocks,\nBorders as they were last year,\n"
    assert list(nx.isolates(read_graph(saved(rows)))) == ["South Isle and the Outer Rocks"]


def test_a_second_table_is_not_more_edges(saved):
    with pytest.raises(InputError, match="second table"):
        read_graph(saved("from,to\nAlba,Brig\nBrig,Cora\n\nplace,region\nAlba,West\n"))


@pytest.mark.parametrize("first", ["2A,2B", "USA,CAN", "X,Y"])
def test_a_first_edge_of_unusual_codes_is_not_a_second_header(saved, first):
    assert read_graph(saved(f"from,to\n{first}\n01,38\n38,69\n69,01\n")).has_edge(*first.split(","))


@pytest.mark.parametrize(
    "text",
    [
        "Old Town,Dock\nAlba,Brig\nBrig,Cora\n",
        "Home,Dock\nAlba,Brig\nBrig,Cora\n",
        "2A,2B\n01,38\n38,69\n",
        "from,to,km\nKunta,Naapuri,pituus\nAlba,Brig,3\nBrig,Cora,4\n",
    ],
)
def test_a_row_that_may_be_an_edge_is_never_set_aside(saved, text):
    with pytest.raises(InputError, match="cannot tell whether"):
        read_graph(saved(text))

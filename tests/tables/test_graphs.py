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

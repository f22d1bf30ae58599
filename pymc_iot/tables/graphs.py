"""Read which places border on which."""

import io
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.resources import within_memory
from pymc_iot.tables.checks.dense import UNLISTED, check_size
from pymc_iot.tables.checks.table import ONE_SIDED, tabulate
from pymc_iot.tables.coordinates import place_column
from pymc_iot.tables.formats.decoding import decode
from pymc_iot.tables.formats.files import Readable, load, open_grid, read_grid
from pymc_iot.tables.formats.gal import may_be_gal, read_gal
from pymc_iot.tables.formats.geojson import Features, are_areas, borders, is_geojson, read_geojson
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.edge_list import read_edges
from pymc_iot.tables.layouts.entries import key_labels
from pymc_iot.tables.layouts.matrix.entries import matrix_entries
from pymc_iot.tables.layouts.matrix.frame import matching_frames, with_labels_first
from pymc_iot.tables.messages import Source, counted, quote, quoted
from pymc_iot.tables.options import Options, names
from pymc_iot.tables.text.cells import NUMBER, clean

type Edges = list[tuple[str, str]]


def read_graph(
    path: Readable,
    *,
    directed: bool | None = None,
    origin: str | None = None,
    destination: str | None = None,
    value: str | None = None,
    place: str | None = None,
    sheet: str | None = None,
    rows: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> nx.Graph:
    """Read a graph from an edge list, an adjacency matrix, GraphML, GAL, TNTP or GeoJSON.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        One of those formats, or any that `read_flows` takes but OMX. Areas in GeoJSON are
        neighbours if they share a stretch of border.
    directed : bool, optional
        By default an edge list is undirected, GraphML is as it says, and a matrix, GAL or TNTP
        is directed if it is not symmetric.
    origin, destination : str, optional
        The columns of an edge list that hold each edge's ends.
    value : str, optional
        A column of an edge list in which zero or a blank means "no edge".
    place : str, optional
        The property that names each area in GeoJSON.
    sheet, rows, encoding, decimal
        As in `read_flows`.

    Returns
    -------
    networkx.Graph or networkx.DiGraph
        Nodes are labelled with text. Weights are not kept, since the model learns them.
        ``graph.graph["notes"]`` has a line for each thing set aside or decided.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous.

    Examples
    --------
    >>> borders = iot.read_graph(iot.example_path("six_countries_borders.csv"))
    >>> sorted(borders["PL"])
    ['CZ', 'DE']
    """
    options = Options(
        origin=origin,
        destination=destination,
        value=names(value),
        sheet=sheet,
        rows=rows,
        encoding=encoding,
        decimal=decimal,
        flows=False,
    )
    graph, source = _read(path, directed, place, options)
    if loops := list(nx.selfloop_edges(graph)):
        graph.remove_edges_from(loops)
        source.note(f"Set aside {counted(len(loops), 'edge')} from a place to itself.")
    if not graph.number_of_edges():
        raise source.error(
            "it has no edges. List two neighbours in each row, or write 1 for each in a matrix."
        )
    if isolated := list(nx.isolates(graph)):
        source.note(f"Places without neighbours: {quoted(isolated)}.")
    check_size({"origin": graph, "destination": graph}, source)
    graph.graph.update(source.attrs())
    return graph


@within_memory("Reading the graph", "Save it as a list of edges")
def _read(
    path: Readable, directed: bool | None, place: str | None, options: Options
) -> tuple[nx.Graph, Source]:
    if isinstance(path, pd.DataFrame):
        grid = open_grid(path, options)
        return _from_grid(grid, directed, options), grid.source
    data, source = load(path)
    if b"<graphml" in data[:4000].replace(b"\0", b""):
        return _from_graphml(data, directed, source), source
    if is_geojson(data) and are_areas(features := read_geojson(data, source)):
        return _from_areas(features, place, directed), source
    if may_be_gal(data) and not (options.origin or options.destination):
        neighbours = read_gal(decode(data, options.encoding, source), source)
        edges = [(start, stop) for start, stops in neighbours.items() for stop in stops]
        return _from_links(list(neighbours), edges, directed, source), source
    return _from_grid(read_grid(data, source, options), directed, options), source


def _from_grid(grid: Grid, directed: bool | None, options: Options) -> nx.Graph:
    if grid.has_links:
        return _from_links(*read_edges(grid, options), directed, grid.source)
    grid = with_labels_first(_with_truth_as_numbers(grid))
    if not (options.origin and options.destination) and (frames := matching_frames(grid)):
        entries = matrix_entries(grid, frames, replace(options, value=()))
        return _from_matrix(tabulate(entries, options)[0], directed, entries.doubt, grid.source)
    return _graph(*read_edges(grid, options), bool(directed))


def _with_truth_as_numbers(grid: Grid) -> Grid:
    """TRUE and yes are 1. NO is Norway, unless there is a yes too."""
    lowered = [text.lower() for text in grid.texts]
    truth = {"true": "1", "false": "0"} | ({"yes": "1", "no": "0"} if "yes" in lowered else {})
    for code, text in enumerate(lowered):
        if text in truth and (grid.texts[code] != "NO" or "YES" in grid.texts):
            grid.texts[code], grid.kinds[code] = truth[text], NUMBER
    return grid


def _graph(nodes: list[str], edges: Edges, directed: bool) -> nx.Graph:
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edges)
    return graph


def _from_graphml(data: bytes, directed: bool | None, source: Source) -> nx.Graph:
    try:
        stored = nx.read_graphml(io.BytesIO(data))
    except Exception as error:  # malformed attributes raise errors of many kinds
        raise source.error(f"it is not valid GraphML ({error}). Export it again.") from None
    labels = {node: clean(str(node)) for node in stored}
    # Drawing tools and igraph number the nodes, and keep their names in an attribute.
    if all(label.removeprefix("n").isdigit() for label in labels.values()):
        for attribute in ("name", "label"):
            named = {n: clean(str(v)) for n, v in nx.get_node_attributes(stored, attribute).items()}
            if len(set(named.values())) == len(labels):
                labels = named
                source.note(f"Nodes are labelled by their attribute {attribute!r}.")
                break
    if directed and not stored.is_directed():
        stored = stored.to_directed()
    edges = [(labels[start], labels[end]) for start, end in stored.edges()]
    return _graph(list(labels.values()), edges, stored.is_directed() and directed is not False)


def _from_matrix(
    table: xr.DataArray, directed: bool | None, doubt: str | None, source: Source
) -> nx.Graph:
    places, values = table["origin"].values.tolist(), table.values
    if places != table["destination"].values.tolist() or (values == UNLISTED).any():
        lone = "".join(f"{n.partition(' To leave')[0]} " for n in source.notes if ONE_SIDED in n)
        raise source.error(f"the matrix is not square. {lone}Give each place a row and a column.")
    if (values < 0).any():
        start, end = np.argwhere(values < 0)[0]
        raise source.error(
            f"the entry for {quote(places[start])} and {quote(places[end])} is negative. "
            "Write 1 for an edge and 0 for none."
        )
    linked = values > 0
    lower = np.tri(len(places), k=-1, dtype=bool)
    if np.isnan(values[lower]).all() or np.isnan(values[lower.T]).all():
        if not directed:
            source.note("Only one triangle of the matrix is filled, so edges go both ways.")
            linked = linked | linked.T
    elif directed is None and (linked != linked.T).any():
        directed = True
        source.note("The matrix is not symmetric, so the graph is directed.")
    if doubt and directed and (linked != linked.T).any():
        raise source.error(doubt)
    return _graph(places, [(places[i], places[j]) for i, j in np.argwhere(linked)], bool(directed))


def _from_links(nodes: list[str], edges: Edges, directed: bool | None, source: Source) -> nx.Graph:
    """A format that lists each edge from both its ends shows whether the graph is directed."""
    if directed is None and set(edges) != {(stop, start) for start, stop in edges}:
        directed = True
        source.note("Some edges are listed one way only, so the graph is directed.")
    return _graph(nodes, edges, bool(directed))


def _from_areas(features: Features, place: str | None, directed: bool | None) -> nx.Graph:
    grid = features.grid
    rows = np.arange(1, grid.height)
    column = place_column(grid, 0, rows, [], place, set())
    names = key_labels(grid, rows, np.ones(len(rows), bool), column, "name").texts().tolist()
    edges = [(names[i], names[j]) for i, j in borders(features)]
    return _from_links(names, edges + [edge[::-1] for edge in edges], directed, grid.source)

"""Read which places border on which."""

import io
from dataclasses import replace

import networkx as nx
import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import UNLISTED, check_size
from pymc_iot.tables.formats.files import File, load, read_grid
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import one_column
from pymc_iot.tables.layouts.matrix.entries import matrix_entries
from pymc_iot.tables.layouts.matrix.frame import matching_frames, with_labels_first
from pymc_iot.tables.layouts.numbers import read_numbers
from pymc_iot.tables.layouts.pair_header import PairHeader, find_pair_header, likely_header
from pymc_iot.tables.layouts.pair_list import REMARK, check_row_lengths, numeric_columns
from pymc_iot.tables.messages import Source, counted, quote, quoted
from pymc_iot.tables.options import Options, names
from pymc_iot.tables.pairs import ONE_SIDED, tabulate
from pymc_iot.tables.text.cells import NUMBER, clean
from pymc_iot.tables.text.places import is_total, match_spellings


def read_graph(
    path: File,
    *,
    directed: bool | None = None,
    origin: str | None = None,
    destination: str | None = None,
    value: str | None = None,
    sheet: str | None = None,
    rows: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> nx.Graph:
    """Read a graph from an edge list, an adjacency matrix or GraphML.

    Parameters
    ----------
    path : str or path
        GraphML, or a text file, workbook or Parquet file.
    directed : bool, optional
        By default an edge list is undirected, GraphML is as it says, and a matrix is directed if
        it is not symmetric.
    origin, destination : str, optional
        The columns of an edge list that hold each edge's ends.
    value : str, optional
        A column of an edge list in which zero or a blank means "no edge".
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
    data, source = load(path)
    if b"<graphml" in data[:4000].replace(b"\0", b""):
        graph = _from_graphml(data, directed, source)
    else:
        grid = with_labels_first(_with_truth_as_numbers(read_grid(data, source, options)))
        if frames := matching_frames(grid):
            entries = matrix_entries(grid, frames, replace(options, value=()))
            graph = _from_matrix(tabulate(entries, options)[0], directed, entries.doubt, source)
        else:
            graph = _from_edge_list(grid, bool(directed), options)
    if loops := list(nx.selfloop_edges(graph)):
        graph.remove_edges_from(loops)
        source.note(f"Set aside {counted(len(loops), 'edge')} from a place to itself.")
    if not graph.number_of_edges():
        raise source.error(
            "it has no edges. List two neighbours in each row, or write 1 for each in a matrix."
        )
    check_size({"origin": graph, "destination": graph}, source)
    graph.graph.update(source.attrs())
    return graph


def _with_truth_as_numbers(grid: Grid) -> Grid:
    """TRUE and yes are 1. NO is Norway, unless there is a yes too."""
    lowered = [text.lower() for text in grid.texts]
    truth = {"true": "1", "false": "0"} | ({"yes": "1", "no": "0"} if "yes" in lowered else {})
    for code, text in enumerate(lowered):
        if text in truth and (grid.texts[code] != "NO" or "YES" in grid.texts):
            grid.texts[code], grid.kinds[code] = truth[text], NUMBER
    return grid


def _graph(nodes: list[str], edges: list[tuple[str, str]], directed: bool) -> nx.Graph:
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


def _from_edge_list(grid: Grid, directed: bool, options: Options) -> nx.Graph:
    header = find_pair_header(grid, options) or _unnamed_header(grid, options)
    grid.set_aside(grid.filled_rows(0, header.row), "above the header")
    rows = grid.filled_rows(header.first_data_row)
    ends = grid.codes[:, [header.origin, header.destination]]
    rows = rows[
        (ends[rows] != ends[header.row]).any(axis=1) | (header.first_data_row == header.row)
    ]
    is_remark = np.array([_is_remark(grid, header, row) for row in rows], bool)
    grid.set_aside(rows[is_remark], "of text")
    rows = rows[~is_remark]
    check_row_lengths(grid, rows, header.names)
    starts, stops = (grid.texts[ends[rows, end]].tolist() for end in (0, 1))
    if "" in starts:
        raise grid.source.error(
            "the edge has no start. Fill it in, or delete the row.",
            grid.at(rows[starts.index("")], header.origin),
        )
    distinct = [list(filter(None, dict.fromkeys(labels))) for labels in (starts, stops)]
    spelled = match_spellings(distinct[0], distinct[1], grid.source)
    start_of, stop_of = (
        dict(zip(*pair, strict=True)) for pair in zip(distinct, spelled, strict=True)
    )
    is_edge = _is_edge(grid, header, rows, options)
    edges = [
        (start_of[start], stop_of[stop])
        for start, stop, listed in zip(starts, stops, is_edge, strict=True)
        if listed and stop
    ]
    graph = _graph(spelled[0] + spelled[1], edges, directed)
    if isolated := list(nx.isolates(graph)):
        grid.source.note(f"Places without neighbours: {quoted(isolated)}.")
    return graph


def _is_remark(grid: Grid, header: PairHeader, row: int) -> bool:
    start, stop = grid.text(row, header.origin), grid.text(row, header.destination)
    if REMARK.match(grid.text(row, 0)) or (not stop and is_total(start)):
        return True
    # A place with no neighbour is written with its separator; a line of text is not.
    is_short = grid.lengths is not None and grid.lengths[row] == 1
    is_unit = row == header.first_data_row and start.startswith(("(", "["))
    return is_short or is_unit or (not stop and (not start or len(start.split()) > 4))


def _unnamed_header(grid: Grid, options: Options) -> PairHeader:
    """Without usual names, the first two columns are the ends, under a header or not."""
    row = likely_header(grid)
    texts = grid.row(row)
    for end, name in (("origin", options.origin), ("destination", options.destination)):
        if name is not None:
            one_column(name, texts, end, grid.source)
    filled = [column for column, text in enumerate(texts) if text]
    below = slice(row + 1, None)
    places = [set(grid.distinct(below, column)) for column in filled[:2]]
    is_unclear = len(filled) > 2 and not places[0] & places[1]
    if len(filled) < 2 or is_unclear or options.origin or options.destination:
        raise grid.source.error(
            f"cannot tell which columns are the ends of the edges among {quoted(texts)}. "
            "Name them source and target.",
            grid.at(row),
        )
    first, second = filled[:2]
    others = places[0] | places[1]
    has_numbers = (grid.kinds[grid.codes[row]] == NUMBER).any()
    is_edge = has_numbers or {texts[first], texts[second]} & others
    grid.source.note(
        f"Edges run from column {first + 1} to column {second + 1}; {grid.at(row)} "
        f"({quote(grid.line(row))}) was read as {'an edge' if is_edge else 'the header'}."
    )
    if is_edge:
        texts = [f"column {column + 1}" if text else "" for column, text in enumerate(texts)]
    return PairHeader(row, row if is_edge else row + 1, texts, first, second)


def _is_edge(grid: Grid, header: PairHeader, rows: np.ndarray, options: Options) -> np.ndarray:
    """A list of all pairs marks its edges in a column of ones and zeros."""
    source, ends = grid.source, (header.origin, header.destination)
    if options.value:
        marking = [one_column(options.value[0], header.names, "value", source)]
    else:
        others = [c for c, name in enumerate(header.names) if name and c not in ends]
        held = {c: {text.removesuffix(".0") for text in grid.distinct(rows, c)} for c in others}
        has_gaps = {c: "0" in held[c] or not grid.codes[rows, c].all() for c in others}
        marking = [c for c in others if held[c] and held[c] <= {"0", "1"} and has_gaps[c]]
        numeric = [c for c in numeric_columns(grid, rows, header.names) if c in others]
        if not marking and others:
            source.note(f"Columns not read: {quoted(header.names[c] for c in others)}.")
        if len(marking) > 1 or (marking and set(numeric) - set(marking)):
            raise source.error(
                f"{quoted(header.names[c] for c in marking)} may mark which rows are edges. "
                "Keep only the edges and their two ends, or name the column (value= in Python)."
            )
    if not marking:
        return np.ones(len(rows), bool)
    columns = np.full(len(rows), marking[0])
    is_edge = read_numbers(grid, rows, columns, options, may_be_missing=False) > 0
    source.note(
        f"Set aside {counted(np.count_nonzero(~is_edge), 'row')} in which "
        f"{quote(header.names[marking[0]])} marks no edge."
    )
    return is_edge

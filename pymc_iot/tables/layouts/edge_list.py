"""A list of edges: one row for each pair of neighbours."""

import re
from itertools import combinations

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import Labels, is_usual_value, one_column
from pymc_iot.tables.layouts.header import (
    SAMPLE_ROWS,
    Columns,
    is_heading,
    is_second_heading,
    likely_header,
)
from pymc_iot.tables.layouts.numbers import read_numbers
from pymc_iot.tables.layouts.pair_header import PairHeader, find_pair_header
from pymc_iot.tables.layouts.pair_list import (
    REMARK,
    check_row_lengths,
    numeric_columns,
    repeats_header,
    without_more_headings,
)
from pymc_iot.tables.layouts.spellings import one_spelling
from pymc_iot.tables.layouts.values import is_serial
from pymc_iot.tables.messages import counted, option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import DASHES, NUMBER, fold, words
from pymc_iot.tables.text.direction import has_usual_names
from pymc_iot.tables.text.places import is_total

_MOST_COLUMNS = 40
_TOTAL = ("total", "totals", "grand total", "sum")
_NEIGHBOUR = re.compile(r"neighbou?r\w*|border\w*|adj\w*|nbr?|other")
_NOT_AN_END = re.compile(
    r"(?:link|edge|arc|road|segment|way|row|record|object|line|route)(?:id|no|nr|number|name)?|fid"
    r"|index|unnamed\d+|(?:w|weight|length|dist\w*|km|cost|time|minutes|capacity|lanes|speed|type"
    r"|class|year|x|y|lat\w*|lon|longitude|lng)\d?"
)


def read_edges(grid: Grid, options: Options) -> tuple[list[str], list[tuple[str, str]]]:
    """The places, with those that have no neighbours; and the edges."""
    header = find_pair_header(grid, options) or _unnamed_header(grid, options)
    columns = [header.origin, header.destination]
    grid.set_aside(grid.filled_rows(0, header.row), "above the header")
    rows = grid.filled_rows(header.first_data_row)
    rows = without_more_headings(grid, header, rows[~repeats_header(grid, header, rows)])
    is_remark = np.array([_is_remark(grid, header, row) for row in rows], bool)
    grid.set_aside(rows[is_remark], "of text")
    rows = rows[~is_remark]
    _refuse_second_table(grid, rows, columns)
    check_row_lengths(grid, rows, header.names)
    if not (starts := grid.codes[rows, header.origin]).all():
        raise grid.source.error(
            "the edge has no start. Fill it in, or delete the row.",
            grid.at(rows[starts.argmin()], header.origin),
        )
    first, second = (Labels.of(grid, grid.codes[rows, column]) for column in columns)
    second = second.renamed(["" if name in DASHES else name for name in second.names])
    ends = one_spelling(first, second, grid.source, is_graph=True)
    listed = zip(*([end.names[i] for i in end.index] for end in ends), strict=True)
    is_edge = np.ones(len(rows), bool) if grid.has_links else _is_edge(grid, header, rows, options)
    edges = [edge for edge, marked in zip(listed, is_edge, strict=True) if marked and edge[1]]
    return list(filter(None, ends[0].names + ends[1].names)), edges


def _is_remark(grid: Grid, header: PairHeader, row: int) -> bool:
    start, stop = grid.text(row, header.origin), grid.text(row, header.destination)
    if REMARK.match(grid.text(row, 0)) or (not stop and is_total(start)):
        return True
    if min(header.origin, header.destination) > 0 and grid.text(row, 0).casefold() in _TOTAL:
        return True
    # A place with no neighbour is written with its separator; a line of text is not.
    is_short = grid.lengths is not None and grid.lengths[row] == 1
    parts = start.split()
    is_sentence = len(parts) > 4 and 2 * sum(part[0].isupper() for part in parts) < len(parts)
    is_alone = not stop and np.count_nonzero(grid.codes[row]) == 1
    is_unit = row == header.first_data_row and start.startswith(("(", "["))
    return is_short or is_unit or not (start or stop) or (is_alone and is_sentence)


def _refuse_second_table(grid: Grid, rows: np.ndarray, columns: list[int]) -> None:
    for row in rows[1:][np.diff(rows) > 1][:50]:
        if is_second_heading(grid, row, columns) is not False:
            raise grid.source.error(
                f"{quote(grid.line(row))} seems to head a second table. Save the edges by "
                "themselves; or, if it is an edge, delete the gap above it.",
                grid.at(row),
            )


def _unnamed_header(grid: Grid, options: Options) -> PairHeader:
    """Without usual names, the ends are two columns of the same places, under a header or not."""
    row = likely_header(grid)
    texts = grid.row(row)
    for end, name in (("origin", options.origin), ("destination", options.destination)):
        if name is not None:
            one_column(name, texts, end, grid.source)
    if options.origin or options.destination or not (ends := _ends(grid, row)):
        raise _unclear(grid, row, "which columns are the ends of the edges among")
    verdict = is_heading(grid, row, ends)
    if verdict is None or (not verdict and has_usual_names(texts)):
        raise _unclear(grid, row, "whether this row is a header or an edge:")
    is_neighbour = [any(map(_NEIGHBOUR.fullmatch, words(texts[column]))) for column in ends]
    if verdict and is_neighbour == [True, False]:
        ends = ends[1], ends[0]
    grid.source.note(
        f"Edges run from column {ends[0] + 1} to column {ends[1] + 1}; {grid.at(row)} "
        f"({quote(grid.line(row))}) was read as {'the header' if verdict else 'an edge'}."
    )
    if not verdict:
        texts = [f"column {column + 1}" if text else "" for column, text in enumerate(texts)]
    return PairHeader(row, row + verdict, texts, *ends)


def _unclear(grid: Grid, row: int, what: str) -> InputError:
    return grid.source.error(
        f"cannot tell {what} {quoted(grid.row(row), 20)}. Name the ends with {option('origin')} "
        f"and {option('destination')}; without a header they are column1, column2 and so on.",
        grid.at(row),
    )


def _ends(grid: Grid, row: int) -> Columns | None:
    names = grid.row(row)
    filled = [column for column, name in enumerate(names) if name][:_MOST_COLUMNS]
    if len(filled) < 3:
        return (filled[0], filled[1]) if filled[1:] else None
    rows = grid.filled_rows(row + 1, row + SAMPLE_ROWS)
    held = {column: set(grid.distinct(rows, column)) for column in filled}
    columns = [
        c
        for c in filled
        if any(names[c] in texts for texts in held.values())
        or not (_NOT_AN_END.fullmatch(fold(names[c])) or is_usual_value(names[c]))
    ]
    shared = {(a, b): len(held[a] & held[b]) for a, b in combinations(columns, 2)}
    pairs = [
        (a, b) for (a, b), n in shared.items() if n and 2 * n >= min(len(held[a]), len(held[b]))
    ]
    worded = [(a, b) for a, b in pairs if (grid.kinds[grid.codes[rows[:50], a]] != NUMBER).any()]
    if len({column for pair in worded for column in pair}) < 2 * len(worded):
        return None  # a place and several of its neighbours
    if alike := [(a, b) for a, b in pairs if _are_named_alike(names[a], names[b])]:
        # Names and codes of the same places are one choice; states and their counties are two.
        sizes = [len(held[a] | held[b]) for a, b in alike]
        return alike[0] if max(sizes) <= 1.25 * min(sizes) + 1 else None
    if len(columns) == 2 or (
        worded and all(len(held[a]) == len(held[worded[0][0]]) for a, _ in worded)
    ):
        return worded[0] if worded else (columns[0], columns[1])
    if len(columns) < 2:
        return None
    first, second, third = columns[:3]
    is_unique = len(held[first]) == len(rows)
    if (second, third) in pairs and (is_unique or is_serial(grid, rows, first)):
        return None  # the first column may number the edges
    is_linked = (held[first] | {names[first]}) & (held[second] | {names[second]})
    return (first, second) if is_linked else None


def _are_named_alike(one: str, other: str) -> bool:
    """As are a_node and b_node, zone1 and zone2, u and v, or code and border_code."""
    first, second = (set(re.findall(r"\d+|[^\W\d]+", " ".join(words(t)))) for t in (one, other))
    difference = "".join(sorted(first ^ second))
    if first & second and (first < second or second < first):
        return difference == "2" or bool(_NEIGHBOUR.fullmatch(difference))
    is_pair = difference in ("ab", "ij", "uv", "12", "01") and bool(first & second or one.islower())
    return is_pair or {fold(one), fold(other)} in ({"anode", "bnode"}, {"tail", "head"})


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

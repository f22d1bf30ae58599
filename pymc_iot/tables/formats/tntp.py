"""The trips, networks and nodes of the Transportation Networks collection (TNTP) to a grid."""

import math
import re

from pymc_iot.tables.formats.grid import Grid, grid_from_rows
from pymc_iot.tables.messages import Source, quote

_END = "<END OF METADATA>"
_TRIP = re.compile(r"(\d+)\s*:\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")
_NODE_HEADER = re.compile(r"~?\s*node\w*\s+x\w*\s+y\w*[\s;]*", re.IGNORECASE)
_NODE = re.compile(r"\d+(?:[ \t]+[-+]?[\d.]+(?:[eE][-+]?\d+)?){2}[\s;]*")
_LINK_COLUMNS = ["capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type"]


def is_tntp(text: str) -> bool:
    return _END in text[:5000]


def read_tntp(text: str, source: Source) -> Grid:
    """A list of pairs, or of links, which is checked against the total that the file states."""
    head, _, body = text.partition(_END)
    stated = dict(re.findall(r"<([A-Z ]+)>[ \t]*(\d+\.?\d*(?:[eE][-+]?\d+)?)", head))
    lines = list(enumerate(map(str.strip, body.splitlines()), head.count("\n") + 1))
    if any(line.startswith("Origin") for _, line in lines):
        return _trips(lines, stated.get("TOTAL OD FLOW"), source)
    rows = [["from", "to", *_LINK_COLUMNS]]
    for _, line in lines:
        if line.startswith("~") and len(rows) == 1:
            names = re.split(r"\s*\t\s*" if "\t" in line[2:] else r"\s+", line.strip("~; \t"))
            rows[0][2:] = names[2:] or rows[0][2:]
        elif not line.startswith("~") and (cells := line.rstrip(";").split()):
            rows.append(cells)
    if float(links := stated.get("NUMBER OF LINKS", len(rows) - 1)) != len(rows) - 1:
        raise source.error(
            f"the TNTP file says that it has {links} links, but lists {len(rows) - 1}. Download it "
            "again, or correct <NUMBER OF LINKS>."
        )
    if (first := float(stated.get("FIRST THRU NODE", 1))) > 1:
        source.note(
            f"The file lets no path run through the nodes below {first:.0f} (<FIRST THRU NODE>), "
            "but a graph cannot say so, and its paths may. To keep to the file, work out the "
            "distances between zones and give them as a covariate."
        )
    grid = grid_from_rows(source, rows)
    grid.decimal, grid.first_row, grid.has_links = ".", 0, True
    return grid


def read_nodes(text: str, source: Source) -> Grid | None:
    """The cells of a file of nodes, if it is one. It has no metadata, and is padded at will."""
    is_named = ".tntp" in source.name.lower()
    start = text[:2000].strip().splitlines()[:2]
    has_header = bool(start and _NODE_HEADER.fullmatch(start[0]))
    if not (is_named or (has_header and start[-1].rstrip().endswith(";"))):
        return None
    lines = [line for line in map(str.strip, text.splitlines()) if line][has_header:]
    lines = [line for line in lines if not line.startswith("~")]
    if not (lines and all(map(_NODE.fullmatch, lines))):
        return None
    grid = grid_from_rows(source, [["node", "x", "y"], *(x.rstrip("; \t").split() for x in lines)])
    grid.decimal, grid.first_row = ".", int(has_header)
    return grid


def _trips(lines: list[tuple[int, str]], total: str | None, source: Source) -> Grid:
    rows, origin = [("origin", "destination", "flow")], None
    for number, line in lines:
        if start := re.match(r"Origin\s+(\d+)", line):
            origin, line = start[1], line[start.end() :]
        for item in filter(None, map(str.strip, line.partition("~")[0].split(";"))):
            if origin is None or not (trip := _TRIP.fullmatch(item)):
                raise source.error(
                    f"{quote(item)} is not TNTP's 'destination : flow;' under an origin. "
                    "Correct it.",
                    f"line {number}",
                )
            rows.append((origin, trip[1], trip[2]))
    grid = grid_from_rows(source, rows)
    grid.decimal, grid.first_row = ".", 0
    added = sum(float(row[2]) for row in rows[1:])
    if total is not None and math.isclose(added, float(total), rel_tol=1e-5):
        grid.unlisted_are_zero = "the flows add up to the file's total"
    elif total is not None:
        source.note(f"The file states a total of {total}, but the flows add up to {added:,.10g}.")
    return grid

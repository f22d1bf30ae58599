"""Find the header of a list of pairs, and its columns of origins and destinations."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid
from pymc_iot.tables.layouts.entries import find_name, one_column, short_name
from pymc_iot.tables.layouts.header import SAMPLE_ROWS, find_header
from pymc_iot.tables.messages import option, quote
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import NUMBER, are_periods, fold, words
from pymc_iot.tables.text.direction import (
    DESTINATION,
    ORIGIN,
    OTHER_END,
    USUAL_NAMES,
    column_role,
    first_match,
)
from pymc_iot.tables.text.places import loose_key, without_direction

_MOST_COLUMNS = 300
_IDENTIFIERS = {"", "code", "id", "name", "label", "iso", "iso2", "iso3", "fips"}
# These name an end only beside their opposites: a current residence is a commuter's origin.
_RELATIVE = r"current|now\b|actu|home|wohnort|start|end\b|source|target|entry|exit"
_OUTWARD = r"emi(gr|\d|\b)|export|exp\b|outflow|outgoing|outbound|outward|next\b|departure|loaded"


@dataclass
class PairHeader:
    """Where a list of pairs starts, and what its columns are called."""

    row: int
    first_data_row: int  # the same as row, if there is no header
    names: list[str]
    origin: int
    destination: int


def find_pair_header(grid: Grid, options: Options) -> PairHeader | None:
    """The row that names both ends, by the user's names or by usual ones."""
    is_named = bool(options.origin or options.destination)
    found = find_header(
        grid, lambda row: _ends(grid, row, grid.row(row), options), is_named=is_named
    )
    if not found:
        return _header_by_position(grid, options)
    row, ends = found
    names, first_data_row = _with_other_header_rows(grid, row, grid.row(row), ends)
    header = PairHeader(row, first_data_row, names, *ends)
    if not is_named:
        _check_reporter_and_partner(grid, header)
    return header


def _header_by_position(grid: Grid, options: Options) -> PairHeader | None:
    """Columns of places without headings are called ``column1``, ``column2`` and so on."""
    numbered = [f"column{column + 1}" for column in range(grid.width)]
    found = [find_name(name or "", numbered) for name in (options.origin, options.destination)]
    if not all(found) or found[0] == found[1]:
        return None
    ends = found[0] + found[1]
    top = grid.codes[:HEADER_SEARCH_ROWS]
    is_data = top[:, ends].all(axis=1) & (np.delete(grid.kinds[top], ends, 1) == NUMBER).any(axis=1)
    if not is_data.any():  # edges or trips, without numbers
        is_data = top[:, ends].all(axis=1)
    first = int(is_data.argmax())
    above = [row for row in range(first) if not top[row, : max(ends) + 1].any()]
    names = []
    for column, name in enumerate(numbered):
        held = grid.distinct(first + np.flatnonzero(is_data[first:]), column)
        stacked = " ".join(filter(None, (grid.text(row, column) for row in above)))
        is_year = column < max(ends) and column not in ends and are_periods(held)
        names.append(stacked or ("year" if is_year else name if held else ""))
    return PairHeader(first, first, names, *ends) if is_data.any() else None


def _ends(grid: Grid, row: int, names: list[str], options: Options) -> tuple[int, int] | None:
    given = {ORIGIN: options.origin, DESTINATION: options.destination}
    if any(name is not None and not find_name(name, names) for name in given.values()):
        return None
    chosen = {
        end: one_column(name, names, end, grid.source)
        for end, name in given.items()
        if name is not None
    }
    if len(chosen) == 2:
        if chosen[ORIGIN] == chosen[DESTINATION]:
            raise grid.source.error("the origins and the destinations must be different columns.")
        return chosen[ORIGIN], chosen[DESTINATION]
    folded = [fold(short_name(name)) for name in names]
    usual = []
    for pair in (pair for pair in USUAL_NAMES if set(pair) <= set(folded)):
        origin, destination = (
            one_column(names[folded.index(name)], names, "origin", grid.source) for name in pair
        )
        if chosen.get(ORIGIN) == destination or chosen.get(DESTINATION) == origin:
            origin, destination = destination, origin
        usual.append((chosen.get(ORIGIN, origin), chosen.get(DESTINATION, destination)))
        # "From" and "to" may be dates, and "source" the name of a survey.
        held = [grid.distinct(slice(row + 1, None), column) for column in usual[-1]]
        if all(len(labels) > 1 and not are_periods(labels) for labels in held):
            return usual[-1]
    return _implied_ends(grid, row, names, chosen) or next(iter(usual), None)


def _implied_ends(
    grid: Grid, row: int, names: list[str], chosen: dict[str, int]
) -> tuple[int, int] | None:
    """Ends from words within the names, or from one such name and a column of the same places."""
    named = {c: role for c, name in enumerate(names[:_MOST_COLUMNS]) if (role := column_role(name))}
    if not named and not chosen:
        return None
    body = slice(row + 1, row + SAMPLE_ROWS)
    places = {}
    for column in (c for c, name in enumerate(names) if name and c < _MOST_COLUMNS):
        labels, end = without_direction(grid.distinct(body, column)[:2000])
        places[column] = set(map(loose_key, labels))
        if end and column not in named:
            named[column] = end, ""

    def share_places(pair: tuple[int, int]) -> bool:
        one, other = (places.get(column, set()) for column in pair)
        return 2 * len(one & other) >= min(len(one), len(other)) > 1

    sides = {
        end: [chosen[end]]
        if end in chosen
        else [c for c in named if named[c][0] == end and c not in chosen.values()]
        for end in (ORIGIN, DESTINATION)
    }
    rest = {column: named.get(column, ("", ""))[1] for column in range(len(names))}
    pairs = list(product(sides[ORIGIN], sides[DESTINATION]))
    alike = [(o, d) for o, d in pairs if rest[o] == rest[d]]
    identifiers = [(o, d) for o, d in alike if rest[o] in _IDENTIFIERS and names[o] != names[d]]
    if identifiers and (share_places(identifiers[0]) or (len(pairs) == 1 and rest[pairs[0][0]])):
        return identifiers[0]
    if not pairs:
        end = ORIGIN if sides[ORIGIN] else DESTINATION
        if not chosen and first_match(_RELATIVE, (names[column] for column in sides[end])):
            return None
        sides[OTHER_END[end]] = [column for column in places if column not in sides[end]]
        pairs = list(product(sides[ORIGIN], sides[DESTINATION]))
    found = list(filter(share_places, alike))
    # Names and codes of the same places are one choice; states and their counties are two.
    if len({(len(places[o]), len(places[d])) for o, d in found}) == 1:
        return found[0]
    found = found or list(filter(share_places, pairs))
    return found[0] if len(found) == 1 else None


def _with_other_header_rows(
    grid: Grid, row: int, names: list[str], ends: tuple[int, int]
) -> tuple[list[str], int]:
    """Name columns from a second header row: years under "Persons", or a merged cell above."""
    above = grid.row(row - 1) if row else [""] * grid.width
    below = grid.row(row + 1) if row + 1 < grid.height else [""] * grid.width
    is_spanned = [bool(lower and not name) for name, lower in zip(names, below, strict=True)]
    has_numbers = (grid.kinds[grid.codes[row + 1 : row + 3]] == NUMBER).any(axis=1).tolist()
    is_header = not any(below[end] for end in ends) or has_numbers == [False, True]
    if not (any(is_spanned) and is_header):
        is_title = sum(map(bool, above)) == 1 and above[0]
        return [n or ("" if is_title else a) for n, a in zip(names, above, strict=True)], row + 1
    spans = [any(is_spanned[column : column + 2]) for column in range(grid.width)]
    return [
        below[column] if spans[column] and below[column] and column not in ends else name
        for column, name in enumerate(names)
    ], row + 2


def _check_reporter_and_partner(grid: Grid, header: PairHeader) -> None:
    """A partner is the origin of immigration or imports, but the destination of their opposites."""
    partner, reporter = (short_name(header.names[c]) for c in (header.origin, header.destination))
    if fold(partner) != "partner":
        return
    others = [c for c in range(grid.width) if c not in (header.origin, header.destination)]
    sample = slice(0, header.row + SAMPLE_ROWS)
    held = {column: grid.distinct(sample, column)[:20] for column in others}
    titles = [grid.line(row) for row in range(header.row)]
    context = [grid.source.name, *titles, *(text for texts in held.values() for text in texts)]
    # Trade statistics write X for exports, in a column named for the flow.
    codes = [text for c in others if "flow" in words(header.names[c]) for text in held[c]]
    remedy = f"{option('origin', reporter)} and {option('destination', partner)}"
    if outward := first_match(_OUTWARD, context) or first_match("[dr]?x$", codes):
        raise grid.source.error(
            f"{quote(outward)} suggests flows from the reporting place to its partner. If so, use "
            f"{remedy}; if not, give the two the other way round."
        )
    grid.source.note(
        f"Took {quote(partner)} as the origin, as in tables of immigration or imports. "
        f"For emigration or exports, use {remedy}."
    )

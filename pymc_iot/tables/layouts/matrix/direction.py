"""Decide which way a matrix lies, or that the user must say."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pymc_iot.tables.messages import Source, option, quote
from pymc_iot.tables.text.cells import words
from pymc_iot.tables.text.direction import (
    DESTINATION,
    ORIGIN,
    OTHER_END,
    abbreviated_roles,
    first_match,
    plain_roles,
    roles,
    stated_rows,
)
from pymc_iot.tables.text.places import is_margin, is_total, without_direction

_UNCLEAR = "unclear"
_VERDICTS = {
    ORIGIN: "are origins",
    DESTINATION: "are destinations",
    _UNCLEAR: "may be destinations",
}
_INWARD = r"immigra|in ?migra|inflow|imports?\b|arrivals|zuzug|einwander|inmigra"
_OUTWARD = r"emigra|out ?migra|outflow|exports?\b|departures|fortzug|auswander"
_BACKWARDS = r"into\b|(moved|went|moving) to\b.*\bfrom|residence\b.* by .*(ago|previous|prior)\b"
# Residence is where a migrant arrives, but where a commuter starts.
_EITHER_END = r"partner|reporter|reporting|geo\b|resid"


@dataclass
class Headings:
    """The words around a matrix."""

    side: list[str]  # over or beside the row labels, the nearest first
    top: list[str]  # over the columns of numbers
    remarks: list[str]  # titles and footnotes
    row_labels: list[str]
    column_labels: list[str]


def orient(headings: Headings, rows: str | None, source: Source) -> tuple[str, str | None]:
    """What the rows are; and, if that is only provisional, the question to put to the user."""
    evidence = _evidence(headings)
    if rows is not None:
        if rows not in evidence and OTHER_END[rows] in evidence:
            source.note(f"Rows are {rows}s as asked, although {evidence[OTHER_END[rows]]}.")
        return rows, None
    doubt = evidence.get(DESTINATION) or evidence.get(_UNCLEAR)
    if doubt:
        return ORIGIN, (
            f"{doubt}. Say which way the matrix lies, with {option('rows', DESTINATION)} "
            f"or {option('rows', ORIGIN)}."
        )
    if ORIGIN not in evidence:
        source.note(
            "Nothing says which way the matrix lies, so rows were taken as origins. "
            f"If they are not, use {option('rows', DESTINATION)}."
        )
    return ORIGIN, None


def _evidence(headings: Headings) -> dict[str, str]:
    """For each thing that the rows might be, the first reason to think so."""
    found: dict[str, str] = {}
    for end, sign in _signs(headings):
        found.setdefault(end, f"{sign} suggests that rows {_VERDICTS[end]}")
    if not found and (hint := _faint_sign(headings)):
        found[_UNCLEAR] = f"{quote(hint)} suggests that rows {_VERDICTS[_UNCLEAR]}"
    return found


def _corner_roles(text: str) -> list[str]:
    return roles(text) or (abbreviated_roles(text) if len(words(text)) < 3 else [])


def _signs(headings: Headings) -> Iterator[tuple[str, str]]:
    """What the rows are by each label, heading and remark, the plainest signs first."""
    side, top = (without_direction(a)[1] for a in (headings.row_labels, headings.column_labels))
    if side:
        yield side, "the wording of the row labels"
    if top:
        yield OTHER_END[top], "the wording of the column labels"
    if side:  # nothing speaks more plainly than the rows themselves
        return
    # Of several corner headings, the one nearest to the row labels is theirs.
    corner = next((text for text in headings.side if _corner_roles(text)), None)
    if corner and not stated_rows(corner):
        ends = _corner_roles(corner)
        # Two bare words may be the halves of a cell split by a diagonal, in either order.
        is_split = len(ends) == 2 and re.fullmatch(r"[^\W_]+:? [^\W_]+:?", corner)
        # What is said of each in brackets may tell which way it runs, in words not known here.
        is_qualified = (
            len(ends) == 2 and len(set(re.findall(r"[(\[]([^\d()\[\]]+)[)\]]", corner))) > 1
        )
        yield _UNCLEAR if is_split or is_qualified else ends[0], f"the heading {quote(corner)}"
    for text in headings.side + headings.top + headings.remarks:
        for end in sorted(stated_rows(text)):
            yield end, quote(text)
    for text in headings.top:
        if len(ends := roles(text)) == 1:
            yield OTHER_END[ends[0]], f"the heading {quote(text)} over the columns"
    yield from _signs_in_margins(headings)


def _signs_in_margins(headings: Headings) -> Iterator[tuple[str, str]]:
    """A row that ends in its total arrivals is a destination's, and so on."""
    rows, columns = set(headings.row_labels), set(headings.column_labels)
    for labels, axis, inward_end in (
        (columns - rows, "column", DESTINATION),
        (rows - columns, "row", ORIGIN),
    ):
        margins = sorted(label for label in labels if is_total(label) or is_margin(label))
        inward = first_match(rf"{_INWARD}|in$|all origins", margins)
        outward = first_match(rf"{_OUTWARD}|out$|all destinations", margins)
        if inward and not outward:
            yield inward_end, f"the {axis} {quote(inward)}"
        if outward and not inward:
            yield OTHER_END[inward_end], f"the {axis} {quote(outward)}"


def _faint_sign(headings: Headings) -> str | None:
    """Words that go with tables of arrivals, which mostly have a row for each destination."""
    near = headings.side + headings.top
    texts = [text for text in headings.remarks if not text.lower().startswith("source")] + near
    return (
        next((text for text in texts if plain_roles(text)[:1] == [DESTINATION]), None)
        or first_match(f"{_INWARD}|{_BACKWARDS}", texts)
        or first_match(_EITHER_END, near)
    )

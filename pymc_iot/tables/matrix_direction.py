"""Decide which way a matrix lies, or that the user must say."""

import re
from dataclasses import dataclass

from pymc_iot.tables.direction import (
    DESTINATION,
    ORIGIN,
    OTHER_END,
    first_match,
    plain_roles,
    roles,
    stated_rows,
)
from pymc_iot.tables.messages import Source, option, quote

_INWARD = r"immigra|in ?migra|inflow|imports?\b|arrivals|zuzug|einwander|inmigra"
_REPORTED = r"partner|reporter|reporting|geo\b"


@dataclass
class Headings:
    """The words around a matrix."""

    side: list[str]  # over or beside the row labels, the nearest first
    top: list[str]  # over the columns of numbers
    remarks: list[str]  # titles and footnotes
    row_labels_end: str | None  # from labels such as "To Ontario"
    column_labels_end: str | None


def orient(headings: Headings, rows: str | None, source: Source) -> tuple[str, str | None]:
    """What the rows are; and, if that is only provisional, the question to put to the user."""
    evidence = _evidence(headings)
    if rows is not None:
        if rows not in evidence and OTHER_END[rows] in evidence:
            source.note(f"Rows are {rows}s as asked, although {evidence[OTHER_END[rows]]}.")
        return rows, None
    doubt = evidence.get(DESTINATION) or evidence.get("unclear")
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

    def add(end: str, reason: str) -> None:
        found.setdefault(end, f"{reason} suggests that rows are {end}s")

    for text in headings.side + headings.top + headings.remarks:
        for end in sorted(stated_rows(text)):
            add(end, quote(text))
    if headings.row_labels_end:
        add(headings.row_labels_end, "the wording of the row labels")
    if headings.column_labels_end:
        add(OTHER_END[headings.column_labels_end], "the wording of the column labels")
    for text in headings.top:
        if len(ends := roles(text)) == 1:
            add(OTHER_END[ends[0]], f"the heading {quote(text)} over the columns")
    # Of several corner headings, the one nearest to the row labels is theirs.
    corner = next((text for text in headings.side if roles(text)), None)
    if corner and not stated_rows(corner):
        if len(roles(corner)) == 2 and re.fullmatch(r"\w+:? \w+:?", corner):
            found["unclear"] = f"the corner {quote(corner)} does not say which word is for the rows"
        else:
            add(roles(corner)[0], f"the heading {quote(corner)}")
    if not found:
        titles = headings.remarks + headings.side + headings.top
        backwards = next((t for t in titles if plain_roles(t)[:1] == [DESTINATION]), None)
        sign = backwards or first_match(_INWARD, titles)
        if sign := sign or first_match(_REPORTED, headings.side + headings.top):
            found["unclear"] = f"{quote(sign)} suggests that rows may be destinations"
    return found

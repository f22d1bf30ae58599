"""CSV and its relatives to a grid.

The standard library's parser is used because it accepts rows of any length, and tells their
lengths: titles and footnotes are short rows, and a stray separator makes a long one.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid, grid_from_rows
from pymc_iot.tables.messages import Source
from pymc_iot.tables.text.cells import NUMBER, kind_of

_SAMPLE_CHARACTERS = 300_000
_DECLARED = re.compile(r'"?sep=([^\r\n"])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_WRAPPED = re.compile(r'(?<![^\r\n])"((?:[^"\r\n]|"")*+)"[,;\t]*(?![^\r\n])')
_PACKED_KEYS = re.compile(r"\w+(?:,\w+)+(?:\\\w+)? *\t")


def read_delimited(text: str, source: Source) -> Grid:
    """Split text into cells, whatever separates them."""
    _refuse_other_formats(text[:2000], source)
    text = _unwrapped(text, source)
    if declared := _DECLARED.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text[:_SAMPLE_CHARACTERS])
    # A quote left open would swallow the rows after it. With all closed, stray ones are harmless.
    strict = '"' in text and any(line.count('"') % 2 for line in _lines(text))
    rows = _rows(text, separator, strict, source)
    if separator == "\t" and _PACKED_KEYS.match(text):
        rows = (row[0].split(",") + row[1:] if row else row for row in rows)
    grid = grid_from_rows(source, rows)
    grid.separator = separator
    _make_room_for_row_names(grid)
    return grid


def _unwrapped(text: str, source: Source) -> str:
    """A spreadsheet that opened a CSV file as one column saves each line in quotes."""
    sample = text[:_SAMPLE_CHARACTERS]
    lines = list(filter(None, sample.splitlines()[:HEADER_SEARCH_ROWS]))
    inner = [
        m[1] for line in lines if (m := _WRAPPED.fullmatch(line)) and re.search("[,;\t|]", m[1])
    ]
    is_all = len(inner) > 1 and 4 * len(inner) > 3 * len(lines)
    # With another separator of its own, it wraps only the lines that had quotes in them.
    had_quotes = re.compile(r'(?:^|[,;])""[^"]+""(?:[,;]|$)')
    if not is_all and not any(map(had_quotes.search, inner)):
        return text
    source.note("Quotes around whole lines were removed.")
    return _WRAPPED.sub(
        lambda m: m[1].replace('""', '"') if is_all or had_quotes.search(m[1]) else m[0], text
    )


def _lines(text: str) -> io.TextIOWrapper:
    # StringIO would hold four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")


def _rows(text: str, separator: str, strict: bool, source: Source) -> Iterator[list[str]]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True, strict=strict)
    last_good_line = 0
    try:
        for row in reader:
            yield row
            last_good_line = reader.line_num
    except csv.Error as error:
        raise source.error(
            f"the row cannot be split into cells ({error}). Look for a quote that is not closed.",
            f"line {last_good_line + 1}",
        ) from None


def _separator(sample: str) -> str:
    """The separator that splits most rows alike. Commas also occur in numbers, so come last."""
    scores = {separator: _regular_rows(sample, separator) for separator in "\t;|,"}
    for measure in (0, 1):
        if best := max(score[measure] for score in scores.values()):
            return next(s for s, score in scores.items() if 2 * score[measure] > best)
    lines = [line for line in sample.splitlines()[:HEADER_SEARCH_ROWS] if line.strip()]
    return " " if 2 * _regular_rows(sample, " ")[1] > len(lines) else ","


def _regular_rows(sample: str, separator: str) -> tuple[int, int]:
    """How many rows share the commonest width: of those with a number, and of all."""
    reader = csv.reader(_lines(sample), delimiter=separator, skipinitialspace=True)
    try:
        rows = [row for row in islice(reader, HEADER_SEARCH_ROWS) if len(row) > 1]
    except csv.Error:
        return 0, 1  # leave the complaint to the real pass
    numeric = [row for row in rows if any(kind_of(cell.strip()) == NUMBER for cell in row[:50])]
    with_numbers, of_all = (max(Counter(map(len, r)).values(), default=0) for r in (numeric, rows))
    return with_numbers if with_numbers > 1 else 0, of_all


def _refuse_other_formats(start: str, source: Source) -> None:
    kind = None
    if re.match(r"\s*<(!doctype|html|\?xml|table|head|body)", start, re.IGNORECASE):
        kind = "a web page or XML"
    elif re.match(r'\s*(\{\s*"|\[\s*[\[{])', start):
        kind = "JSON"
    elif start.startswith("%PDF"):
        kind = "a PDF"
    elif len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > 5 + len(start) / 20:
        kind = "binary data"
    if kind:
        raise source.error(f"it holds {kind}. Save the table as CSV, xlsx or Parquet.")


def _make_room_for_row_names(grid: Grid) -> None:
    """R leaves out the corner cell, so that its header is one field short of every other row."""
    assert grid.lengths is not None
    body = grid.filled_rows(1)
    if (
        len(body) > 1
        and grid.width > 2
        and grid.lengths[0] == grid.width - 1
        and grid.codes[0, :-1].all()
        and (grid.lengths[body] == grid.width).all()
        and grid.codes[body, -1].any()
        and len(grid.distinct(body, 0)) == len(body)
        and (grid.text(body[0], 0) in ("1", *grid.row(0)))
    ):
        grid.codes[0] = np.roll(grid.codes[0], 1)
        grid.lengths[0] += 1
        grid.source.note("The header is one field short, so the first column is row names.")

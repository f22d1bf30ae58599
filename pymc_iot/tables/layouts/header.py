"""Find the header of a list: of pairs, of edges or of places.

Words alone cannot do it, since IN, TO, O and X are places too. A row is a header only if it is
also unlike the rows around it.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from pymc_iot.tables.formats.grid import HEADER_SEARCH_ROWS, Grid
from pymc_iot.tables.text.cells import NUMBER, TEXT, are_periods, words
from pymc_iot.tables.text.direction import has_usual_names, plain_roles, roles

type Columns = tuple[int, int]

SAMPLE_ROWS = 20_000
_UNIT_OR_TAG = re.compile(r"[#<][^\W\d]|[(\[]\D|\W+$")
_HEADING_WORD = re.compile(
    r"(?:place|node|vertex|zone|taz|region|state|province|district|area|unit|station|stop|port|site"
    r"|town|name|code|label|id|border|link|edge|end|tail|head)s?|(?:cit|count|countr|municipalit)y"
    r"|neighbou?r\w*|nbr?|adj\w*|focal|iso|fips|nuts|geoid|ego|alter|first|second|other|of|the"
    r"|text|string|str|chr|char|character|varchar|factor|int|integer|numeric|object"
    r"|nachbar\w*|voisin\w*|vecin[oa]s?|buur\w*|gemeinde|gemeente|kreis|ort|land|pays|pais|commune"
)


def find_header(
    grid: Grid, recognise: Callable[[int], Columns | None], *, is_named: bool = False
) -> tuple[int, Columns] | None:
    """The header's row, and the two columns that `recognise` finds by their headings in it.

    Headings that the user has named are believed.
    """
    likely = likely_header(grid)
    found = None
    for row in grid.filled_rows(
        likely if has_usual_names(grid.row(likely)) else 0, HEADER_SEARCH_ROWS
    ):
        # A title that is split at its commas may hold the same words as the header below it.
        may_be = found is None or (
            _has_words_over_numbers(grid, row) and not _has_numbers(grid, row)
        )
        if may_be and _has_headings(grid, row, likely) and (columns := recognise(row)):
            is_new = (
                found is None or (columns != found[1] and not is_named) or found[0] < likely == row
            )
            if is_new and (is_named or not _is_data(grid, row, columns, likely)):
                found = row, columns
        if (row > likely + 2 and (found or _has_numbers(grid, row))) or (
            found and row > found[0] and _has_numbers(grid, row)
        ):
            break
    return found


def likely_header(grid: Grid) -> int:
    """The first row that is about as full as the rows after it."""
    rows = grid.filled_rows(0, HEADER_SEARCH_ROWS)
    if not len(rows):
        return 0
    filled = (grid.codes[rows] != 0).sum(axis=1)
    usual = sorted(filled)[3 * len(filled) // 4]
    return rows[(filled >= usual - (usual > 3)).argmax()]


def is_heading(grid: Grid, row: int, columns: Sequence[int]) -> bool | None:
    """Whether a first row heads these columns of places; None if nothing shows."""
    cells = [grid.text(row, column) for column in columns]
    if not all(cells) or any(_recurring(grid, row, columns)):
        return False
    below, used = _places_below(grid, row, columns)
    known = [_is_heading_text(text, used) for text in cells]
    if all(known) or (any(known) and not all(text.istitle() for text in cells)):
        return True
    if any(re.match(r"\d+[^\d.]", text) for text in cells):  # 2A among 01 and 02 is Corsica
        return None
    if _has_words_over_numbers(grid, row):
        return True
    forms = set(map(_form, below))
    if set(map(_form, cells)) <= forms and (len(forms) == 1 or _has_numbers(grid, row)):
        return False
    if _has_plain_numbers(grid, row, columns):
        return False
    if _are_words_over_codes(cells, below) or cells == ["0", "1"]:  # as pandas numbers columns
        return True
    stems = {re.sub(r"(?:[\W_]+[a-z]|[\W_]*\d)$", "", text.casefold()) for text in cells}
    is_numbered = len(stems) == 1 and cells[0] != cells[1] and not used & set(words(min(stems)))
    is_lower = all(map(str.islower, cells)) and not any(map(str.islower, below))
    return True if below and (is_numbered or is_lower) else None


def is_second_heading(grid: Grid, row: int, columns: Sequence[int]) -> bool | None:
    """Whether a row below the header is more headings. That is rare, so needs plainer signs."""
    cells = [grid.text(row, column) for column in columns]
    if not all(cells) or any(_recurring(grid, row, columns)):
        return False
    below, used = _places_below(grid, row, columns)
    known = [_is_heading_text(text, used) for text in cells]
    is_unlike = _are_words_over_codes(cells, below) or _has_words_over_numbers(grid, row)
    are_words = all(re.search(r"[^\W\d]{3}", text) and not text.isupper() for text in cells)
    if all(known) or (is_unlike and (any(known) or cells[0] == cells[1])):
        return True
    return None if is_unlike and are_words else False


def _places_below(grid: Grid, row: int, columns: Sequence[int]) -> tuple[list[str], set[str]]:
    """Some of the labels, and the words in them."""
    below = [text for c in columns for text in grid.distinct(slice(row + 1, row + 500), c)]
    return below, {word for text in below for word in words(text)}


def _are_words_over_codes(cells: list[str], below: list[str]) -> bool:
    forms = set(map(_form, below))
    are_words = all(len(text) > 3 and text[0].isalpha() for text in cells)
    return (
        are_words and len(forms) == 1 and len(set(below)) > 2 and not forms & set(map(_form, cells))
    )


def _is_data(grid: Grid, row: int, columns: Columns, likely: int) -> bool:
    """Whether a row that has the words of a header is one of the rows of data."""
    cells = [grid.text(row, column) for column in columns]
    recurs = _recurring(grid, row, columns)
    if _has_words_over_numbers(grid, row):
        # A first pair whose number is faulty must be refused, not taken for the header.
        return row > likely and any(recurs) and not has_usual_names(cells)
    forms = {_form(t) for c in columns for t in grid.distinct(slice(row + 1, row + 500), c)}
    is_alike = forms == set(map(_form, cells)) and len(forms) == 1
    has_numbers = _has_plain_numbers(grid, row, columns)
    is_usual = has_usual_names(cells)
    if row > likely:
        before = grid.filled_rows(0, row)[-1]
        is_plain = is_usual or all(map(plain_roles, cells))
        follows_data = any(_recurring(grid, before, columns))
        return any(recurs) or is_alike or has_numbers or follows_data or not is_plain
    if is_usual:  # FROM and TO may head a list that has Tonga in it
        return all(recurs) or (any(recurs) and (is_alike or has_numbers))
    if any(recurs) or has_numbers or (is_alike and max(map(len, cells)) < 3):
        return True
    # Old Town and Home Park are names, in which a word only hints at an end.
    are_names = all(map(str.istitle, cells)) and not set(words(cells[0])) & set(words(cells[1]))
    is_plain = any(map(plain_roles, cells)) or bool(is_heading(grid, row, columns))
    return are_names and not is_plain and not _numbers_below(grid, row).any()


def _has_headings(grid: Grid, row: int, likely: int) -> bool:
    """Details of the export, such as "Origin:, all", come in pairs of a key and its value."""
    cells = list(filter(None, grid.row(row)))
    is_detail = row < likely + 2 and len(cells) % 2 == 0 and not grid.codes[row + 1 : row + 2].any()
    return len(cells) > 1 and not (is_detail and all(key.endswith(":") for key in cells[::2]))


def _has_numbers(grid: Grid, row: int) -> bool:
    return bool((grid.kinds[grid.codes[row]] == NUMBER).any())


def _numbers_below(grid: Grid, row: int) -> np.ndarray:
    kinds = grid.kinds[grid.codes[row + 1 : row + HEADER_SEARCH_ROWS]]
    return (kinds == NUMBER).sum(axis=0) > (kinds == TEXT).sum(axis=0)


def _has_words_over_numbers(grid: Grid, row: int) -> bool:
    """Whether a column's numbers begin below a word in this row."""
    own = grid.kinds[grid.codes[row]]
    above = grid.kinds[grid.codes[:row]]
    above = above[(above != 0).sum(axis=1) >= np.count_nonzero(own)][-1:]
    return bool(((own == TEXT) & _numbers_below(grid, row) & ~(above == NUMBER).any(axis=0)).any())


def _has_plain_numbers(grid: Grid, row: int, columns: Sequence[int]) -> bool:
    """Whether the row has a number, other than a year, in another column of numbers."""
    is_number = (grid.kinds[grid.codes[row]] == NUMBER) & _numbers_below(grid, row)
    is_number[list(columns)] = False
    return is_number.any() and not are_periods(grid.texts[grid.codes[row, is_number]].tolist())


def _recurring(grid: Grid, row: int, columns: Sequence[int]) -> list[bool]:
    """For each of these cells, whether it is in other rows, apart from copies of this one."""
    own = grid.codes[row, list(columns)]
    others = grid.codes[: row + SAMPLE_ROWS, list(columns)]
    others = others[(others != own).any(axis=1)]
    return [bool(grid.texts[code].strip("-") and (others == code).any()) for code in own]


def _form(text: str) -> str:
    """What codes of one kind share: AB12 and CD34 are both AA9. Names have no such form."""
    if re.search("[a-z]{3}", text) or not text.isascii():
        return text
    return re.sub("[0-9]+", "9", re.sub("[A-Z]", "A", re.sub("[a-z]", "a", text)))


def _is_heading_text(text: str, used: set[str]) -> bool:
    """Whether it is all words such as "Neighbour name", which the places' own names do not use."""
    parts = [word for part in words(text) if len(word := part.rstrip("0123456789")) > 1]
    is_code = len(text) < 3 and text.isupper()
    is_known = all(_HEADING_WORD.fullmatch(word) or roles(word) for word in parts)
    is_name = len(parts) > 1 and text.istitle() and not {"name", "code", "id"} & set(parts)
    return bool(_UNIT_OR_TAG.match(text)) or (
        bool(parts) and is_known and not (is_code or is_name or used & set(parts) - {"of", "the"})
    )

"""A wide table: one row for each place at one end, and one column for each at the other."""

from collections import Counter
from pathlib import Path

import numpy as np

from pymc_iot.tables.cells import MARKER, NUMBER, TEXT, words
from pymc_iot.tables.direction import DESTINATION, ORIGIN, OTHER_END
from pymc_iot.tables.entries import (
    Entries,
    Labels,
    are_periods,
    default_values,
    find_name,
    key_labels,
    one_column,
    select_rows,
)
from pymc_iot.tables.grid import Grid
from pymc_iot.tables.matrix_direction import Headings, orient
from pymc_iot.tables.matrix_frame import Frame
from pymc_iot.tables.messages import option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.pair_list import REMARK
from pymc_iot.tables.places import (
    is_not_a_place,
    is_total,
    loose_key,
    match_spellings,
    without_direction,
)


def matrix_entries(grid: Grid, frames: list[Frame], options: Options) -> Entries:
    """The entries of the matrix in the first frame; others may give its places other names."""
    matrix = _Matrix(grid, frames[0])
    source = grid.source
    stub = matrix.stub_names()
    keep, conditions = select_rows(grid, matrix.rows, stub, options)
    strata = {n: one_column(n, stub, "by", source) for n in options.by if find_name(n, stub)}
    side = key_labels(grid, matrix.rows, keep, matrix.frame.column, "label")
    keys = {name: key_labels(grid, matrix.rows, keep, c, name) for name, c in strata.items()}
    rows = matrix.rows[keep]

    top = matrix.column_labels(side.names)
    lie, label_column = _declared_by_heading(stub, options, grid)
    headings = matrix.headings(side.names, list(top.values()), {*strata.values(), *conditions})
    lie, doubt = orient(headings, lie, source)
    row_names, column_names = match_spellings(side.names, list(top.values()), source)
    top = dict(zip(top, column_names, strict=True))
    others = matrix.extras(row_names, top, options.drop)
    top = {column: name for column, name in top.items() if name not in others}
    side = side.renamed(row_names)
    layers, across = matrix.layers(
        top, set(row_names), [n for n in options.by if n not in strata], options
    )

    places = list(next(iter(layers.values())))
    layer_columns = np.array([[layer[place] for place in places] for layer in layers.values()])
    alias = matrix.aliases(frames, label_column, rows, side)
    kept = np.flatnonzero(~side.among(others))
    repeats = len(layers) if across else 1
    layer, row, column = np.indices((repeats, len(kept), len(places)), np.int32).reshape(3, -1)
    row = kept.astype(np.int32)[row]
    keys = {name: labels.take(row) for name, labels in keys.items()}
    side_names = [alias.get(name, name) for name in side.names]
    present, position = np.unique(side.index[kept], return_inverse=True)
    compact = np.zeros(len(rows), np.int32)
    compact[kept] = position
    keys[lie] = Labels([side_names[i] for i in present], compact[row])
    keys[OTHER_END[lie]] = Labels([alias.get(place, place) for place in places], column)
    columns = {name: found[column] for name, found in zip(layers, layer_columns, strict=True)}
    if across:
        keys[across] = Labels(list(layers), layer)
        columns = {_stem(grid): layer_columns[layer, column]}
    return Entries(
        grid,
        {name: keys[name] for name in (*options.by, ORIGIN, DESTINATION) if name in keys},
        rows[row],
        columns,
        f"rows are {lie}s and columns are {OTHER_END[lie]}s",
        is_matrix=True,
        headings={c: name for c, name in enumerate(stub) if name and c != matrix.frame.column},
        doubt=doubt,
    )


def _stem(grid: Grid) -> str:
    name = Path(grid.source.name)
    return (name.with_suffix("") if name.suffix.lower() in (".gz", ".bz2", ".xz") else name).stem


def _declared_by_heading(
    stub: list[str], options: Options, grid: Grid
) -> tuple[str | None, int | None]:
    """Naming the column of row labels as ``origin`` or ``destination`` says what the rows are."""
    for end, name in ((ORIGIN, options.origin), (DESTINATION, options.destination)):
        if name is not None:
            if (options.origin and options.destination) or not find_name(name, stub):
                raise grid.source.error(
                    f"it is a matrix, without columns of both origins and destinations. Leave out "
                    f"{option(end)}, and say which way it lies with {option('rows')}."
                )
            if options.rows not in (None, end):
                raise grid.source.error(
                    f"{option(end)} and {option('rows')} contradict each other."
                )
            return end, one_column(name, stub, end, grid.source)
    return options.rows, None


def _spanned(texts: list[str]) -> list[str]:
    """A heading also covers the blank cells to its right."""
    covered: list[str] = []
    for text in texts:
        covered.append(text or (covered[-1] if covered else ""))
    return covered


def _are_years(grid: Grid, rows: np.ndarray, column: int) -> bool:
    """Counts can look like years, but do not repeat as years do."""
    texts = grid.distinct(rows, column)
    return are_periods(texts) and 2 * len(texts) <= len(rows)


class _Matrix:
    """The parts of a grid around a frame: header rows, label columns, rows of data, remarks."""

    def __init__(self, grid: Grid, frame: Frame) -> None:
        self.grid, self.frame = grid, frame
        below = grid.filled_rows(frame.row + 1)
        kinds = grid.kinds[grid.codes[below]]
        self.start = self._first_value_column(below, kinds)
        self.rows = self._data_rows(below, kinds[:, self.start :])
        if not len(self.rows):
            raise grid.source.error("there are no numbers below the header.", grid.at(frame.row))
        above = grid.filled_rows(0, self.rows[0])
        self.header = [row for row in above if row >= frame.row or self._is_heading(row)]
        titles = [row for row in above if row not in self.header]
        self.remarks = [*titles, *np.setdiff1d(below, [*self.rows, *self.header])]
        grid.set_aside(titles, "above the header")
        grid.set_aside(self.remarks[len(titles) :], "of text or repeated headings")

    def _is_heading(self, row: int) -> bool:
        codes = self.grid.codes[row]
        return bool(((codes[self.start :] != 0) & (codes[self.start :] != codes[0])).any())

    def _first_value_column(self, below: np.ndarray, kinds: np.ndarray) -> int:
        """Columns of codes, names or years may follow the labels."""
        grid, frame = self.grid, self.frame
        top = grid.row(frame.row)[frame.column + 1 :]
        values = ((kinds == NUMBER) | (kinds == MARKER)).sum(axis=1)
        is_heading = (values == 0) & (kinds[:, frame.column + 1 :] == TEXT).any(axis=1)
        side, spelled = match_spellings(grid.distinct(below[~is_heading], frame.column), top)
        places = set(side)
        is_full = 2 * values >= values.max(initial=0)
        for column, heading in enumerate(spelled, frame.column + 1):
            if heading in places:
                return column
            counts = np.bincount(kinds[is_full, column], minlength=4)
            is_label = "code" in words(heading) or _are_years(grid, below[is_full], column)
            if counts[NUMBER] > counts[TEXT] and not is_label:
                return column
        return frame.column + 1

    def _data_rows(self, below: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        grid, frame = self.grid, self.frame
        top = grid.row(frame.row)[self.start :]
        labels = Labels.of(grid, grid.codes[below, frame.column])
        side, top = match_spellings(labels.names, list(filter(None, top)))
        is_place = labels.renamed(side).among(set(top))
        values = ((kinds == NUMBER) | (kinds == MARKER)).sum(axis=1)
        is_full = 2 * values >= max(values.max(initial=0), 1)
        is_named = grid.codes[below, frame.column] != 0
        for position in range(is_place.argmax()):
            # A row of years under the column labels is a heading, though it holds numbers.
            cells = list(filter(None, grid.row(below[position])[self.start :]))
            if are_periods(cells) and 2 * len(set(cells)) <= len(cells) + 1:
                values[position], is_full[position] = 0, False
        for position in np.flatnonzero(is_full & ~is_named):
            # "Total" is often written in the first column, whichever holds the labels.
            codes = grid.codes[below[position]]
            if total := next((c for c in codes[: self.start] if is_total(grid.texts[c])), 0):
                codes[frame.column], is_named[position] = total, True
        is_sure = (is_place & (values > 0)) | (
            is_named & (is_full if frame.matches else values > 0)
        )
        started = np.maximum.accumulate(is_sure | is_place)
        unfinished = np.maximum.accumulate(is_sure[::-1])[::-1]
        is_data = is_sure | is_place | (started & ((unfinished & (values > 0)) | is_full))
        # A last row with few values is still data if it has a field for every column.
        if grid.lengths is not None:
            is_data |= started & is_named & (values > 0) & (grid.lengths[below] >= grid.width)
        is_data &= ~labels.among(set(filter(REMARK.match, labels.names)))
        first = below[is_data.argmax()] if is_data.any() else 0
        for row in range(frame.row, first):
            repeats = (grid.codes[below] == grid.codes[row]).all(axis=1)
            is_data &= ~repeats
        return below[is_data]

    def stub_names(self) -> list[str]:
        """The headings of the columns before the numbers; those with none are given one."""
        upwards = [self.grid.row(row) for row in reversed(self.header)]
        names = [next((r[c] for r in upwards if r[c]), "") for c in range(self.start)]
        for column, name in enumerate(names):
            if not name and (texts := self.grid.distinct(self.rows, column)):
                is_year = are_periods(texts) and column != self.frame.column
                names[column] = "year" if is_year else f"column{column + 1}"
        return names

    def column_labels(self, side: list[str]) -> dict[int, str]:
        """The label of each column of numbers."""
        grid, frame = self.grid, self.frame
        own = grid.row(frame.row)
        body = grid.codes[self.rows]
        has_numbers = (grid.kinds[body] == NUMBER).any(axis=0)
        lower = [row for row in self.header if row > frame.row]
        has_subheading = grid.codes[lower].any(axis=0)
        is_words = ~has_numbers & (grid.kinds[body] == TEXT).any(axis=0)
        known = set(map(loose_key, without_direction(side)[0]))
        spelled = without_direction(own)[0]
        labels: dict[int, str] = {}
        unread: list[str] = []
        for column in range(self.start, grid.width):
            stack = [text for row in self.header if (text := grid.text(row, column))]
            if any(
                (body[:, column] == body[:, c]).all() for c in range(self.start) if body[:, c].all()
            ):
                grid.source.note("Set aside columns that repeat the row labels.")
            elif own[column] and is_words[column] and loose_key(spelled[column]) not in known:
                unread.append(own[column])
            elif own[column]:
                labels[column] = self._unwrapped(column, known)
            elif has_subheading[column] and column - 1 in labels and not is_total(stack[0]):
                labels[column] = labels[column - 1]
            elif total := next(filter(is_total, stack), None):
                labels[column] = total
            elif stack or (body[:, column].any() and not has_numbers[column]):
                unread.append(stack[0] if stack else f"column {column + 1}")
            elif has_numbers[column]:
                raise grid.source.error(
                    "this number has no heading above it. Add the heading, or look for a stray "
                    "separator in the row.",
                    grid.at(self.rows[(body[:, column] != 0).argmax()], column),
                )
        if unread:
            grid.source.note(f"Set aside columns of no place: {quoted(dict.fromkeys(unread))}.")
        if not labels:
            raise grid.source.error("no column of numbers has a label.", grid.at(frame.row))
        self._check_lengths(max(labels))
        return labels

    def _check_lengths(self, last_column: int) -> None:
        grid = self.grid
        if grid.separator and grid.lengths is not None:
            lengths = grid.lengths[self.rows]
            is_triangle = (np.diff(lengths) == 1).all()
            if (lengths <= last_column).any() and not is_triangle:
                raise grid.source.error(
                    f"the row has {lengths.min()} fields, but the header has {last_column + 1}. "
                    "Give it one for each column.",
                    grid.at(self.rows[lengths.argmin()]),
                )

    def _unwrapped(self, column: int, known: set[str]) -> str:
        """A long name may be wrapped over two header rows."""
        row = self.frame.row
        own = self.grid.text(row, column)
        for first in (row - 1, row):
            if first in self.header and first + 1 in self.header:
                joined = f"{self.grid.text(first, column)} {self.grid.text(first + 1, column)}"
                if loose_key(joined) in known:
                    return joined.strip()
        return own

    def headings(self, side: list[str], top: list[str], strata: set[int]) -> Headings:
        grid = self.grid
        places = set(side) | set(top)
        near = [row for row in self.remarks if self.frame.row - 2 <= row < self.frame.row]
        short = [row for row in near if len(grid.line(row).split()) <= 3]
        corner = [
            text
            for row in sorted(self.header + short)[::-1]
            for text in grid.row(row)[: self.start]
        ]
        for column in set(range(self.start)) - {self.frame.column} - strata:
            if len(beside := grid.distinct(self.rows, column)) <= 2:
                corner = beside + corner
        over = [
            text
            for row in self.header
            if 2 * len(set(grid.row(row)[self.start :]) - {""}) <= max(len(set(top)), 2)
            for text in grid.row(row)[self.start :]
        ]
        # Above a row that holds only a heading for the labels, the corner may name the columns.
        is_two_storey = any(
            row > self.frame.row
            and grid.kinds[grid.codes[row, self.frame.column]] == TEXT
            and not grid.codes[row, self.start :].any()
            for row in self.header
        )
        upper = [grid.text(self.frame.row, self.start - 1)] if is_two_storey else []
        return Headings(
            side=[text for text in corner if text and text not in places],
            top=[t for t in dict.fromkeys(over) if t and t not in places and t not in corner]
            + upper,
            remarks=[grid.line(row) for row in self.remarks[:200]],
            row_labels=side,
            column_labels=top,
        )

    def extras(self, side: list[str], top: dict[int, str], drop: tuple[str, ...]) -> set[str]:
        """Labels on one axis of a square matrix that are not places, such as "Net"."""
        if not self.frame.matches:
            return set()
        lone_rows = set(side) - set(top.values()) - set(drop)
        accounted = {*side, *drop}
        lone_columns = {column: name for column, name in top.items() if name not in accounted}
        groups = [_spanned(self.grid.row(row)) for row in self.header if row < self.frame.row]
        found = set(filter(is_not_a_place, lone_rows))
        for column, name in lone_columns.items():
            # A group heading counts unless it also spans the places.
            own = [g[column] for g in groups if g[column] and 2 * g.count(g[column]) < len(g)]
            if is_not_a_place(name) or (not is_total(name) and any(map(is_not_a_place, own))):
                found.add(name)
        if found:
            self.grid.source.note(f"Set aside {quoted(sorted(found))}: not among the places.")
        rows, columns = (
            [name for name in dict.fromkeys(axis) if name not in found and not is_total(name)]
            for axis in (side, top.values())
        )
        unmatched = set(lone_columns.values())
        for row, column in zip(rows, columns, strict=False):
            if len(rows) == len(columns) and row in lone_rows and column in unmatched:
                raise self.grid.source.error(
                    f"row {quote(row)} and column {quote(column)} are in the same position but "
                    f"have different labels. Spell them alike, or leave them out with "
                    f"{option('drop')}."
                )
        return found

    def layers(
        self, top: dict[int, str], side: set[str], by: list[str], options: Options
    ) -> tuple[dict[str, dict[str, int]], str | None]:
        """For each quantity read, each place's column; and the stratum that the quantities are."""
        source = self.grid.source
        measures = self._measures(top, side)
        across = by[0] if len(by) == 1 and are_periods(list(measures)) else None
        if by and not across and options.flows:
            one_column(by[0], self.stub_names(), "by", source)
        if not measures:
            if options.flows and options.value:
                raise source.error(f"it is a matrix of one quantity. Leave out {option('value')}.")
            columns = {name: column for column, name in reversed(top.items())}
            return {_stem(self.grid): {name: columns[name] for name in top.values()}}, None
        names = list(measures)
        chosen = options.value or (names if across else default_values(names, options, source))
        layers = {n: measures[names[one_column(n, names, "value", source)]] for n in chosen}
        if unread := [name for name in names if not find_name(name, list(chosen))]:
            source.note(f"Columns not read: {quoted(unread)}.")
        if len({frozenset(layer) for layer in layers.values()}) > 1:
            raise source.error(
                f"{quoted(layers)} cover different places. Choose one with {option('value')}."
            )
        return layers, across

    def _measures(self, top: dict[int, str], side: set[str]) -> dict[str, dict[str, int]]:
        """Where places head several columns, the header row that tells those apart."""
        places = {c: name for c, name in top.items() if name in side or not is_total(name)}
        repeated = [name for name, count in Counter(places.values()).items() if count > 1]
        if not repeated:
            return {}
        for row in reversed(self.header):
            texts = self.grid.row(row)
            texts = texts if row > self.frame.row else _spanned(texts)
            keys = {(texts[column], name) for column, name in places.items()}
            is_shared = 2 * len({text for text, _ in keys}) <= len(keys)
            if len(keys) == len(places) and is_shared and all(text for text, _ in keys):
                measures: dict[str, dict[str, int]] = {
                    text: {} for c in places if (text := texts[c])
                }
                for column, name in top.items():
                    measures.get(texts[column], {}).setdefault(name, column)
                return measures
        raise self.grid.source.error(
            f"{quote(repeated[0])} heads more than one column. Rename or delete the others.",
            self.grid.at(self.frame.row),
        )

    def aliases(
        self, frames: list[Frame], chosen: int | None, rows: np.ndarray, side: Labels
    ) -> dict[str, str]:
        """Where both axes have names and codes, the names, unless the user chose a column."""
        grid = self.grid

        def letters(column: int) -> int:
            return sum(sum(map(str.isalpha, text)) for text in grid.distinct(rows, column))

        columns = sorted({frame.column for frame in frames if frame.column < self.start})
        best = max(columns, key=letters) if chosen is None else chosen
        if best == self.frame.column:
            return {}
        own = [side.names[i] for i in side.index]
        pairs = {(a, b or a) for a, b in zip(own, grid.texts[grid.codes[rows, best]], strict=True)}
        if not len(pairs) == len(dict(pairs)) == len({alias for _, alias in pairs}):
            if chosen is None:
                return {}
            raise grid.source.error(f"column {best + 1} does not give each place its own label.")
        grid.source.note(f"Places have several labels; those in column {best + 1} are used.")
        return dict(pairs)

"""A matrix to entries."""

from collections import Counter
from pathlib import Path

import numpy as np

from pymc_iot.tables.formats.grid import Grid
from pymc_iot.tables.layouts.entries import (
    Entries,
    Labels,
    default_values,
    find_name,
    key_labels,
    one_column,
    select_rows,
)
from pymc_iot.tables.layouts.matrix.direction import orient
from pymc_iot.tables.layouts.matrix.frame import Frame
from pymc_iot.tables.layouts.matrix.parts import Matrix, spanned
from pymc_iot.tables.layouts.matrix.places import aliases, extras, matched_by_position
from pymc_iot.tables.messages import option, quote, quoted
from pymc_iot.tables.options import Options
from pymc_iot.tables.text.cells import are_periods
from pymc_iot.tables.text.direction import DESTINATION, ORIGIN, OTHER_END
from pymc_iot.tables.text.places import (
    is_total,
    match_spellings,
)


def matrix_entries(grid: Grid, frames: list[Frame], options: Options) -> Entries:
    """The entries of the matrix in the first frame; others may give its places other names."""
    matrix = Matrix(grid, frames[0])
    source = grid.source
    if options.repeats == "count":
        raise source.error(f"it is a matrix, not a list of trips. Leave out {option('repeats')}.")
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
    side = side.renamed(row_names)
    top = matched_by_position(matrix, rows, side, dict(zip(top, column_names, strict=True)))
    others = extras(matrix, row_names, top, options)
    top = {column: name for column, name in top.items() if name not in others}
    layers, across = _layers(
        matrix, top, set(row_names), [n for n in options.by if n not in strata], options
    )

    places = list(next(iter(layers.values())))
    layer_columns = np.array([[layer[place] for place in places] for layer in layers.values()])
    alias = aliases(matrix, frames, label_column, rows, side)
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


def _layers(
    matrix: Matrix, top: dict[int, str], side: set[str], by: list[str], options: Options
) -> tuple[dict[str, dict[str, int]], str | None]:
    """For each quantity read, each place's column; and the stratum that the quantities are."""
    source = matrix.grid.source
    measures = _measures(matrix, top, side)
    across = by[0] if len(by) == 1 and are_periods(list(measures)) else None
    if by and not across and options.flows:
        one_column(by[0], matrix.stub_names(), "by", source)
    if not measures:
        if options.flows and options.value:
            raise source.error(f"it is a matrix of one quantity. Leave out {option('value')}.")
        columns = {name: column for column, name in reversed(top.items())}
        return {_stem(matrix.grid): {name: columns[name] for name in top.values()}}, None
    names = list(measures)
    chosen = options.value or (names if across else default_values(names, options, source))
    layers = {n: measures[names[one_column(n, names, "value", source)]] for n in chosen}
    if unread := [
        name for name in names if not find_name(name, [*chosen, *options.read_elsewhere])
    ]:
        source.note(f"Columns not read: {quoted(unread)}.")
    if len({frozenset(layer) for layer in layers.values()}) > 1:
        raise source.error(
            f"{quoted(layers)} cover different places. Choose one with {option('value')}."
        )
    return layers, across


def _measures(matrix: Matrix, top: dict[int, str], side: set[str]) -> dict[str, dict[str, int]]:
    """Where places head several columns, the header row that tells those apart."""
    places = {c: name for c, name in top.items() if name in side or not is_total(name)}
    repeated = [name for name, count in Counter(places.values()).items() if count > 1]
    if not repeated:
        return {}
    for row in reversed(matrix.header):
        texts = matrix.grid.row(row)
        texts = texts if row > matrix.frame.row else spanned(texts)
        keys = {(texts[column], name) for column, name in places.items()}
        is_shared = 2 * len({text for text, _ in keys}) <= len(keys)
        if len(keys) == len(places) and is_shared and all(text for text, _ in keys):
            measures: dict[str, dict[str, int]] = {text: {} for c in places if (text := texts[c])}
            for column, name in top.items():
                measures.get(texts[column], {}).setdefault(name, column)
            return measures
    raise matrix.grid.source.error(
        f"{quote(repeated[0])} heads more than one column. Rename or delete the others.",
        matrix.grid.at(matrix.frame.row),
    )

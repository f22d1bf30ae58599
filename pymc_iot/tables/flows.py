"""Read a table of flows."""

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import QUANTITY, UNLISTED
from pymc_iot.tables.formats.files import File
from pymc_iot.tables.messages import Source, counted, option, quote, quoted
from pymc_iot.tables.options import Conditions, Names, Options, conditions, names
from pymc_iot.tables.pairs import ABSENT_REMEDY, ONE_SIDED, only_quantity, read_pairs


def read_flows(
    path: File,
    *,
    origin: str | None = None,
    destination: str | None = None,
    value: Names = None,
    by: Names = None,
    where: Conditions = None,
    sheet: str | None = None,
    rows: str | None = None,
    drop: Names = None,
    absent: str | None = None,
    missing: Names = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> xr.DataArray:
    """Read who went where from a list of pairs or a matrix.

    Parameters
    ----------
    path : str or path
        A CSV or TSV file (compressed too), a workbook, or a Parquet or OMX file.
    origin, destination : str, optional
        The columns of places, if they do not have usual names.
    value : str or list of str, optional
        The column of flows. Several are reports of the same table.
    by : str or list of str, optional
        Columns that make strata, such as ``"year"``.
    where : dict, optional
        Read only the rows with these values, such as ``{"sex": "T"}``.
    sheet : str, optional
        The sheet of a workbook, or the matrix of an OMX file.
    rows : {"origin", "destination"}, optional
        What the rows of a matrix are. Needed if its headings suggest destinations.
    drop : str or list of str, optional
        Places to leave out.
    absent : {"zero", "missing"}, optional
        What a pair that is not listed means. Needed if there are any off the diagonal.
        ``"zero"`` also applies to dashes, and to blanks in a matrix.
    missing : str or list of str, optional
        Further cell contents that mean "not observed", such as ``"-1"``.
    encoding : str, optional
        The encoding of a text file that is not Unicode, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.

    Returns
    -------
    xarray.DataArray
        Dimensions ``([report], [strata], origin, destination)``, labelled with text; NaN is "not
        observed". ``attrs["notes"]`` has a line for each thing set aside or decided,
        ``attrs["direction"]`` says which way the table was read and ``attrs["source"]`` from where.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous. The message names the cause and the remedy.
    """
    options = Options(
        origin=origin,
        destination=destination,
        value=names(value),
        by=tuple(sorted(names(by), key=lambda name: name != "report")),
        where=conditions(where),
        sheet=sheet,
        rows=rows,
        drop=names(drop),
        absent=absent,
        missing=names(missing),
        encoding=encoding,
        decimal=decimal,
    )
    table, source = read_pairs(path, options)
    _fill_unlisted(table, absent, source)
    if np.isnan(table.values).all():
        raise source.error(
            f"no flow is observed. Check the column, or choose with {option('value')}."
        )
    is_single = table.sizes[QUANTITY] == 1
    flows = only_quantity(table, 0) if is_single else table.rename({QUANTITY: "report"})
    return flows.rename("flow").assign_attrs(source.attrs())


def _fill_unlisted(table: xr.DataArray, absent: str | None, source: Source) -> None:
    values = table.values
    home = table.indexes["destination"].get_indexer(table.indexes["origin"])
    diagonal = (..., np.flatnonzero(home >= 0), home[home >= 0])
    values[diagonal] = np.where(values[diagonal] == UNLISTED, np.nan, values[diagonal])
    unlisted = values[0] == UNLISTED
    if not unlisted.any():
        return
    pairs = counted(np.count_nonzero(unlisted), "unlisted pair")
    if absent is None:
        first = table[0][np.unravel_index(unlisted.argmax(), unlisted.shape)]
        *strata, origin, destination = (first[dim].item() for dim in table.dims[1:])
        within = f" in {quoted(strata)}" if strata else ""
        lone = "".join(f"{note} " for note in source.notes if note.startswith(ONE_SIDED))
        raise source.error(
            f"it has {pairs}, such as {quote(origin)} to {quote(destination)}{within}. {lone}"
            f"{ABSENT_REMEDY}"
        )
    np.copyto(values, 0 if absent == "zero" else np.nan, where=unlisted)
    source.note(f"Read {pairs} as {'zero' if absent == 'zero' else 'not observed'}, as asked.")

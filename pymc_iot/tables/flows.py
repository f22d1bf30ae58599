"""Read a table of flows."""

import numpy as np
import xarray as xr

from pymc_iot.resources import within_memory
from pymc_iot.tables.checks.codes import refuse_undeclared_codes
from pymc_iot.tables.checks.dense import QUANTITY, RANGE, UNLISTED
from pymc_iot.tables.checks.table import ABSENT_REMEDY, ONE_SIDED, only_quantity
from pymc_iot.tables.formats.files import Readable
from pymc_iot.tables.messages import Source, counted, option, quote, quoted
from pymc_iot.tables.options import Conditions, Names, Options, given_options
from pymc_iot.tables.pairs import read_pairs
from pymc_iot.waiting import announced


@announced("Reading the flows.")
def read_flows(
    path: Readable,
    *,
    origin: str | None = None,
    destination: str | None = None,
    value: Names = None,
    by: Names = None,
    where: Conditions = None,
    sheet: str | None = None,
    table: int | str | None = None,
    rows: str | None = None,
    drop: Names = None,
    keep: Names = None,
    repeats: str | None = None,
    absent: str | None = None,
    missing: Names = None,
    encoding: str | None = None,
    decimal: str | None = None,
    totals: bool | Names = False,
) -> xr.DataArray:
    """Read who went where from a list of pairs or a matrix.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        A CSV or TSV file (compressed too), a workbook, or a Parquet, Stata, R, OMX or TNTP file.
    origin, destination : str, optional
        The columns of places, if they do not have usual names.
    value : str or list of str, optional
        The column of flows. Several are reports of the same table.
    by : str or list of str, optional
        Columns that make strata, such as ``"year"``.
    where : dict, optional
        Read only the rows with these values, such as ``{"sex": "T"}``.
    sheet : str, optional
        The sheet of a workbook, the matrix of an OMX file, or the object in R data.
    table : int or str, optional
        One of several tables that are stacked in the file: its number from 1, or words from its
        title. ``"all"`` reads them as parts of one.
    rows : {"origin", "destination"}, optional
        What the rows of a matrix are. Needed if its headings suggest destinations.
    drop : str or list of str, optional
        Places to leave out.
    keep : str or list of str, optional
        Places to keep, although they look like totals or groups of others.
    repeats : {"sum", "count"}, optional
        Add up the values of a pair's several rows, or count each row as one trip.
    absent : {"zero", "missing"}, optional
        What a pair that is not listed means. Needed if there are any off the diagonal.
        ``"zero"`` also applies to dashes, and to blanks in a matrix.
    missing : str or list of str, optional
        Further cell contents that mean "not observed", such as ``"-1"``. ``"none"`` says that a
        number such as 9999 is a flow.
    encoding : str, optional
        The encoding of a text file that is not Unicode, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    totals : bool, str or list of str, default False
        Keep the file's own total of each place. Give its label, such as ``"96"``, if that does
        not say "total", or if there are several.

    Returns
    -------
    xarray.DataArray
        Dimensions ``([report], [strata], origin, destination)``, labelled with text; NaN is "not
        observed". ``attrs["notes"]`` has a line for each thing set aside or decided,
        ``attrs["direction"]`` says which way the table was read and ``attrs["source"]`` from where.
        Cells such as ``<10`` are NaN, with their inclusive range in the coordinates ``lower`` and
        ``upper``. With `totals`, ``outflows`` and ``inflows`` hold the totals of this table's rows
        and columns: without dropped places, and with the stayers that it holds. `build_model`
        uses all four.

    Raises
    ------
    InputError
        If the file is faulty or ambiguous. The message names the cause and the remedy.

    Examples
    --------
    >>> flows = iot.read_flows(iot.example_path("six_countries.csv"), value=["receiver", "sender"])
    >>> flows.sel(origin="CZ", destination="DE").values
    array([9218.,  560.])
    """
    options = given_options({k: v for k, v in locals().items() if k != "path"}, flows=True)
    return flows_from(path, options)


@within_memory("Reading the table", "Save only the rows and columns that you need")
def flows_from(path: Readable, options: Options) -> xr.DataArray:
    """`read_flows`, with its arguments already in the form of `Options`."""
    table, source = read_pairs(path, options)
    refuse_undeclared_codes(table, options, source)
    _fill_unlisted(table, options.absent, source)
    if RANGE[0] in table.coords and table[RANGE[0]].isnull().all():
        table = table.drop_vars(RANGE)
    is_known_in_part = options.may_be_blank or options.totals or RANGE[0] in table.coords
    if not is_known_in_part and np.isnan(table.values).all():
        raise source.error(
            f"no flow is observed. Check the column, or choose with {option('value')}. If the "
            f"file has only totals, use {option('totals')}."
        )
    is_single = table.sizes[QUANTITY] == 1
    flows = only_quantity(table, 0) if is_single else table.rename({QUANTITY: "report"})
    return flows.rename("flow").assign_attrs(source.attrs())


def _fill_unlisted(table: xr.DataArray, absent: str | None, source: Source) -> None:
    values = table.values
    home = table.indexes["destination"].get_indexer(table.indexes["origin"])
    diagonal = (..., np.flatnonzero(home >= 0), home[home >= 0])
    why_zero = table.attrs.pop("zero", None)
    stayers = values[diagonal]
    nobody = 0 if why_zero and absent != "missing" and (stayers != UNLISTED).any() else np.nan
    values[diagonal] = np.where(stayers == UNLISTED, nobody, stayers)
    unlisted = values[0] == UNLISTED
    if not unlisted.any():
        return
    pairs = counted(np.count_nonzero(unlisted), "unlisted pair")
    if absent is None and why_zero:
        np.copyto(values, 0, where=unlisted)
        source.note(f"Read {pairs} as zero, since {why_zero}.")
        return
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

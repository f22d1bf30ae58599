"""Check a matrix that is stored as numbers, and so has no cells of text to read."""

import numpy as np
import xarray as xr

from pymc_iot.tables.checks.dense import QUANTITY
from pymc_iot.tables.checks.totals import check_totals, named_totals
from pymc_iot.tables.layouts.numbers import is_code, note_unused_codes
from pymc_iot.tables.messages import Source, counted, option, quote
from pymc_iot.tables.options import Options


def settle_values(table: xr.DataArray, options: Options, source: Source) -> None:
    """Make gaps of the user's codes, and refuse what cannot be a flow."""
    values = table.values
    if options.missing:
        marked = is_code(values, options.missing)
        values[marked] = np.nan
        if marked.any():
            source.note(f"In {counted(marked.sum(), 'cell')}, a code means 'not observed'.")
        note_unused_codes(marked.any(), options, source)
    faulty = np.isinf(values) | ((values < 0) & options.flows)
    if faulty.any():
        cell = table[np.unravel_index(faulty.argmax(), faulty.shape)]
        raise source.error(
            f"{cell.item():g} from {cell['origin'].item()} to {cell['destination'].item()} is "
            "negative or infinite. If it means 'not observed', use "
            f"{option('missing', f'{cell.item():g}')}.",
            f"matrix {quote(cell[QUANTITY].item())}",
        )


def totals_in(table: xr.DataArray, dropped: set[str], options: Options, source: Source) -> set[str]:
    """The labels of totals and groups. Covariates do not add up, so have none."""
    if not options.flows:
        return set()
    named = named_totals(table["origin"].values.tolist(), table["destination"].values.tolist())
    named = (named - set(options.keep)) | set(options.total_labels)
    return check_totals(table, named, dropped, options, source)

"""Numbers that stand for "not observed"."""

import re

import numpy as np
import xarray as xr

from pymc_iot.tables.messages import Source, counted, option
from pymc_iot.tables.options import Options

_NINES = re.compile(r"9{3,}(?:\.9+)?")
_LARGEST_INTEGERS = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 2**63)
_HUGE = 1e19


def refuse_undeclared_codes(table: xr.DataArray, options: Options, source: Source) -> None:
    """9999 or 1e20 is taken for a flow only if it fits in among the other flows."""
    if "none" in options.missing:
        return
    moves = table["origin"].values[:, None] != table["destination"].values
    values = table.values
    large, counts = np.unique(values[(values >= 999) & moves], return_counts=True)
    large, counts = large[np.isfinite(large)], counts[np.isfinite(large)]
    ceiling = 10 ** np.ceil(np.log10(large).clip(max=300))
    is_suspect = (large >= 0.999 * ceiling) | np.isin(large, _LARGEST_INTEGERS) | (large >= _HUGE)
    for position in np.flatnonzero(is_suspect)[::-1][:50]:
        value, count = large[position], counts[position]
        text = f"{value:.7g}" if value % 1 or value >= _HUGE else f"{value:.0f}"
        if not (_NINES.fullmatch(text) or value in _LARGEST_INTEGERS or value >= _HUGE):
            continue
        below = values.max(where=(values < value) & moves, initial=0)
        nearby = counts[(large > value / 2) & (large / 2 < value)].sum() - count
        is_apart = (
            position == len(large) - 1 and value > (1000 if value >= _HUGE else 10) * below > 0
        )
        is_common = count > 2 and count > nearby and below > 0 and value < _HUGE
        if is_apart or (is_common and (value > 999 or value > 2 * below)):
            raise source.error(
                f"{text} in {counted(count, 'cell')} is unlike the other flows, and may be a code "
                f"for 'not observed'. If so, use {option('missing', text)}; if it is a flow, "
                f"{option('missing', 'none')}."
            )

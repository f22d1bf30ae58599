"""What the fit says about the flows themselves: true levels, gaps, and each place's share."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import MOST_ROWS, Block, Cell, Listing, Text, heading, note
from pymc_iot.reporting.study import LEARNED, Study, median_and_interval


def gap_sentence(study: Study) -> str:
    table = study.table
    gaps, cells = (table.present & ~table.seen).sum(), table.present.sum()
    return (
        f"{gaps:,} of {cells:,} flows {'was' if gaps == 1 else 'were'} not observed"
        f"{' in any report' if table.sources else ''}. The model fills them in from the others."
        if gaps
        else ""
    )


def harmonised(study: Study, cells: xr.Dataset) -> Iterator[Block]:
    table = study.table
    cells = cells.transpose(*table.plan_dims)
    median, lower, upper = (cells[name].values for name in ("median", "lower", "upper"))
    wanted = np.isfinite(median) & (bool(table.sources) | (cells["reports"].values == 0))
    if table.sources:
        yield heading("The harmonised table")
        yield Text(
            "One estimate of each true flow, from every report and the costs. Largest first."
        )
    else:
        yield heading("The gaps, filled in")
        yield Text("What would probably have been recorded in each empty cell. Largest first.")
    largest = np.argsort(-median[wanted], kind="stable")[:MOST_ROWS]
    rows: list[list[Cell]] = []
    for index in map(tuple, np.argwhere(wanted)[largest]):
        given = [words.recorded(table.values[k][index]) for k in range(len(table.sources))]
        estimate = words.estimate(median[index], lower[index], upper[index])
        rows.append([words.cell(cells["median"], index), *given, estimate])
    yield Listing(
        ["Move", *table.sources, "Estimate"], rows, "l" + "r" * (len(rows[0]) - 1), shown=8
    )
    part = f"These are {MOST_ROWS} of {wanted.sum():,}. " if wanted.sum() > MOST_ROWS else ""
    yield note(
        f"{part}Estimates are medians, so they do not add up to the total. The whole table is "
        "harmonised.csv, which pymc-iot fit writes, or iot.harmonise in Python."
    )


def shares(study: Study) -> Iterator[Block]:
    """Each place's share of all moves, over the strata together."""
    table = study.table
    if not study.fit.assembly.margins.learned or not {"p", "q"} <= set(study.posterior):
        return
    complete = not (table.sources or table.has_gaps)
    weights = study.posterior.get("total")
    if weights is None:
        sums = table.counted.sum(axis=(-2, -1))
        weights = xr.DataArray(sums.sum(axis=0) if table.sources else sums, dims=table.strata)
    weights = weights / weights.sum(table.strata)
    flows = table.counted.reshape(-1, *table.allowed.shape).sum(axis=0)
    columns: list[dict[str, Cell]] = []
    for name, labels, axis in (("p", table.origins, 1), ("q", table.destinations, 0)):
        fitted = 100 * median_and_interval((study.posterior[name] * weights).sum(table.strata))
        order = np.argsort(-fitted[:, 0], kind="stable")
        columns.append({labels[k]: words.estimate(*fitted[k], unit="%") for k in order})
        if complete:
            seen = 100 * flows.sum(axis) / flows.sum()
            columns.append({labels[k]: f"{words.number(seen[k])}%" for k in order})
    places = list(dict.fromkeys([*columns[0], *columns[-1]]))[:MOST_ROWS]
    verdicts = study.identifiability.query("kind in ('p', 'q')")["verdict"]
    text = "Each place's share of all moves, as the model estimates it (p and q)"
    text += ", over the strata together." if table.strata else "."
    if unsettled := int((verdicts != LEARNED).sum()):
        text += f" Of the {len(verdicts):,} shares, {unsettled:,} lean on the model's assumptions."
    if complete:
        text += (
            " These describe the smooth pattern behind the table, and can differ from its own "
            "shares. To say what happened, quote the table's."
        )
    yield heading("Who sends and who receives")
    yield Text(text)
    headers = ["Sends", "In the table", "Receives", "In the table"][:: 1 if complete else 2]
    rows = [[place, *(column.get(place, words.MISSING) for column in columns)] for place in places]
    yield Listing(["Place", *headers], rows, "l" + "r" * len(headers), shown=0 if complete else 6)

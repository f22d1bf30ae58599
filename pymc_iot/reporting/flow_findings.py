"""What the fit says about the flows themselves: true levels, gaps, and each place's share."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_iot.analysis.identifiability import row_names
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.reporting import partial_findings, words
from pymc_iot.reporting.blocks import DOUBTFUL, MOST_ROWS, Block, Cell, Listing, Text, heading, note
from pymc_iot.reporting.study import FROM_DATA, UNCHECKED, Study, median_and_interval

_VERDICTS = (*FROM_DATA, UNCHECKED, *DOUBTFUL)


def gap_sentence(study: Study) -> str:
    table = study.table
    gaps = table.present & ~table.seen
    if not (count := gaps.sum()):
        return ""
    sentence = (
        f"{count:,} of {table.present.sum():,} flows {'was' if count == 1 else 'were'} not observed"
        f"{' in any report' if table.sources else ''}. The model fills them in from the others"
    )
    if known := partial_findings.known(table):
        sentence = sentence.removesuffix(" from the others") + f", keeping to {known}"
    if not study.shows_pattern:
        return f"{sentence}. Their pattern is assumed, so do not quote them."
    if table.partial and table.partial.leaves_nothing:
        return f"{sentence}. Those leave no room for them, so all come out as zero."
    if study.harmonised is None:
        return f"{sentence}."
    cells = study.harmonised.transpose(*table.plan_dims)
    sizes = np.where(gaps, np.nan_to_num(cells["median"].values), -1)
    index = np.unravel_index(sizes.argmax(), sizes.shape)
    estimate = words.with_interval(*(cells[x].values[index] for x in ("median", "lower", "upper")))
    largest = f"the largest is {words.cell(cells['median'], map(int, index))}, at {estimate}"
    if table.partial and not table.partial.names:
        largest = f"together they come to about {words.number(cells['mean'].values[gaps].sum(), 2)}"
    return f"{sentence}: {largest}."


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
    indices = np.argwhere(wanted)[largest]
    rows: list[list[Cell]] = []
    for name, index in zip(words.cells(cells["median"], indices), map(tuple, indices), strict=True):
        given = [words.recorded(table.values[k][index]) for k in range(len(table.sources))]
        rows.append([name, *given, words.estimate(median[index], lower[index], upper[index])])
    yield Listing(
        ["Move", *table.sources, "Estimate"],
        rows,
        "l" + "r" * (len(table.sources) + 1),
        shown=8,
        name="harmonised flows" if table.sources else "filled gaps",
        total=int(wanted.sum()),
        elsewhere="iot.harmonise",
    )
    yield note(
        "Estimates are medians, so they do not add up to the total. The whole table, with means "
        "that do, is harmonised.csv, which pymc-iot fit writes, or iot.harmonise in Python."
    )


def _share_verdicts(study: Study, name: str, places: list[str]) -> dict[str, int]:
    """For each place, the position in `_VERDICTS` of its share's worst, among the strata."""
    names = row_names(study.posterior[name].transpose(*SAMPLE_DIMS, ...))
    verdicts = study.identifiability["verdict"].astype(object).reindex(names).fillna(UNCHECKED)
    ranks = verdicts.map(_VERDICTS.index).to_numpy().reshape(-1, len(places))
    return dict(zip(places, ranks.max(axis=0), strict=True))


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
    worst: dict[str, int] = {}
    for name, labels, axis in (("p", table.origins, 1), ("q", table.destinations, 0)):
        fitted = 100 * median_and_interval((study.posterior[name] * weights).sum(table.strata))
        order = np.argsort(-fitted[:, 0], kind="stable")
        columns.append({labels[k]: words.estimate(*fitted[k], unit="%") for k in order})
        if complete:
            seen = 100 * flows.sum(axis) / flows.sum()
            columns.append({labels[k]: f"{words.number(seen[k])}%" for k in order})
        for place, rank in _share_verdicts(study, name, labels).items():
            worst[place] = max(worst.get(place, 0), rank)
    places = list(dict.fromkeys([*columns[0], *columns[-1]]))
    text = "Each place's share of all moves, as the model estimates it"
    text += f", over all values of {words.listed(table.strata)}." if table.strata else "."
    if unsettled := sum(rank > 0 for rank in worst.values()):
        text += (
            f" For {unsettled:,} of the {len(places):,} places these lean on the model's "
            "assumptions, as the last column says. Do not quote those in grey."
        )
    if complete or (table.partial and table.partial.names):
        text += (
            " These describe the smooth pattern behind the table, and can differ from its own "
            "shares. To say what happened, quote the table's."
        )
    yield heading("Who sends and who receives")
    yield Text(text)
    headers = ["Sends", "In the table", "Receives", "In the table"][:: 1 if complete else 2]
    rows: list[list[Cell]] = [
        [x, *(column.get(x, words.MISSING) for column in columns), _VERDICTS[worst[x]]]
        for x in places
    ]
    shown = 0 if complete or unsettled > len(places) / 2 else 6
    yield Listing(["Place", *headers, "Verdict"], rows, f"l{'r' * len(headers)}l", shown, "shares")

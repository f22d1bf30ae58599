"""Show what was read from a file, before anything is fitted."""

import io
import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from pymc_iot.cli.table_arguments import add_table_arguments, read_table

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot inspect``."""
    add_table_arguments(parser)
    parser.add_argument(
        "--csv", action="store_true", help="print the table as origin,destination,flow"
    )


def run(args: Namespace) -> int:
    """Print a summary of the table, or the table itself."""
    flows = read_table(args)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot show must not stop the summary, or spoil the CSV.
        sys.stdout.reconfigure(encoding="utf-8" if args.csv else None, errors="backslashreplace")
    if args.csv:
        _print_csv(flows)
        for note in flows.attrs["notes"].splitlines():
            print(f"note: {note}", file=sys.stderr)
    else:
        print("\n".join(_summary(flows)))
    return 0


def _print_csv(flows: "xr.DataArray") -> None:
    import pandas as pd

    from pymc_iot.tables import write_csv

    frame = flows.to_series().reset_index()
    frame["flow"] = frame["flow"].map(_exact, na_action="ignore").astype(object)
    if "upper" in flows.coords:
        ranges = zip(flows["lower"].values.ravel(), flows["upper"].values.ravel(), strict=True)
        for row, (low, high) in enumerate(ranges):
            if high >= 0:  # A spreadsheet would make a date of 1-9.
                frame.loc[row, "flow"] = f"{_exact(low)} to {_exact(high)}"
    # A blank is "not observed". An unlisted diagonal reads back the same without its blanks.
    frame = frame[frame["flow"].notna() | (frame["origin"] != frame["destination"])]
    for name, other in (("outflows", "destination"), ("inflows", "origin")):
        if name in flows.coords:
            totals = flows[name].to_series().dropna().map(_exact).rename("flow").reset_index()
            frame = pd.concat([frame, totals.assign(**{other: "Total"})])
    write_csv(frame, sys.stdout)


def _exact(flow: float) -> str:
    return str(flow).removesuffix(".0")


def _summary(flows: "xr.DataArray") -> list[str]:
    from pymc_iot.tables.messages import listing

    origins, destinations = flows["origin"].values.tolist(), flows["destination"].values.tolist()
    axes = {"places": origins}
    if origins != destinations:
        axes = {"origins": origins, "destinations": destinations}
    axes |= {str(dim): flows[dim].values.tolist() for dim in flows.dims[:-2]}
    stays = flows["origin"] == flows["destination"]
    moves = flows.where(~stays)
    pairs = flows.size - int(stays.broadcast_like(flows).sum())
    facts = [
        ("file", flows.attrs["source"]),
        *((name, f"{len(labels):,}: {listing(labels, 12)}") for name, labels in axes.items()),
        ("direction", flows.attrs["direction"]),
        ("total", f"{_total(moves)} between different places"),
    ]
    if (stayers := flows.where(stays)).count():
        facts.append(("stayers", f"{_total(stayers)} on the diagonal"))
    unobserved, zeros = pairs - int(moves.count()), int((moves == 0).sum())
    facts.append(("gaps", f"of {pairs:,} pairs, {unobserved:,} not observed and {zeros:,} zero"))
    if "upper" in flows.coords:
        low, high = (_total(flows[side]) for side in ("lower", "upper"))
        count = int(flows["upper"].count())
        facts.append(("ranges", f"for {count:,} of the cells not observed: {low} to {high} in all"))
    for name in (name for name in ("outflows", "inflows") if name in flows.coords):
        known = f"{int(flows[name].count()):,} of {flows[name].size:,} known"
        facts.append((name, f"{known}: {_total(flows[name])} in all"))
    lines = [f"{name:<12} {fact}" for name, fact in facts]
    lines += ["", "largest flows", *(f"  {line}" for line in _largest(moves))]
    if notes := flows.attrs["notes"].splitlines():
        lines += ["", "notes", *(f"  {note}" for note in notes)]
    return lines


def _total(flows: "xr.DataArray") -> str:
    """Reports measure the same thing, so they are never added together."""
    if "report" not in flows.dims:
        return _number(float(flows.sum()))
    return ", ".join(f"{_number(float(one.sum()))} ({one['report'].item()})" for one in flows)


def _largest(moves: "xr.DataArray") -> list[str]:
    import numpy as np

    values = np.nan_to_num(moves.values, nan=-1).ravel()
    top = np.argpartition(values, -min(_LARGEST_SHOWN, values.size))[-_LARGEST_SHOWN:]
    lines = []
    for position in sorted(top[values[top] > 0], key=lambda i: (-values[i], i)):
        cell = moves[np.unravel_index(position, moves.shape)]
        *strata, origin, destination = (cell[dim].item() for dim in moves.dims)
        within = f" ({', '.join(strata)})" if strata else ""
        lines.append(f"{origin} -> {destination}{within}: {_number(values[position])}")
    return lines


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e6 else f"{value:,.6g}"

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
    from pymc_iot.tables import write_csv

    frame = flows.to_series().reset_index()
    # A blank is "not observed". An unlisted diagonal reads back the same without its blanks.
    frame = frame[frame["flow"].notna() | (frame["origin"] != frame["destination"])]
    write_csv(frame, sys.stdout, float_format=lambda flow: str(flow).removesuffix(".0"))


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

"""Ask a saved fit what would happen if."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pymc_iot as iot
from pymc_iot.atomic import check_writable
from pymc_iot.cli.what_if_arguments import (
    add_what_if_arguments,
    what_if_files,
    what_if_flags,
    with_files,
)
from pymc_iot.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from pymc_iot.results.fit import Fit

_LARGEST_SHOWN = 10
AS_TABLE = "as .csv, .xlsx or .parquet"
AS_MATRICES = "as .csv, .xlsx, .parquet or .omx"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot predict``."""
    add = parser.add_argument
    add("posterior", help="the posterior.nc of a fit, or the folder that holds it")
    add("-o", "--output", metavar="FILE", help=f"write every pair's flow and change {AS_MATRICES}")
    add("--force", action="store_true", help="replace that file if it exists")
    add("--max-draws", type=int, metavar="N", help="use about this many of the posterior's draws")
    add("--places", action="store_true", help="give each place's totals, instead of each pair's")
    add_what_if_arguments(parser)


def posterior_path(name: str) -> Path:
    source = Path(name)
    source = source / "posterior.nc" if source.is_dir() else source
    if not source.is_file():
        raise InputError(f"There is no file {source}. Give the posterior.nc that a fit wrote.")
    return source


def checked_output(args: Namespace, inputs: list[Any], formats: Collection[str]) -> Path | None:
    """The file that -o names, if it can be written and is none of the `inputs`."""
    from pymc_iot.tables.exporting import extension

    if args.output is None:
        return None
    output = Path(args.output)
    if output.is_file():
        if any(path and Path(path).exists() and output.samefile(path) for path in inputs):
            raise InputError(f"{output} is an input of this command. Name another file with -o.")
        if not args.force:
            raise InputError(f"{output} exists. Replace it with --force, or name another with -o.")
    extension(output, formats)
    check_writable(output)
    return output


def checked_paths(args: Namespace, of_pairs: bool = True) -> tuple[Path, Path | None]:
    from pymc_iot.tables.exporting import MATRICES, TABLES

    source = posterior_path(args.posterior)
    inputs = [source, *what_if_files(args)]
    return source, checked_output(args, inputs, MATRICES if of_pairs else TABLES)


def _lines(frame: "pd.DataFrame") -> list[str]:
    """The largest changes, or the largest flows if there is no what-if."""
    column = "flow" if frame.attrs["what_if"] == "no change" else "change"
    sizes = frame[column].abs()
    top = frame.iloc[sizes.reset_index(drop=True).nlargest(_LARGEST_SHOWN).index]
    top = top[top[column].abs() > 1e-7 * frame["flow"].max()]
    lines = [f"What if: {frame.attrs['what_if']}."] if column == "change" else []
    lines += [f"Held: {frame.attrs['held']}."] if lines else []
    if lines and (matches := frame.attrs.get("matches")):
        lines.append(
            "Matches in all: {baseline:,.0f}, and a change of {change:+z,.0f} "
            "({change_lower:+z,.0f} to {change_upper:+z,.0f}).".format(**matches)
        )
    if top.empty:
        return [*lines, "No flow changes."]
    largest = top[column].abs().max()
    digits = next((k for k in range(12) if largest * 10**k >= 100), 12)
    sign = "+" * (column == "change")
    rows = [["", "fitted", "what-if", "change", "90% interval"]]
    for (*strata, origin, destination), row in zip(top.index, top.to_dict("records"), strict=True):
        name = (
            f"{destination}, {origin}"
            if "place" in top.index.names
            else f"{origin} -> {destination}"
        )
        name += "".join(f", {label}" for label in strata)
        flows = (f"{row[key]:z,.{digits}f}" for key in ("baseline", "flow"))
        value, lower, upper = (
            f"{row[column + end]:{sign}z,.{digits}f}" for end in ("", "_lower", "_upper")
        )
        rows.append([name, *flows, value, f"{lower} to {upper}"])
    rows = rows if column == "change" else [[x[0], x[1], x[4]] for x in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines.append(f"The largest {'changes in ' * (column == 'change')}expected flows:")
    for name, *cells in rows:
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join(["", name.ljust(widths[0]), *numbers]))
    return lines


def run(args: Namespace) -> int:
    """Print the largest changes, and write all of them if a file is named."""
    if args.max_draws is not None and args.max_draws < 1:
        raise InputError(f"--max-draws must be at least 1, not {args.max_draws}.")
    what_if = what_if_flags(args)
    source, output = checked_paths(args, of_pairs=not args.places)

    fit = load_fit(source)
    what_if = with_files(what_if, args, fit)
    kind = "places" if args.places else True
    frame = iot.predict(fit, summary=kind, max_draws=args.max_draws, **what_if)
    show(fit, frame, _lines(frame), output)
    return 0


def load_result(source: Path) -> Any:
    """A saved result, which must be of flows."""
    from pymc_iot.results.parts import sole_part

    idata = sole_part(iot.load(source))
    if "constant_data" not in idata.children or "flow_table" not in idata["constant_data"]:
        raise InputError(f"{source} is not a fit of flows. Give the posterior.nc that a fit wrote.")
    return idata


def load_fit(source: Path) -> "Fit":
    """The same with its model, built once for all of a command's steps."""
    from pymc_iot.results.fit import Fit

    return Fit(load_result(source))


def show(fit: "Fit", frame: "pd.DataFrame", lines: list[str], output: Path | None) -> None:
    """Warn if the fit has not converged, write the table, and print the lines."""
    # These import PyMC, which a mistake in the arguments should not wait for.
    from pymc_iot.results.convergence import convergence
    from pymc_iot.tables.exporting import export

    for problem in convergence(fit.idata, fit.hidden, tails=False).problems:
        warn(f"{problem.finding} {problem.remedy}")
    if output:
        export(frame, output)
    say(lines, output)


def say(lines: list[str], output: Path | None) -> None:
    """Print the lines, whatever the terminal can encode, and name the file that was written."""
    text = "\n".join([*lines, *([f"Wrote {output}"] if output else [])])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))

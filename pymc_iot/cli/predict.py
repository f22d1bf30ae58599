"""Ask a saved fit what would happen if."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from math import isfinite, nan
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pymc_iot.atomic import atomic, check_writable
from pymc_iot.errors import FitWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_SHOWN = 10
_SIDES = ("outflow", "inflow")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot predict``."""
    add = parser.add_argument
    add("posterior", help="the posterior.nc of a fit, or the folder that holds it")
    add("-o", "--output", metavar="FILE", help="write every pair's flow and change as CSV")
    add("--force", action="store_true", help="replace that file if it exists")
    add("--max-draws", type=int, metavar="N", help="use about this many of the posterior's draws")
    group = parser.add_argument_group(
        "what-ifs", "Combine any of these. Each place's totals are held unless new ones are given."
    )

    def repeated(flag: str, names: str, purpose: str) -> None:
        metavar = tuple(names.split())
        group.add_argument(
            flag, nargs=len(metavar), metavar=metavar, action="append", default=[], help=purpose
        )

    repeated("--close", "A B", "shut a border, both ways")
    group.add_argument("--scale", metavar="FACTOR", help="multiply every cost")
    repeated("--scale-border", "A B FACTOR", "multiply a border's cost, both ways")
    repeated("--scale-pair", "ORIGIN DESTINATION FACTOR", "multiply one pair's cost, one way")
    repeated("--set", "COVARIATE ORIGIN DESTINATION VALUE", "change one pair's covariate, one way")
    group.add_argument("--covariates", metavar="FILE", help="new values of whole covariates")
    repeated("--outflow", "PLACE TOTAL", "set how many leave a place")
    repeated("--inflow", "PLACE TOTAL", "set how many arrive in a place")
    group.add_argument(
        "--margins",
        metavar="FILE",
        help="new totals as CSV, with the columns place, outflow, inflow and any strata",
    )


def _number(text: str, where: str, *, above: float | None = None, least: float = nan) -> float:
    try:
        value = float(text)
    except ValueError:
        value = nan
    if not isfinite(value) or value < least or (above is not None and value <= above):
        kind = "a number" if above is None else "a positive number"
        kind = "a number that is not negative" if least == 0 else kind
        raise InputError(f"{where} needs {kind}, such as 1.5, not {text!r}.")
    return value


def _mapping(rows: list[list[str]], flag: str, **bounds: float) -> dict[Any, float]:
    values: dict[Any, float] = {}
    for *labels, text in rows:
        if tuple(labels) in values:
            raise InputError(f"{flag} is given twice for {' '.join(labels)}. Keep one.")
        values[tuple(labels)] = _number(text, f"{flag} {' '.join(labels)}", **bounds)
    return values


def _what_if(args: Namespace) -> dict[str, Any]:
    """The arguments of `predict` that the flags alone give."""
    if args.max_draws is not None and args.max_draws < 1:
        raise InputError(f"--max-draws must be at least 1, not {args.max_draws}.")
    if args.margins and (args.outflow or args.inflow):
        raise InputError(
            "Give new totals with --margins, or with --outflow and --inflow; not both."
        )
    covariates: dict[str, Any] = {}
    for (name, *pair), value in _mapping(args.set, "--set").items():
        covariates.setdefault(name, {})[tuple(pair)] = value
    what_if = {
        "close": args.close,
        "scale": None if args.scale is None else _number(args.scale, "--scale", above=0),
        "scale_borders": _mapping(args.scale_border, "--scale-border", above=0),
        "scale_pairs": _mapping(args.scale_pair, "--scale-pair", above=0),
        "covariates": covariates,
    }
    for side in _SIDES:
        totals = _mapping(getattr(args, side), f"--{side}", least=0)
        what_if[f"{side}s"] = {place: total for (place,), total in totals.items()} or None
    return what_if


def _paths(args: Namespace) -> tuple[Path, Path | None]:
    source = Path(args.posterior)
    source = source / "posterior.nc" if source.is_dir() else source
    if not source.is_file():
        raise InputError(f"There is no file {source}. Give the posterior.nc that a fit wrote.")
    inputs = [source, *(Path(name) for name in (args.covariates, args.margins) if name)]
    for path in inputs:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Check its name.")
    if args.output is None:
        return source, None
    output = Path(args.output)
    if output.is_file():
        if any(output.samefile(path) for path in inputs):
            raise InputError(f"{output} is an input of this command. Name another file with -o.")
        if not args.force:
            raise InputError(f"{output} exists. Replace it with --force, or name another with -o.")
    check_writable(output)
    return source, output


def _read_margins(path: str, strata: list[str]) -> dict[str, Any]:
    import pandas as pd

    from pymc_iot.tables.writing import unguard

    labels = [*strata, "place"]
    wanted = f"Save it as UTF-8 CSV with the columns {', '.join(labels)}, and outflow or inflow."
    try:
        rows = pd.read_csv(path, dtype=str, keep_default_na=False, header=None).map(str.strip)
    except ValueError:
        raise InputError(f"{path} cannot be read. {wanted}") from None
    header = rows.iloc[0].tolist()
    sides = [side for side in _SIDES if side in header]
    if not sides or sorted(header) != sorted(labels + sides):
        raise InputError(f"{path} has the columns {', '.join(header)}. {wanted}")
    frame, margins = rows.iloc[1:].set_axis(header, axis=1), {}
    for side in sides:
        given = frame.loc[frame[side] != "", [*labels, side]].map(unguard).to_numpy().tolist()
        margins[f"{side}s"] = _mapping(given, f"{path}: the {side} of", least=0) or None
    if not any(margins.values()):
        raise InputError(f"{path} holds no totals. {wanted}")
    return margins


def _read_covariates(path: str, strata: list[str], changed: dict[str, Any]) -> dict[str, Any]:
    from pymc_iot.tables import read_covariates

    tables = dict(read_covariates(path, by=strata or None))
    if both := tables.keys() & changed.keys():
        raise InputError(f"Both --set and {path} change {', '.join(sorted(both))}. Keep one.")
    return tables | changed


def _lines(frame: "pd.DataFrame") -> list[str]:
    """The largest changes, or the largest flows if there is no what-if."""
    column = "flow" if frame.attrs["what_if"] == "no change" else "change"
    sizes = frame[column].abs()
    top = frame.loc[sizes[sizes > 1e-7 * frame["flow"].max()].nlargest(_LARGEST_SHOWN).index]
    lines = [f"What if: {frame.attrs['what_if']}."] if column == "change" else []
    if top.empty:
        return [*lines, "No flow changes."]
    largest = top[column].abs().max()
    digits = next((k for k in range(12) if largest * 10**k >= 100), 12)
    sign = "+" * (column == "change")
    rows = [["", "fitted", "what-if", "change", "90% interval"]]
    for (*strata, origin, destination), row in zip(top.index, top.to_dict("records"), strict=True):
        name = f"{origin} -> {destination}" + "".join(f", {label}" for label in strata)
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
    what_if = _what_if(args)
    source, output = _paths(args)

    from pymc_iot.sampling.storage import load

    idata = load(source)
    if "constant_data" not in idata.children or "flow_table" not in idata["constant_data"]:
        raise InputError(f"{source} is not a fit of flows. Give the posterior.nc that a fit wrote.")
    stored = idata["constant_data"].to_dataset()
    strata = [str(dim) for dim in stored["flow_table"].dims[:-2] if dim != "report"]
    if args.margins:
        what_if |= _read_margins(args.margins, strata)
    elif strata and (args.outflow or args.inflow):
        raise InputError(f"This fit has totals for each {strata[0]}. Give them with --margins.")
    if args.covariates:
        varying = [dim for dim in strata if dim in getattr(stored.get("covariates"), "dims", ())]
        what_if["covariates"] = _read_covariates(args.covariates, varying, what_if["covariates"])

    # These import PyMC, which a mistake in the arguments should not wait for.
    from pymc_iot.analysis.prediction import predict
    from pymc_iot.sampling.convergence import convergence
    from pymc_iot.tables import write_csv

    frame: Any = predict(idata, summary=True, max_draws=args.max_draws, **what_if)
    for problem in convergence(idata).problems:
        warnings.warn(f"{problem.finding} {problem.remedy}", FitWarning, stacklevel=1)
    if output:
        with atomic(output) as temporary:
            write_csv(frame.reset_index(), temporary, float_format="%.8g")
    text = "\n".join([*_lines(frame), *([f"Wrote {output}"] if output else [])])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0

"""The flags that ask a what-if, for ``pymc-iot predict`` and ``pymc-iot report``."""

from argparse import ArgumentParser, Namespace
from math import isfinite, nan
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pymc_iot.cli.values import Once
from pymc_iot.errors import InputError, warn

if TYPE_CHECKING:
    from pymc_iot.results.fit import Fit

_SIDES = ("outflow", "inflow")
_ATTRIBUTES = ("push", "pull")


def add_what_if_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "what-ifs",
        "Combine any of these. A change of cost holds each place's totals, or those that a "
        "constrained fit holds, unless new ones are given.",
    )

    def repeated(flag: str, names: str, purpose: str) -> None:
        metavar = tuple(names.split())
        group.add_argument(
            flag, nargs=len(metavar), metavar=metavar, action="append", default=[], help=purpose
        )

    repeated("--close", "A B", "shut a border, both ways")
    group.add_argument("--scale", metavar="FACTOR", action=Once, help="multiply every cost")
    repeated("--scale-border", "A B FACTOR", "multiply a border's cost, both ways")
    repeated("--scale-pair", "ORIGIN DESTINATION FACTOR", "multiply one pair's cost, one way")
    repeated(
        "--set",
        "COVARIATE ORIGIN DESTINATION VALUE",
        "change a pair's covariate or column, one way",
    )
    group.add_argument(
        "--covariates",
        metavar="FILE",
        action=Once,
        help="new values of whole covariates or columns",
    )
    repeated("--matrix", "COVARIATE FILE", "the same from a matrix, whatever its file is called")
    repeated("--outflow", "PLACE TOTAL", "set how many leave a place")
    repeated("--inflow", "PLACE TOTAL", "set how many arrive in a place")
    repeated("--in", "STRATUM VALUE", "change the costs only there, such as: --in year 1994")
    group.add_argument(
        "--margins",
        action=Once,
        metavar="FILE",
        help="new totals as CSV, with the columns place, outflow, inflow and any strata",
    )
    group.add_argument(
        "--add",
        nargs="+",
        metavar=("PLACE", "X Y"),
        action="append",
        default=[],
        help="add a place, with coordinates for a distance cost; give its totals or attributes too",
    )
    for side, ends in zip(_ATTRIBUTES, ("origins", "destinations"), strict=True):
        repeated(
            f"--set-{side}", "ATTRIBUTE PLACE VALUE", f"change an attribute of one of the {ends}"
        )
        group.add_argument(
            f"--{side}",
            nargs="+",
            metavar=("FILE", "COLUMN"),
            action=Once,
            help=f"new attributes of {ends}, with a row for each place",
        )


def what_if_files(args: Namespace) -> list[str]:
    """The files that a command's what-if reads."""
    tables = [getattr(args, side, None) for side in _ATTRIBUTES]
    named = [args.covariates, args.margins, *(x[0] for x in tables if x)]
    return [*filter(None, named), *(file for _, file in getattr(args, "matrix", ()))]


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


def _value(text: str, where: str) -> float | str:
    """A number, or a category. Only the fit can tell which it should be."""
    try:
        float(text)
    except ValueError:
        return text
    return _number(text, where)


def _mapping(
    rows: list[list[str]], flag: str, parse: Any = _number, **bounds: float
) -> dict[Any, Any]:
    values: dict[Any, Any] = {}
    for *labels, text in rows:
        if tuple(labels) in values:
            raise InputError(f"{flag} is given twice for {' '.join(labels)}. Keep one.")
        values[tuple(labels)] = parse(text, f"{flag} {' '.join(labels)}", **bounds)
    return values


def _added(rows: list[list[str]]) -> dict[str, Any]:
    added: dict[str, Any] = {}
    for place, *point in rows:
        if place in added or len(point) not in (0, 2):
            raise InputError(
                f"--add takes one place, and perhaps its two coordinates. Give it once for "
                f"{place}, and again for each other place."
            )
        added[place] = tuple(_number(x, f"--add {place}") for x in point) or None
    return added


def _attributes(args: Namespace, side: str) -> Any:
    """The values of --set-push, or the file and columns of --push, which `with_files` reads."""
    values: dict[str, Any] = {}
    for (name, place), value in _mapping(getattr(args, f"set_{side}"), f"--set-{side}").items():
        values.setdefault(name, {})[place] = value
    if values and getattr(args, side):
        raise InputError(f"Give new attributes with --{side}, or with --set-{side}; not both.")
    return values or getattr(args, side)


def what_if_flags(args: Namespace) -> dict[str, Any]:
    """The arguments of `predict` that the flags alone give, and a placeholder for some files."""
    if args.margins and (args.outflow or args.inflow):
        raise InputError(
            "Give new totals with --margins, or with --outflow and --inflow; not both."
        )
    for name in what_if_files(args):
        if not Path(name).is_file():
            raise InputError(f"There is no file {name}. Check its name.")
    covariates: dict[str, Any] = {}
    for (name, *pair), value in _mapping(args.set, "--set", _value).items():
        covariates.setdefault(name, {})[tuple(pair)] = value
    for (name,), file in _mapping(args.matrix, "--matrix", lambda file, _: Path(file)).items():
        if name in covariates:
            raise InputError(f"Both --set and {file} change {name}. Keep one.")
        covariates[name] = file
    what_if: dict[str, Any] = {
        "close": args.close,
        "scale": None if args.scale is None else _number(args.scale, "--scale", above=0),
        "scale_borders": _mapping(args.scale_border, "--scale-border", above=0),
        "scale_pairs": _mapping(args.scale_pair, "--scale-pair", above=0),
        "covariates": covariates,
        "add": _added(args.add),
        **{side: _attributes(args, side) for side in _ATTRIBUTES},
    }
    for dim, label in getattr(args, "in"):
        what_if.setdefault("strata", {}).setdefault(dim, []).append(label)
    for side in _SIDES:
        totals = _mapping(getattr(args, side), f"--{side}", least=0)
        what_if[f"{side}s"] = {place: total for (place,), total in totals.items()} or None
    return what_if


def read_margins(path: str, strata: list[str]) -> dict[str, Any]:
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


def read_new_covariates(path: str, fit: "Fit", strata: list[str]) -> dict[str, Any]:
    """The columns of a file that the fit's covariates are made from."""
    from pymc_iot.analysis.new_covariates import FittedCovariates
    from pymc_iot.tables.messages import listing

    fitted = FittedCovariates(fit.spec.terms, fit.table)
    columns, cautions = fitted.read(path, strata)
    if fitted.columns and len(columns) == 1 and not columns.keys() & fitted.columns.keys():
        raise InputError(
            f"The fit has no covariate {next(iter(columns))}, as {path} calls it. It has "
            f"{listing(fitted.columns, 12)}. Say which this is, with --matrix COVARIATE {path}."
        )
    for caution in cautions:
        warn(caution)
    return columns


def _read_matrix(path: Path, strata: list[str]) -> Any:
    from pymc_iot.tables import read_covariates

    first, *others = read_covariates(path, by=strata or None).values()
    if others:
        raise InputError(f"{path} holds several tables. Give it with --covariates instead.")
    return first


def with_files(what_if: dict[str, Any], args: Namespace, fit: "Fit") -> dict[str, Any]:
    """Add the files that the flags name, which can be read only once the strata are known."""
    from pymc_iot.tables import read_attributes

    what_if = dict(what_if)
    stored = fit.stored
    strata = [str(dim) for dim in stored["flow_table"].dims[:-2] if dim != "report"]
    if args.margins:
        what_if |= read_margins(args.margins, strata)
    elif strata and (args.outflow or args.inflow):
        raise InputError(f"This fit has totals for each {strata[0]}. Give them with --margins.")
    for side, dim in zip(_ATTRIBUTES, ("origin", "destination"), strict=True):
        if getattr(args, side):
            (file, *names), places = getattr(args, side), [*stored[dim].values, *what_if["add"]]
            what_if[side] = read_attributes(file, columns=names, by=strata, labels=places)
    what_if["covariates"] = {
        name: _read_matrix(x, strata) if isinstance(x, Path) else x
        for name, x in what_if["covariates"].items()
    }
    if args.covariates:
        columns = read_new_covariates(args.covariates, fit, strata)
        if both := ", ".join(sorted(columns.keys() & what_if["covariates"].keys())):
            raise InputError(f"Both {args.covariates} and another flag change {both}. Keep one.")
        what_if["covariates"] = columns | what_if["covariates"]
    return what_if

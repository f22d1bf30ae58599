"""The flags for what is known beside the cells: bounds, totals, blocks and places' attributes."""

import logging
from argparse import ArgumentParser, Namespace
from functools import wraps
from typing import Any

import pymc_iot as iot
from pymc_iot.cli.other_files import read_groups, read_other, show_notes
from pymc_iot.cli.values import Once, not_negative
from pymc_iot.errors import InputError

logger = logging.getLogger(__name__)

BY_PLACE = {"outflows": "origin", "inflows": "destination", "push": "origin", "pull": "destination"}


def add_place_arguments(parser: ArgumentParser) -> None:
    columns: dict[str, Any] = {"nargs": "+", "metavar": ("FILE", "COLUMN"), "action": Once}
    add = parser.add_argument_group("a table seen in part").add_argument
    add(
        "--bounds",
        nargs=2,
        type=not_negative,
        metavar=("LOW", "HIGH"),
        action=Once,
        help="the least and the most that a blank cell can be, such as 0 9",
    )
    add("--outflows", help="the total that leaves each place", **columns)
    add("--inflows", help="the total that reaches each place", **columns)
    add(
        "--blocks",
        nargs="+",
        metavar="FILE",
        action=Once,
        help="GROUPS COARSE: each place's group, and the flows between groups; or COARSE alone, "
        "for the same places over coarser strata",
    )
    add = parser.add_argument_group("attributes of places").add_argument
    add("--push", help="what makes a place send; a column may be 'log(population)'", **columns)
    add("--pull", help="what makes a place attract", **columns)
    add(
        "--constrained",
        choices=["origin", "destination", "neither"],
        help="hold only these totals, and explain the other places wholly by their attributes",
    )


def place_files(args: Namespace) -> list[str]:
    return [given[0] for name in BY_PLACE if (given := getattr(args, name))] + (args.blocks or [])


def _strata(flows: Any) -> list[str]:
    return [dim for dim in flows.dims[:-2] if dim != "report"]


def _by_place(name: str, args: Namespace, flows: Any) -> Any:
    from pymc_iot.tables import read_attributes
    from pymc_iot.tables.messages import quoted

    file, *columns = getattr(args, name)
    is_total = name.endswith("flows")
    by = list(flows.dims[:-2]) if is_total else _strata(flows)
    places = flows[BY_PLACE[name]].values

    @wraps(read_attributes)  # One file may serve several flags, so the flag's own columns win.
    def read(path: str, **options: Any) -> Any:
        return read_attributes(path, **options | ({"columns": columns} if columns else {}))

    frame = read_other(read, file, args, by=by, labels=places)
    show_notes(file, frame.attrs)
    if not is_total:
        return frame
    if len(frame.columns) > 1:
        raise InputError(
            f"{file}: the {name} could be {quoted(frame.columns)}. Name one, as in "
            f"--{name} {file} COLUMN."
        )
    if args.drop:
        logger.warning("%s: its totals are taken not to count the flows of dropped places.", file)
    return frame[~frame.index.isin(args.drop or [], "place")].iloc[:, 0]


def _coarse(file: str, args: Namespace, flows: Any) -> Any:
    """The coarse table may lack some of the strata, and may share the flows' headings."""
    from pymc_iot.tables.records import headings_among

    @wraps(iot.read_flows)  # --read takes the options of that reader.
    def read(path: str, **options: Any) -> Any:
        named = {"origin": [args.origin], "destination": [args.destination], "value": args.value}
        wanted = [*_strata(flows), *(x for names in named.values() for x in names or () if x)]
        held = headings_among(path, wanted, options.get("sheet"), options.get("encoding"))
        usual = {x: y[0] for x, y in named.items() if y and len(y) == 1 and y[0] in held}
        by = [x for x in _strata(flows) if x in held]
        return iot.read_flows(path, **{"by": by, **usual, **options})

    coarse = read_other(read, file, args)
    show_notes(file, coarse.attrs)
    return coarse


def place_choices(args: Namespace, flows: Any) -> dict[str, Any]:
    """Those arguments of `build_model` that these flags give."""
    choices = {name: _by_place(name, args, flows) for name in BY_PLACE if getattr(args, name)}
    if args.constrained:
        choices["constrained"] = args.constrained
    if args.bounds:
        if args.bounds[0] > args.bounds[1]:
            raise InputError("--bounds takes the lower bound first, as in --bounds 0 9.")
        choices["bounds"] = tuple(args.bounds)
    if args.blocks:
        import pandas as pd

        *groups, coarse = args.blocks
        if len(groups) > 1:
            raise InputError("--blocks takes a file of groups, and then one of their flows.")
        regions = pd.Series(read_other(read_groups, groups[0], args)) if groups else None
        choices["blocks"] = regions, _coarse(coarse, args, flows)
    return choices

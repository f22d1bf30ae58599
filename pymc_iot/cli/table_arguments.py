"""The flags that say how to read a table of flows, shared by the commands that take one."""

import re
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

_SEVERAL = {"nargs": "+", "action": "extend"}
_FLAGS: dict[str, dict[str, Any]] = {
    "origin": {"metavar": "COLUMN", "help": "the column of origins"},
    "destination": {"metavar": "COLUMN", "help": "the column of destinations"},
    "value": {
        "metavar": "COLUMN",
        "help": "the column of flows; several are reports of one table",
        **_SEVERAL,
    },
    "by": {"metavar": "COLUMN", "help": "columns that make strata, such as year", **_SEVERAL},
    "where": {
        "metavar": "COLUMN=VALUE",
        "help": "read only the rows that have this value, such as sex=T",
        **_SEVERAL,
    },
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook, OMX matrix or R object"},
    "table": {"metavar": "NUMBER", "help": "one of several stacked tables, by number or title"},
    "rows": {"choices": ["origin", "destination"], "help": "what the rows of a matrix are"},
    "drop": {"metavar": "PLACE", "help": "places to leave out", **_SEVERAL},
    "keep": {"metavar": "PLACE", "help": "places that only look like totals or groups", **_SEVERAL},
    "repeats": {
        "choices": ["sum", "count"],
        "help": "add up a pair's rows, or count them as trips",
    },
    "absent": {"choices": ["zero", "missing"], "help": "what a pair that is not listed means"},
    "missing": {
        "metavar": "MARKER",
        "help": "further cell contents that mean 'not observed', such as -1",
        **_SEVERAL,
    },
    "totals": {
        "metavar": "LABEL",
        "nargs": "*",
        "help": "fill gaps from the file's own totals; a label chooses among several",
    },
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1250"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark, . or ,"},
}


def add_table_arguments(parser: ArgumentParser) -> None:
    """Add the file of flows and one flag for each argument of `read_flows`."""
    parser.add_argument("flows", help="table of flows: CSV, Excel, Parquet, Stata, R, OMX or TNTP")
    group = parser.add_argument_group("reading the table")
    for name, options in _FLAGS.items():
        group.add_argument(f"--{name}", **options)


def read_table(args: Namespace) -> "xr.DataArray":
    """Read the flows that the parsed arguments describe."""
    from pymc_iot.tables.flows import flows_from  # pandas would make --help slow
    from pymc_iot.tables.options import given_options

    if drift := getattr(args, "drift", None):
        args.by = list(dict.fromkeys([drift, *(args.by or [])]))
    in_formula = re.findall(r"`([^`]+)`|([\w.]+)", getattr(args, "formula", None) or "")
    used = (*getattr(args, "covariates", ()), *map("".join, in_formula))
    given = {name: getattr(args, name) for name in _FLAGS} | {"read_elsewhere": used}
    given["may_be_blank"] = any(getattr(args, x, None) for x in ("outflows", "inflows", "blocks"))
    return flows_from(args.flows, given_options(given, flows=True))

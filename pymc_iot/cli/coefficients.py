"""Set the coefficients of saved fits side by side."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import pymc_iot as iot
from pymc_iot.atomic import atomic
from pymc_iot.cli.predict import checked_output, load_result, posterior_path, say
from pymc_iot.cli.values import SEVERAL
from pymc_iot.errors import InputError

FORMATS = (".csv", ".xlsx", ".tex", ".md")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot coefficients``."""
    add = parser.add_argument
    add("posteriors", nargs="+", metavar="FIT", help="each fit's posterior.nc, or its folder")
    add("--names", metavar="NAME", help="the columns' headings; by default the fits'", **SEVERAL)
    add(
        "--sign",
        choices=("cost", "regression"),
        default="cost",
        help="a cost is positive where there is less flow, and a regression's where there is more",
    )
    add("--interval", action="store_true", help="give 90%% intervals, not standard deviations")
    add("--percent", action="store_true", help="add each dummy's effect on the flow, in percent")
    add("-o", "--output", metavar="FILE", help="write the table as .csv, .xlsx, .tex or .md")
    add("--force", action="store_true", help="replace that file if it exists")


def _name(source: Path) -> str:
    return source.resolve().parent.name if source.name == "posterior.nc" else source.stem


def run(args: Namespace) -> int:
    """Print the table, and write it if a file is named."""
    from pymc_iot.tables.exporting import export, extension

    sources = [posterior_path(name) for name in args.posteriors]
    names = args.names or [_name(source) for source in sources]
    if not len(set(names)) == len(names) == len(sources):
        raise InputError(f"Give --names a different name for each of the {len(sources)} fits.")
    output = checked_output(args, sources, FORMATS)
    fits = {name: load_result(source) for name, source in zip(names, sources, strict=True)}
    table = iot.coefficients(fits, sign=args.sign, interval=args.interval, percent=args.percent)
    if output and (kind := extension(output, FORMATS)) in (".tex", ".md"):
        text = table.to_latex() if kind == ".tex" else table.to_markdown() + "\n"
        with atomic(output) as temporary:
            temporary.write_text(text, encoding="utf-8")
    elif output:
        export(table, output)
    say([repr(table), *table.attrs["cautions"]], output)
    return 0

"""Write the report of a saved fit again."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import pymc_iot as iot
from pymc_iot.atomic import check_writable
from pymc_iot.cli.equilibrium import (
    add_equilibrium_arguments,
    add_set_all,
    arguments_of,
    with_set_all,
)
from pymc_iot.cli.predict import posterior_path
from pymc_iot.cli.what_if_arguments import (
    add_what_if_arguments,
    what_if_files,
    what_if_flags,
    with_files,
)
from pymc_iot.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot report``."""
    parser.add_argument("posterior", help="the posterior.nc of a fit, or the folder that holds it")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="by default report.html, beside the posterior"
    )
    parser.add_argument(
        "--coordinates", metavar="FILE", help="each place's longitude and latitude, to draw a map"
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    add_what_if_arguments(parser)
    add_set_all(parser.add_argument)
    add_equilibrium_arguments(parser, required=False)


def _paths(args: Namespace) -> tuple[Path, Path]:
    from pymc_iot.tables.exporting import extension

    source = posterior_path(args.posterior)
    output = Path(args.output) if args.output else source.with_name("report.html")
    output = output / "report.html" if output.is_dir() else output
    if output.exists():
        names = (source, args.coordinates, *what_if_files(args))
        inputs = [Path(name) for name in names if name]
        if any(path.exists() and output.samefile(path) for path in inputs):
            raise InputError(f"{output} is an input of this command. Name another file with -o.")
        if not args.force:
            raise InputError(f"{output} exists. Replace it with --force, or name another with -o.")
    extension(output, (".html", ".htm"))
    return source, output


def run(args: Namespace) -> int:
    """Write the report, and print whether the fit can be trusted."""
    what_if = with_set_all(what_if_flags(args), args)
    if args.numeraire and not args.substitution:
        raise InputError("--numeraire matters only if prices respond. Add --substitution.")
    source, output = _paths(args)
    coordinates = None
    if args.coordinates:
        from pymc_iot.tables import read_coordinates

        coordinates = read_coordinates(args.coordinates)
    check_writable(output)

    # These import PyMC, which a mistake in the arguments should not wait for.
    from pymc_iot.reporting.page import headline, leading_findings
    from pymc_iot.reporting.study import Study
    from pymc_iot.results.storage import load

    study = Study(load(source))
    if args.coordinates:  # now that the places are known, from the column that holds them
        coordinates = read_coordinates(args.coordinates, labels=study.table.places)
    asked = any(what_if.values()) or args.covariates or args.margins
    changes = with_files(what_if, args, study.fit) if asked else None
    responding = arguments_of(changes or {}, args) if args.substitution else None
    iot.report(study, output, coordinates, what_if=changes, equilibrium=responding)
    print(headline(study), *[leading_findings(study)] if study.is_transport else [], sep="\n")
    print(f"Wrote {output}")
    return 0

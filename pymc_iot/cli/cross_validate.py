"""Hide pairs, refit, and score the predictions beside the gravity regression's."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import pymc_iot as iot
from pymc_iot.cli.model_arguments import add_model_arguments, model_choices, read_places
from pymc_iot.cli.other_files import show_notes
from pymc_iot.cli.place_arguments import place_files
from pymc_iot.cli.predict import AS_TABLE, checked_output
from pymc_iot.cli.sampler_arguments import add_sampler_arguments, sampler_choices
from pymc_iot.cli.table_arguments import add_table_arguments, read_table
from pymc_iot.cli.values import whole


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot cross-validate``."""
    add = parser.add_argument
    add("--folds", type=whole(2), default=5, metavar="N", help="default: 5")
    add("-o", "--output", type=Path, metavar="FILE", help=f"write the scores {AS_TABLE}")
    add("--force", action="store_true", help="replace that file if it exists")
    add("--workers", type=whole(1), metavar="N", help="local processes; default: one for each core")
    add_table_arguments(parser)
    add_model_arguments(parser)
    add_sampler_arguments(parser)


def scores(args: Namespace, flows: Any, choices: dict[str, Any], folds: int) -> Any:
    sampling = sampler_choices(args)
    return iot.cross_validate(flows, folds=folds, workers=args.workers, **choices, **sampling)


def run(args: Namespace) -> int:
    """Print the scores, and write them if a file is named."""
    from pymc_iot.tables.exporting import TABLES, export

    output = checked_output(args, [args.flows, *place_files(args)], TABLES)
    flows = read_table(args)
    show_notes(args.flows, flows.attrs)
    frame = scores(args, flows, model_choices(args, flows, read_places(args, flows)), args.folds)
    print(frame.to_string(float_format="{:,.3f}".format))
    print("Intervals are 90%.")
    if (r_hat := frame.attrs["r_hat"]) > 0:  # One chain, or Laplace's method, has none.
        print(f"The largest R-hat in any fold is {r_hat:.3f}.")
    if output:
        export(frame, output, digits=6)
        print(f"Wrote {output}")
    return 0

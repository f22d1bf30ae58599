"""From a file of flows to a posterior, a summary and a report."""

import gc
import logging
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pymc_iot as iot
from pymc_iot.atomic import check_writable
from pymc_iot.cli import INTERRUPTED
from pymc_iot.cli.cross_validate import scores
from pymc_iot.cli.each import add_each_arguments, fit_each
from pymc_iot.cli.model_arguments import add_model_arguments, model_choices, read_places
from pymc_iot.cli.other_files import show_notes
from pymc_iot.cli.outputs import CHECKPOINT, DERIVED, POSTERIOR, sample_and_save, write_derived
from pymc_iot.cli.sampler_arguments import add_sampler_arguments, sampler_choices
from pymc_iot.cli.table_arguments import add_table_arguments, read_table
from pymc_iot.cli.values import whole
from pymc_iot.errors import InputError
from pymc_iot.resources import within_memory

logger = logging.getLogger(__name__)


def add_output_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("out"), metavar="FOLDER", help="default: out")
    add("--force", action="store_true", help="replace earlier results in that folder")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot fit``."""
    add_output_arguments(parser)
    parser.add_argument("--resume", action="store_true", help="go on with a stopped run")
    parser.add_argument(
        "--cross-validate",
        type=whole(2),
        metavar="FOLDS",
        help="also score hidden pairs, in the report",
    )
    add_table_arguments(parser)
    add_model_arguments(parser)
    add_sampler_arguments(parser)
    add_each_arguments(parser)


def check_folder(args: Namespace, *others: str) -> None:
    """Refuse to replace earlier results, or these other files, without being told to."""
    folder = args.output
    if args.resume and (folder / CHECKPOINT).exists():
        return
    if (folder / CHECKPOINT).exists() and not args.force:
        raise InputError(
            f"{folder} holds an unfinished run. Add --resume to go on with it, or --force to "
            "start afresh."
        )
    earlier = [name for name in (POSTERIOR, *DERIVED, *others) if (folder / name).exists()]
    if earlier and not args.force:
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Add --force to replace them, or choose "
            "another folder with -o."
        )
    if args.resume:
        logger.info("There is no checkpoint in %s, so the run starts from the beginning.", folder)


@within_memory("This fit", "Merge zones, or keep fewer draws")
def run(args: Namespace, truth: Any = None, what_if: Any = None) -> int:
    """Check all the input, and only then sample. The demo gives the report the other arguments."""
    sampling = sampler_choices(args)
    if args.each and args.cross_validate:
        raise InputError("--cross-validate is for one model. Use it without --each.")
    if args.each:
        args.by = list(dict.fromkeys([*(args.by or []), args.each]))
    elif args.workers or args.scheduler:
        raise InputError("--workers and --scheduler need --each. For one fit, use --cores.")
    else:
        check_folder(args)
    flows = read_table(args)
    show_notes(args.flows, flows.attrs)
    coordinates = read_places(args, flows)
    choices = model_choices(args, flows, coordinates)
    folder = args.output
    for name in (POSTERIOR, *DERIVED):
        check_writable(folder / name)
    if args.each:
        return fit_each(args, flows, choices, sampling, coordinates)

    model = iot.build_model(flows, **choices)
    if not args.resume:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    from pymc_iot.gravity.blocks import LARGE
    from pymc_iot.inference.gravity_posterior import takes_hours

    if args.method == "auto" and sampling["method"] == "nuts" and takes_hours(model):
        sampling["method"] = "auto"
    idata, is_stopped = sample_and_save(
        partial(iot.sample, model, checkpoint=folder / CHECKPOINT, **sampling),
        args.command,
        folder,
        coordinates,
        **({} if truth is None else {"truth": truth}),
    )
    del model
    if flows.size > LARGE:  # The model's cycles hold several tables, and the report builds another.
        gc.collect()
    if is_stopped:
        return INTERRUPTED

    unscored = None
    if args.cross_validate:
        try:
            found = scores(args, flows, choices, args.cross_validate)
        except InputError as error:  # The fit itself is sound, so it still gets its report.
            unscored = InputError(f"The report has no cross-validation. {error}")
        else:
            idata["cross_validation"] = found.to_xarray()
            iot.save(idata, folder / POSTERIOR)

    from pymc_iot.reporting.page import headline, leading_findings
    from pymc_iot.reporting.study import Study

    logger.info("Saved %s. Writing the report.", folder / POSTERIOR)
    written = write_derived(
        study := Study(idata), *(folder / name for name in DERIVED), what_if=what_if
    )
    print(headline(study), leading_findings(study), sep="\n")
    print(f"Wrote {', '.join(map(str, [folder / POSTERIOR, *written]))}.")
    if unscored:
        raise unscored
    return 0

"""From a file of couples to the affinities between their traits."""

from argparse import ArgumentParser, Namespace
from functools import partial

import pymc_iot as iot
from pymc_iot.atomic import check_writable
from pymc_iot.cli import INTERRUPTED
from pymc_iot.cli.fit import add_output_arguments
from pymc_iot.cli.model_arguments import show_notes
from pymc_iot.cli.outputs import DERIVED, POSTERIOR, sample_and_save, write_derived
from pymc_iot.cli.sampler_arguments import add_sampler_arguments, sampler_choices
from pymc_iot.cli.values import SEVERAL
from pymc_iot.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot match``."""
    add_output_arguments(parser)
    add = parser.add_argument_group("the couples").add_argument
    add("couples", help="a file with a row for each couple")
    for side, example in (("left", "husband_*"), ("right", "wife_*")):
        about = f"that side's traits: names, or patterns such as '{example}'"
        add(f"--{side}", required=True, metavar="COLUMN", help=about, **SEVERAL)
    add("--missing", metavar="CODE", help="codes that mark a gap, such as -99", **SEVERAL)
    add("--sheet", help="the sheet of a workbook")
    add("--encoding", help="the text's encoding, if it is not recognised")
    add("--decimal", choices=[".", ","], help="the decimal mark, if it is ambiguous")
    add = parser.add_argument_group("the model").add_argument
    add("--prior", choices=["wide", "sparse", "low-rank"], default="wide", help="default: wide")
    add(
        "--likelihood",
        choices=["auto", "normal", "exact"],
        default="auto",
        help="by default normal, if that passes its check against the exact one",
    )
    add_sampler_arguments(parser)
    parser.set_defaults(solver="sinkhorn")


def run(args: Namespace) -> int:
    """Check all the input, and only then sample."""
    from pymc_iot.tables.options import Options
    from pymc_iot.tables.records import Records

    sampling, folder = sampler_choices(args), args.output
    earlier = [name for name in (POSTERIOR, *DERIVED) if (folder / name).exists()]
    if earlier and not args.force:
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Add --force to replace them, or choose "
            "another folder with -o."
        )
    reading = {name: getattr(args, name) for name in ("sheet", "encoding", "decimal")}
    records = Records(args.couples, Options(**reading, missing=tuple(args.missing), flows=False))
    left, right = records.matching(args.left, "--left"), records.matching(args.right, "--right")
    if both := [name for name in left if name in right]:
        raise InputError(f"Both --left and --right match {both[0]!r}. Narrow one of them.")
    frame = records.frame(left + right)
    show_notes(args.couples, frame.attrs)
    for name in (POSTERIOR, *DERIVED):
        check_writable(folder / name)
    try:
        model = iot.build_matching(
            frame[left], frame[right], prior=args.prior, likelihood=args.likelihood
        )
    except InputError as error:
        raise InputError(f"{args.couples}: {error}") from None
    idata, is_stopped = sample_and_save(
        partial(iot.sample, model, **sampling), args.command, folder
    )
    if is_stopped:
        return INTERRUPTED

    from pymc_iot.reporting.page import headline
    from pymc_iot.reporting.study import Study

    written = write_derived(study := Study(idata), *(folder / name for name in DERIVED))
    print(headline(study))
    print(f"Wrote {', '.join(map(str, [folder / POSTERIOR, *written]))}.")
    return 0

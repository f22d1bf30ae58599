"""Draw the flows to come, from a saved fit with a drift."""

from argparse import ArgumentParser, Namespace
from typing import Any

import pymc_iot as iot
from pymc_iot.cli.predict import AS_MATRICES, checked_paths, load_fit, show
from pymc_iot.cli.values import whole
from pymc_iot.cli.what_if_arguments import read_margins

_LARGEST_SHOWN = 10


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot forecast``."""
    add = parser.add_argument
    add("posterior", help="the posterior.nc of a fit, or the folder that holds it")
    add("--steps", type=whole(1), default=1, metavar="N", help="how far ahead; default: 1")
    add(
        "--margins",
        metavar="FILE",
        help="known totals as CSV: place, outflow, inflow and any strata",
    )
    add("--covariates", metavar="FILE", help="the covariates to come; by default their last values")
    add("-o", "--output", metavar="FILE", help=f"write medians and 90%% intervals {AS_MATRICES}")
    add("--force", action="store_true", help="replace that file if it exists")
    add("--max-draws", type=whole(1), metavar="N", help="use about this many draws")
    add("--seed", type=whole(0), default=0, metavar="N", help="default: 0")


def run(args: Namespace) -> int:
    """Print the largest flows to come, and write all of them if a file is named."""
    source, output = checked_paths(args)
    fit = load_fit(source)
    strata = [str(x) for x in fit.stored["flow_table"].dims[:-2] if x != "report"]
    # For one step, the files need no column for the drift.
    labelled = strata[args.steps == 1 :]
    given: dict[str, Any] = read_margins(args.margins, labelled) if args.margins else {}
    if args.covariates:
        given["covariates"] = iot.read_covariates(args.covariates, by=labelled or None)
    flows = iot.forecast(fit, args.steps, max_draws=args.max_draws, random_seed=args.seed, **given)
    bounds = flows.quantile([0.5, 0.05, 0.95], ("chain", "draw"), skipna=False)
    bounds["quantile"] = ["median", "lower", "upper"]
    frame = bounds.to_dataset("quantile").to_dataframe(bounds.dims[1:]).dropna()
    largest = frame.nlargest(_LARGEST_SHOWN, "median").reset_index()
    table = largest.to_string(
        index=False, float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}"
    )
    show(
        fit,
        frame,
        [f"Given: {flows.attrs['given']}.", "The largest flows, with 90% intervals:", table],
        output,
    )
    return 0

"""The flags that steer the sampler."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from pymc_iot.cli.values import SEVERAL, assignment, positive, whole
from pymc_iot.errors import InputError

_PASSED_ON = (
    "draws",
    "tune",
    "thin",
    "chains",
    "cores",
    "random_seed",
    "target_accept",
    "max_treedepth",
)


def add_sampler_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add(
        "--method",
        choices=["auto", "laplace", "metropolis", "nuts"],
        default="auto",
        help="by default NUTS; Laplace's approximation where that would take hours; and with the "
        "exact solver, the paper's 500,000 Metropolis sweeps",
    )
    add("--draws", type=whole(1), metavar="N", help="draws kept in each chain")
    add("--tune", type=whole(0), metavar="N", help="warm-up steps")
    add("--thin", type=whole(1), metavar="N", help="steps for each kept draw")
    add("--chains", type=whole(1), metavar="N", help="default: 4")
    add("--cores", type=whole(1), metavar="N", help="chains run at once")
    add(
        "--seed",
        "--random-seed",
        dest="random_seed",
        type=whole(0),
        metavar="N",
        help="repeat a run",
    )
    add(
        "--target-accept",
        type=partial(positive, below=1),
        metavar="P",
        help="NUTS; default: 0.9, or 0.65 on a large graph",
    )
    add(
        "--max-treedepth",
        type=whole(1),
        metavar="N",
        help="NUTS; default: 10, or 7 on a large graph",
    )
    add(
        "--scales",
        type=assignment(positive),
        metavar="NAME=SIZE",
        help="Metropolis: fix proposal sizes, such as u=0.02 v=0.02 f=0.04",
        **SEVERAL,
    )
    add("--temperatures", type=whole(1), default=1, metavar="N", help="Metropolis: tempering")
    add("--no-progress", action="store_true", help="show no progress bar")


def sampler_choices(args: Namespace) -> dict[str, Any]:
    """The arguments of `sample`, with the method settled."""
    needs_metropolis = {
        "--solver exact, whose plan has no gradient in the cost,": args.solver == "exact",
        "--scales": args.scales,
        "--temperatures": args.temperatures > 1,
    }
    method = args.method
    for reason in filter(needs_metropolis.get, needs_metropolis):
        if args.method in ("nuts", "laplace"):
            raise InputError(f"{reason} needs --method metropolis, not {args.method}.")
        method = "metropolis"
    return {name: getattr(args, name) for name in _PASSED_ON if getattr(args, name) is not None} | {
        "method": "nuts" if method == "auto" else method,
        "scales": dict(args.scales) or None,
        "temperatures": args.temperatures,
        "progressbar": not args.no_progress,
    }

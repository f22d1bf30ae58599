"""Ask a saved fit of trade who would gain and who would lose."""

import textwrap
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

import pymc_iot as iot
from pymc_iot.cli.predict import AS_TABLE, checked_paths, load_fit, show
from pymc_iot.cli.values import Once, positive, whole
from pymc_iot.cli.what_if_arguments import (
    _mapping,
    _value,
    add_what_if_arguments,
    what_if_flags,
    with_files,
)
from pymc_iot.errors import InputError

_LARGEST_SHOWN = 12
_CHANGES = ("covariates", "close", "strata")


def _substitution(text: str) -> float:
    if (value := positive(text)) <= 1:
        raise ArgumentTypeError(f"{text!r} is not above 1: it is the trade elasticity plus 1")
    return value


def add_equilibrium_arguments(parser: ArgumentParser, required: bool) -> None:
    """The flags that ``pymc-iot report`` shares."""
    add = parser.add_argument_group("prices and incomes").add_argument
    add(
        "--substitution",
        type=_substitution,
        required=required,
        metavar="SIGMA",
        help="let prices and incomes respond, with this elasticity of substitution, such as 7",
    )
    add("--numeraire", metavar="PLACE", help="hold its price index; by default world output")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot equilibrium``."""
    add = parser.add_argument
    add("posterior", help="the posterior.nc of a fit with domestic sales, or its folder")
    add("-o", "--output", metavar="FILE", help=f"write every place's changes {AS_TABLE}")
    add("--force", action="store_true", help="replace that file if it exists")
    add("--max-draws", type=whole(1), metavar="N", help="use about this many draws")
    add_equilibrium_arguments(parser, required=True)
    # Of the flags of `predict`, only these apply. The rest keep their defaults, for its parser.
    add_what_if_arguments(others := ArgumentParser())
    parser.set_defaults(**vars(others.parse_args([])))
    add = parser.add_argument_group("what-ifs", "Combine any of these.").add_argument
    for flag, names, purpose in (
        ("--close", "A B", "shut a border, both ways"),
        ("--set", "COVARIATE ORIGIN DESTINATION VALUE", "change one pair's covariate, one way"),
        ("--in", "STRATUM VALUE", "solve only there, such as: --in year 1994"),
    ):
        metavar = tuple(names.split())
        add(flag, nargs=len(metavar), metavar=metavar, action="append", help=purpose)
    add("--covariates", metavar="FILE", action=Once, help="new values of whole covariates")
    add_set_all(add)


def add_set_all(add: Any) -> None:
    add(
        "--set-all",
        nargs=2,
        metavar=("COVARIATE", "VALUE"),
        action="append",
        default=[],
        help="give a covariate one value for every pair",
    )


def with_set_all(what_if: dict[str, Any], args: Namespace) -> dict[str, Any]:
    covariates = dict(what_if["covariates"])
    for (name,), value in _mapping(args.set_all, "--set-all", _value).items():
        if name in covariates:
            raise InputError(f"--set-all and another flag both change {name}. Keep one.")
        covariates[name] = value
    return what_if | {"covariates": covariates}


def arguments_of(what_if: dict[str, Any], args: Namespace) -> dict[str, Any]:
    """The arguments of `equilibrium`, from those of `predict`."""
    given = [name for name, x in what_if.items() if hasattr(x, "columns") or x]
    if others := [name for name in given if name not in _CHANGES]:
        raise InputError(
            f"With --substitution, a what-if cannot set {', '.join(others)}. Change the costs with "
            "--set, --set-all, --covariates or --close."
        )
    changes = {name: what_if[name] for name in _CHANGES if what_if.get(name)}
    return changes | {"substitution": args.substitution, "numeraire": args.numeraire}


def run(args: Namespace) -> int:
    """Print the largest gains and losses, and write all of them if a file is named."""
    what_if = with_set_all(what_if_flags(args), args)
    if not (any(what_if[name] for name in ("covariates", "close")) or args.covariates):
        raise InputError("Say what changes, with --set, --set-all, --covariates or --close.")
    source, output = checked_paths(args, of_pairs=False)

    # These import PyMC, which a mistake in the arguments should not wait for.
    from pymc_iot.analysis.equilibrium import MEASURES, assumptions, summarised
    from pymc_iot.reporting.welfare import extremes, ranked

    fit = load_fit(source)
    arguments = arguments_of(with_files(what_if, args, fit), args)
    result = iot.equilibrium(fit, max_draws=args.max_draws, **arguments)
    frame = ranked(result)
    top, shown = extremes(frame, _LARGEST_SHOWN).rename_axis(None), {}
    for name in MEASURES:
        levels = top[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        shown[name.replace("_", " ")] = [_with_interval(*x) for x in levels]
    part = f", for {len(top)} of {len(frame):,}" if len(top) < len(frame) else ""
    lines = [
        f"What if: {result.attrs['what_if']}.",
        f"Changes in percent, with 90% intervals{part}:",
        top[[]].assign(**shown).to_string(),
        textwrap.fill(assumptions(result), 100),
    ]
    show(fit, summarised(result), lines, output)
    return 0


def _with_interval(*levels: float) -> str:
    digits = next((k for k in range(1, 6) if max(map(abs, levels)) * 10**k >= 10), 6)
    return "{} ({} to {})".format(*(f"{x:+z.{digits}f}" for x in levels))

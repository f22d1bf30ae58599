"""Two fits: migration among six countries as two sources count it, and a map with known costs."""

import logging
import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path

from pymc_iot.cli import fit
from pymc_iot.cli.sampler_arguments import add_sampler_arguments

logger = logging.getLogger(__name__)

FLOWS, PLACES = "simulated_flows.csv", "simulated_places.csv"
SEED = 1


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot demo``."""
    fit.add_output_arguments(parser)
    add_sampler_arguments(parser)
    parser.set_defaults(random_seed=SEED)


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _as_fit(args: Namespace, *given: object, folder: Path | None = None) -> Namespace:
    """The arguments of a fit. Its report gives that command, whose model can be changed."""
    parser, words = ArgumentParser(), [str(word) for word in given]
    fit.add_arguments(parser)
    elsewhere = ["-o", str(folder)] if folder else []
    found = parser.parse_args([*words, *elsewhere], namespace=copy(args))
    seed = ["--seed", str(SEED)] * (args.random_seed == SEED)
    own = shlex.split(args.command)[2:]
    found.command = shlex.join(["pymc-iot", "fit", *words, *seed, *own, *elsewhere])
    return found


@contextmanager
def _without_choices() -> Iterator[None]:
    """The demo's user chose no model, so can do nothing about what is decided for one."""
    model = logging.getLogger("pymc_iot.model")
    level = model.level
    model.setLevel(logging.WARNING)
    try:
        yield
    finally:
        model.setLevel(level)


@_without_choices()
def run(args: Namespace) -> int:
    """Run ``pymc-iot fit`` on the files that ship with the package, and then on simulated ones."""
    from pymc_iot.cli import simulated_map
    from pymc_iot.tables import write_csv
    from pymc_iot.tables.examples import example_path

    flows, borders, places = (
        _short(example_path(f"six_countries{part}.csv"))
        for part in ("", "_borders", "_coordinates")
    )
    real = _as_fit(
        args, flows, "--value", "receiver", "sender", "--edges", borders, "--coordinates", places
    )
    folder = args.output / "simulated"
    simulated = _as_fit(
        args,
        *(folder / FLOWS, "--value", "flow", "--covariates", *simulated_map.BETA),
        *("--coordinates", folder / PLACES),
        folder=folder,
    )
    fit.check_folder(real)
    fit.check_folder(simulated, FLOWS, PLACES)

    logger.info("1 of 2: migration among six countries, counted by senders and by receivers.")
    if status := fit.run(real):
        return status
    logger.info("\n2 of 2: a simulated map, whose true costs are known.")
    folder.mkdir(exist_ok=True)
    for name, table in zip((FLOWS, PLACES), simulated_map.tables(), strict=True):
        write_csv(table, folder / name, float_format="%.6g", encoding="utf-8")
    opened = {"covariates": {"border": 0}, "max_draws": 400}
    return fit.run(simulated, simulated_map.truth(), opened)

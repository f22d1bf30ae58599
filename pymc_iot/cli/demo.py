"""Migration among six countries, as counted by the senders and by the receivers."""

from argparse import ArgumentParser, Namespace

from pymc_iot.cli import fit
from pymc_iot.cli.sampler_arguments import add_sampler_arguments


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pymc-iot demo``."""
    fit.add_output_arguments(parser)
    add_sampler_arguments(parser)
    parser.set_defaults(random_seed=1)


def run(args: Namespace) -> int:
    """Run ``pymc-iot fit`` on the files that ship with the package."""
    from pymc_iot.tables.examples import example_path

    flows, borders, coordinates = (
        str(example_path(f"six_countries{part}.csv")) for part in ("", "_borders", "_coordinates")
    )
    parser = ArgumentParser()
    fit.add_arguments(parser)
    words = [flows, "--value", "receiver", "sender", "--edges", borders]
    return fit.run(parser.parse_args([*words, "--coordinates", coordinates], namespace=args))

"""The `pymc-iot` command. Nothing here imports PyMC, so help and input errors come at once."""

import argparse
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from pymc_iot import __version__, imports
from pymc_iot.cli import INTERRUPTED
from pymc_iot.errors import InputError

COMMANDS = {
    "coefficients": "set the coefficients of saved fits side by side, in one table",
    "cross-validate": "hide pairs, and score a model's predictions beside the gravity regression's",
    "demo": "fit the six-country example and a simulated map, and write their reports",
    "equilibrium": "say who gains and loses from a change in trade costs, as prices respond",
    "fit": "fit a table of flows, and write the posterior, a summary and a report",
    "forecast": "draw the flows to come, from a saved fit with a drift",
    "inspect": "show what a file holds, before anything is fitted",
    "match": "fit a file of couples: which traits attract each other",
    "predict": "say how a saved fit's flows would change under a what-if",
    "report": "write the report of a saved fit",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pymc-iot",
        description="Infer the costs behind a table of who went where, and say how sure they are.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        module = import_module(f"pymc_iot.cli.{name.replace('-', '_')}")
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    own_process = argv is None
    argv = sys.argv[1:] if argv is None else argv
    args = build_parser().parse_args(argv)
    if own_process:
        imports.shorten(() if getattr(args, "scheduler", None) else ("jax", "dask", "distributed"))
        # PyTensor would note where each of thousands of variables was made.
        os.environ["PYTENSOR_FLAGS"] = f"traceback__limit=0,{os.environ.get('PYTENSOR_FLAGS', '')}"
    args.command = shlex.join(["pymc-iot", *argv])
    logger = logging.getLogger("pymc_iot")
    handler = logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # It is about PyTensor's C backend, which no command uses.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            return int(args.run(args))
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough; stop Python complaining as it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    finally:
        logger.removeHandler(handler)
        logger.propagate = True

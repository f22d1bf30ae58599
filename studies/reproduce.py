"""Repeat the experiments of Stuart and Wolfram, "Inverse Optimal Transport" (arXiv:1905.03950).

Prints the tables of docs/reproduction.md and draws its figures.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pymc_iot.errors import InputError
from studies.reproduce_claims import CLAIMS, acceptance_table
from studies.reproduce_figures import all_figures
from studies.reproduce_runs import PAPER_SWEEPS, Study

FEWEST_SWEEPS = 100


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.2f}" if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.map(cell).values]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def publish(study: Study, images: Path) -> None:
    images.mkdir(parents=True, exist_ok=True)
    print(f"## Acceptance rates\n\n{markdown(acceptance_table(study))}\n")
    for number, claim in enumerate(CLAIMS, 1):
        table = pd.DataFrame(claim.measure(study))
        result = markdown(table) if len(table) else "Not run: it needs --europe."
        print(f"### {number}. {claim.statement}\n\n{result}\n", flush=True)
    for name, figure in all_figures(study):
        figure.savefig(images / f"reproduction_{name}.png", dpi=90)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.reproduce", description=__doc__)
    add = parser.add_argument
    add("--europe", nargs=2, type=Path, metavar=("FLOWS", "BORDERS"), help="a real table's files")
    add("--sweeps", type=int, default=PAPER_SWEEPS, help="of each chain (default: %(default)s)")
    add("--truths", type=int, default=3, help="simulated for each cost (default: %(default)s)")
    add("--images", type=Path, default=Path("out/reproduction"), help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    if options.sweeps < FEWEST_SWEEPS or options.truths < 1:
        parser.error(f"--sweeps must be at least {FEWEST_SWEEPS}, and --truths at least 1.")
    study = Study(options.sweeps, tuple(range(1, options.truths + 1)), options.europe)
    try:
        publish(study, options.images)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()

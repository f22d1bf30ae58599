"""Simulation-based calibration. Run ``python -m studies.calibration`` in a clone.

Each replication draws parameters from the prior and a table from the model, and fits that table.
If the posterior is right, the true value's rank among the draws is uniform. An interrupted run
resumes. The tables and plots cover every study that has been run into the folder.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from studies.calibration_mixing import measure_mixing, summarise_mixing
from studies.calibration_models import STUDIES
from studies.calibration_plots import draw
from studies.calibration_ranks import by_quantity, run, summarise

MIXING = "mixing"
FALSE_ALARMS = 0.05


def report(folder: Path) -> bool:
    """Print the tables and draw the plots. Returns whether each study came out as it should."""
    if (path := folder / f"{MIXING}.csv").exists():
        print(summarise_mixing(pd.read_csv(path)).round(2).to_string(), end="\n\n")
    paths = {name: folder / f"{name}.csv" for name in STUDIES}
    measured = {name: pd.read_csv(path) for name, path in paths.items() if path.exists()}
    if not measured:
        return True
    draw({STUDIES[name].title: by_quantity(x) for name, x in measured.items()}, folder)
    summary = pd.DataFrame([summarise(x) for x in measured.values()], list(measured))
    summary["uniform"] = summary["p_value"] > FALSE_ALARMS / len(STUDIES)
    summary.to_csv(folder / "summary.csv", index_label="study")
    print(summary.to_string(float_format="{:.3g}".format))
    return summary["uniform"].tolist() == [STUDIES[name].fitted is None for name in measured]


def main(arguments: Sequence[str] | None = None) -> int:
    names = [*STUDIES, MIXING]
    parser = argparse.ArgumentParser(prog="python -m studies.calibration", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=names, default=names, help="studies to run")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--tables", type=int, default=10, help="for each row of the mixing study")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/calibration"))
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, help="local processes; by default one for each core")
    where.add_argument("--scheduler", help="a Dask scheduler whose workers can import this clone")
    options = parser.parse_args(arguments)
    if min(options.replications, options.tables) < 2:
        parser.error("--replications and --tables must be at least 2.")

    place = {"workers": options.workers, "client": options.scheduler}
    for name in options.only:
        print(f"Running {name}.", flush=True)
        folder = options.output / name
        if name == MIXING:
            measured = measure_mixing(options.tables, folder, **place)
        else:
            measured = run(STUDIES[name], options.replications, folder, **place)
        measured.to_csv(options.output / f"{name}.csv", index=False)
    return 0 if report(options.output) else 1


if __name__ == "__main__":
    raise SystemExit(main())

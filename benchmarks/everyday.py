"""Tables of 50 to 200 places, from `build_model` to the result, against pyfixest on the clock."""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyfixest
import xarray as xr

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import public_tables
from benchmarks.wait import seconds
from pymc_iot.results.convergence import convergence

DRAWS = ("chain", "draw")
REPEATS = 5
"""Python's collector adds a quarter of a second to about one fit in four."""


def on_the_clock(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.monotonic()
    return work(*arguments, **options), time.monotonic() - began


def by_pyfixest(flows: xr.DataArray, facts: dict, with_pairs: bool) -> float:
    frame = xr.Dataset({"flow": flows, **facts}).to_dataframe().dropna().reset_index()
    ends = np.sort(frame[["origin", "destination"]].to_numpy(str), axis=1)
    frame["pair"] = np.char.add(ends[:, 0], ends[:, 1])
    frame = frame if with_pairs else frame.query("origin != destination")
    effects = [x + "^year" * ("year" in frame) for x in ("origin", "destination")]
    formula = f"flow ~ {' + '.join(facts)} | {' + '.join(effects + ['pair'] * with_pairs)}"
    times = [on_the_clock(pyfixest.fepois, formula, frame, {"CRV1": "pair"})[1] for _ in range(3)]
    return min(times)


def ours(flows: xr.DataArray, facts: dict, with_pairs: bool, **options: Any) -> xr.DataTree:
    cost, choices = iot.LinearCost(facts), {}
    if with_pairs:
        cost += iot.PairEffects(symmetric=True)
        choices = {"noise": iot.QuasiPoisson(), "diagonal": "include"}
    model = iot.build_model(flows, cost, **choices)
    return iot.sample(model, random_seed=1, progressbar=False, **options)


def validation(folder: Path) -> None:
    flows, facts = public.world(folder)
    baseline = by_pyfixest(flows, facts, False)
    _, taken = on_the_clock(iot.cross_validate, flows, iot.LinearCost(facts), progressbar=False)
    print(f"cross_validate on the world: {taken:.0f} s, {taken / baseline:.0f} times pyfixest")


def first_command(folder: Path) -> None:
    """From file to report with empty caches, against an import before it and one after it."""
    importing = (sys.executable, "-c", "import pymc, arviz")
    command = [Path(sys.executable).with_name("pymc-iot"), "fit", folder / "trade.csv.gz"]
    command += ["--value", "flow", "--by", "year"]
    command += ["--covariates", "log_distance", "border", "language", "colony"]
    with tempfile.TemporaryDirectory() as caches, tempfile.TemporaryDirectory() as out:
        before = min(seconds(caches, *importing) for _ in range(2))
        taken = seconds(caches, *command, "-o", out)
        baseline = (before + seconds(caches, *importing)) / 2
    print(f"pymc-iot fit on trade: {taken:.0f} s, {taken / baseline:.1f} times the import")


def fits(folder: Path) -> None:
    flows, facts = public.agreements(folder)
    tables = {
        "trade": (*public.trade_panel(folder), False),
        "world": (*public.world(folder), False),
        "agreements": (flows, {"agreement": facts["agreement"]}, True),
    }
    ours(*public.trade(folder), False, draws=10, tune=10)  # To load the libraries.
    for name, table in tables.items():
        baseline = by_pyfixest(*table)
        print(f"{name}: pyfixest {baseline:.3f} s")
        results = []
        for method in ("laplace", "auto"):
            ratios = []
            for _ in range(REPEATS):
                result, taken = on_the_clock(ours, *table, method=method)
                ratios.append(taken / baseline)
            results.append(result)
            print(f"  {method}: median {np.median(ratios):.1f} times, of", np.round(ratios, 1))
        quick, full = results
        a, b = quick.posterior["beta"], full.posterior["beta"]
        print(
            f"  Pareto k {quick.attrs['pareto_k']:.2f}; "
            f"R-hat {convergence(full).table['r_hat'].max():.3f}; "
            f"means within {(abs(a.mean(DRAWS) - b.mean(DRAWS)) / b.std(DRAWS)).max():.2f} "
            f"spreads, and spreads within {abs(a.std(DRAWS) / b.std(DRAWS) - 1).max():.0%}",
            flush=True,
        )


def main() -> None:
    parts = {"fits": fits, "validation": validation, "command": first_command}
    parser = public_tables(__doc__)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [args.only] if args.only else parts:
        parts[name](args.folder)


if __name__ == "__main__":
    main()

"""Marriages by age and Dutch couples against their known answers, and growth with the couples."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import pymc_iot as iot
from studies.couples import normal_couples

DRAWS = ("chain", "draw")
SURPLUS, ERRORS = [-7.268, 3.365, -5.355, -1.176], [0.10, 0.25, 0.30, 0.12]
"""Of a Poisson regression on the couples and the singles, with its robust errors."""
SAMPLING: dict[str, Any] = {"random_seed": 1, "progressbar": False, "cores": 1}


def _by_age(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "singles_by_age.csv", index_col=["side", "age"])


def marriage_model(folder: Path, noise: Any) -> Any:
    marriages = iot.read_flows(
        folder / "marriages_by_age.csv", origin="husband", destination="wife"
    )
    his, hers = (marriages[dim].astype(int) for dim in ("origin", "destination"))
    gap, age, single = (his - hers) / 10, ((his + hers) / 2 - 25) / 10, _by_age(folder)["single"]
    cost = iot.LinearCost({"constant": 1 + 0 * gap, "gap": gap, "gap2": gap**2, "age": age})
    unmatched = single["husband"], single["wife"]
    return iot.build_model(marriages, cost, noise=noise, diagonal="include", unmatched=unmatched)


def more_women(folder: Path, idata: xr.DataTree) -> dict[str, float]:
    """The marriages, if a tenth more women aged 20 to 24 were available."""
    women = 1.1 * _by_age(folder)["available"]["wife"].loc[20:24]
    return iot.predict(idata, inflows=women, max_draws=1000).attrs["matches"]


def dutch_couples(folder: Path) -> tuple[pd.DataFrame, ...]:
    frame = pd.read_csv(folder / "couples.csv")
    return tuple(frame.filter(regex=f"^{side}_") for side in ("husband", "wife"))


def against_published(folder: Path, affinity: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Each mean's distance from the published one, and each spread, in standard errors."""
    known = pd.read_csv(folder / "couples_affinity.csv")
    draws = affinity.sel(
        left_trait=xr.DataArray("husband_" + known["husband"].to_numpy(object)),
        right_trait=xr.DataArray("wife_" + known["wife"].to_numpy(object)),
    )
    errors, gaps = known["standard_error"].to_numpy(), draws.mean(DRAWS).values - known["affinity"]
    return np.abs(gaps.to_numpy()) / errors, draws.std(DRAWS).values / errors


def _fit(left: pd.DataFrame, right: pd.DataFrame, method: str) -> tuple[xr.DataArray, float, float]:
    with threadpool_limits(1):
        idata = iot.sample(iot.build_matching(left, right), method=method, **SAMPLING)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return idata["posterior"]["affinity"], time.process_time(), megabytes


def in_fresh_process(*arguments: Any) -> tuple[xr.DataArray, str]:
    """The draws, and what the whole process took, imports included."""
    began = time.monotonic()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        draws, seconds, megabytes = pool.submit(_fit, *arguments).result()
    elapsed = time.monotonic() - began
    return draws, f"{seconds:.0f} s of processor, {elapsed:.0f} s elapsed, {megabytes:.0f} MB"


def couples(folder: Path) -> None:
    for method in ("laplace", "nuts"):
        draws, cost = in_fresh_process(*dutch_couples(folder), method)
        gaps, spreads = against_published(folder, draws)
        print(
            f"couples, {method}: {cost}; means within {gaps.max():.2f} errors, spreads "
            f"{spreads.min():.2f} to {spreads.max():.2f} of them"
        )


def growth(folder: Path) -> None:
    rng = np.random.default_rng(0)
    truth = np.diag(np.geomspace(0.6, 0.05, 10)) + rng.normal(0, 0.04, (10, 10))
    for count in (1000, 2500, 5000, 10_000):
        draws, cost = in_fresh_process(*normal_couples(truth, count, rng), "nuts")
        scores = (draws.mean(DRAWS) - truth) / draws.std(DRAWS)
        print(
            f"{count:,} couples: {cost}; errors of {float((scores**2).mean()) ** 0.5:.2f} spreads"
        )


def baseline(folder: Path) -> None:
    """Against the model as one would write it: a Sinkhorn solve for each gradient."""
    from benchmarks.common import timed

    sides = dutch_couples(folder)
    iot.sample(iot.build_matching(*sides), 10, 10, extras=False, **SAMPLING)
    idata, ours = timed(lambda: iot.sample(iot.build_matching(*sides), extras=False, **SAMPLING))
    gradient = iot.build_matching(*sides, likelihood="exact").compile_dlogp()
    gradient(point := {"affinity": idata["posterior"]["affinity"].values[0, 0]})
    each = min(timed(gradient, point)[1] for _ in range(3))
    steps = int(idata["sample_stats"]["n_steps"].sum())
    print(
        f"{ours:.1f} s to build and sample. An exact gradient takes {each:.2f} s, so the same "
        f"{steps:,} steps, without warm-up, would take {each * steps / ours:,.0f} times as long."
    )


def marriages(folder: Path) -> None:
    print("known surplus", SURPLUS, "robust errors", ERRORS, "what-if about 24,100")
    for noise in (iot.Poisson(), iot.QuasiPoisson()):
        idata = iot.sample(marriage_model(folder, noise), **SAMPLING)
        surplus, change = -2 * idata["posterior"]["beta"], more_women(folder, idata)
        print(
            f"{noise}: surplus {surplus.mean(DRAWS).values.round(3)}, spreads "
            f"{surplus.std(DRAWS).values.round(3)}, what-if",
            "{change:,.0f} ({change_lower:,.0f} to {change_upper:,.0f})".format(**change),
        )


def main() -> None:
    from benchmarks.common import (
        public_tables,
    )  # It imports ArviZ, which a timed process should not.

    # A child's peak memory starts from its parent's, so those parts come first.
    parts = {x.__name__: x for x in (couples, growth, baseline, marriages)}
    parser = public_tables(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    for name in filter(args.only.__contains__, parts):
        with threadpool_limits(1):
            parts[name](args.folder)


if __name__ == "__main__":
    main()

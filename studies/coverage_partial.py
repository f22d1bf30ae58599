"""Coverage and width of 90% intervals, on simulated tables that are seen only in part.

Twelve places lie in four regions, and the flows are negative binomial about a power of distance.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import pymc_iot as iot

PLACES = list("ABCDEFGHIJKL")
REGIONS = pd.Series(np.repeat(list("wxyz"), 3), PLACES)
KINDS = ("bounds", "totals", "blocks")
SHORT = {"draws": 300, "tune": 300, "chains": 1, "progressbar": False, "extras": False}


def simulated(rng: np.random.Generator) -> tuple[xr.DataArray, iot.Cost, float]:
    sites = np.repeat(rng.uniform(0, 4, (4, 2)), 3, axis=0) + rng.random((12, 2))
    distance, decay = np.log(cdist(sites, sites) + 0.3), rng.uniform(1, 2)
    shape = np.exp(rng.uniform(np.log(3), np.log(30)))
    means = 50 * np.outer(*rng.lognormal(0, 0.6, (2, 12))) * np.exp(-decay * distance)
    counts = rng.poisson(means * rng.gamma(shape, 1 / shape, means.shape)) * 1.0
    np.fill_diagonal(counts, np.nan)
    cost = iot.LinearCost({"distance": pd.DataFrame(distance, PLACES, PLACES)})
    return xr.DataArray(counts, {"origin": PLACES, "destination": PLACES}), cost, decay


def published(kind: str, flows: xr.DataArray, rng: np.random.Generator) -> dict[str, Any]:
    """Cells from 10 up; a third of the cells with the totals; or the regions with the totals."""
    if kind == "bounds":
        return {"flows": flows.where(flows >= 10), "bounds": (0, 9)}
    totals = {"outflows": flows.sum("destination"), "inflows": flows.sum("origin")}
    if kind == "totals":
        return {"flows": flows.where(rng.random(flows.shape) < 1 / 3), **totals}
    coarse = flows.to_pandas().groupby(REGIONS).sum().T.groupby(REGIONS).sum().T
    return {"flows": flows * np.nan, "blocks": (REGIONS, coarse), **totals}


def one_table(kind: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    truth, cost, decay = simulated(rng)
    given = published(kind, truth, rng)
    idata = iot.sample(iot.build_model(cost=cost, **given), random_seed=seed, **SHORT)
    beta, table = idata.posterior["beta"].values.ravel(), iot.harmonise(idata)
    hidden = truth.notnull() & given["flows"].isnull()
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return {
        "decay covered": np.quantile(beta, 0.05) < decay < np.quantile(beta, 0.95),
        "spread": beta.std(),
        "squared error": (beta.mean() - decay) ** 2,
        "cells covered": float(covered.where(hidden).mean()),
        "filled": float(table["mean"].where(hidden).sum()),
        "hidden": float(truth.where(hidden).sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=60)
    parser.add_argument("--only", choices=KINDS, nargs="+")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in args.only or KINDS:
        found = pd.DataFrame([one_table(kind, seed) for seed in range(args.tables)]).mean()
        print(
            f"{kind}: the decay is covered {found['decay covered']:.0%} of the time, with "
            f"{found['spread'] / found['squared error'] ** 0.5:.2f} times the spread that its "
            f"errors call for; hidden cells {found['cells covered']:.1%}; their filled sum is "
            f"{found['filled'] / found['hidden']:.3f} of the truth",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Coverage and width of 90% intervals with pair effects, a drift, a graph term or two reports.

The tables are those of `intervals`. Several quantities are judged on each, so the Monte Carlo error
comes from the scatter between tables. The last two kinds of model are sampled, by one short chain.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import networkx as nx
import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

import pymc_iot as iot
from benchmarks.intervals import NOISE, simulated
from pymc_iot.gravity.effects import without_effects
from pymc_iot.gravity.regression import Covariates
from pymc_iot.model.quasi.coordinates import Coordinates, Reference
from pymc_iot.model.quasi.statistics import PairOptions, Statistics
from pymc_iot.model.strata import TYPICAL_STEP
from pymc_iot.model.table import Table

SHORT = {"draws": 200, "tune": 150, "chains": 1, "progressbar": False, "extras": False}
DIMS, DRAWS, YEARS = ("year", "origin", "destination"), 400, 6
SPREADS = NOISE.references | {
    "pair_scale": Reference("log", np.log(0.5), np.array(0.7)),
    "reciprocity": Reference("logit", np.array(0.0), np.array(1.13)),
    "pair_step": Reference("log", np.log(TYPICAL_STEP), np.array(1.0)),
}

type Errors = dict[str, np.ndarray]
"""For each kind of quantity, its draws less the truth, with shape (draws, quantities)."""


def _panel(values: np.ndarray) -> Table:
    return Table(xr.DataArray(values, dims=DIMS), drift="year")


def pair_costs(places: int, seed: int) -> Errors:
    """`PairEffects()` with a drift: each pair's net cost in the last year, and its whole change."""
    rng, moves = np.random.default_rng(seed), ~np.eye(places, dtype=bool)
    sizes = rng.normal(0, 0.8, (2, places)) + rng.normal(0, 0.05, (YEARS, 2, places)).cumsum(0)
    steps = rng.normal(size=(YEARS, places, places)) * np.c_[[0.4] + [0.04] * (YEARS - 1)][:, None]
    effects = (steps + 0.6 * steps.mT).cumsum(axis=0)
    means = 300 * np.exp(sizes[:, 0, :, None] + sizes[:, 1, None] + effects)
    table = _panel(rng.poisson(means * rng.gamma(400, 1 / 400, means.shape)))
    cost, pairs = Covariates(np.zeros((0, 1, places, places))), Coordinates(SPREADS, {})
    found = Statistics(table, cost, NOISE, PairOptions(False, pairs), False).moments
    first, other = rng.normal(size=(2, DRAWS, places, places))
    alike = found.persistence[1:].prod(axis=0)
    last = found.width[-1] * (alike * first + np.sqrt(1 - alike**2) * other)
    gaps = found.centre - effects
    last, first = gaps[-1] + last, gaps[0] + found.width[0] * first
    kinds = {"levels": last, "changes": last - first}
    return {name: without_effects(x, moves)[:, moves] for name, x in kinds.items()}


def drifting_coefficient(places: int, seed: int) -> Errors:
    """Distance's coefficient in the last year, and its whole change, with its step on a grid."""
    flows, facts, _ = simulated("panel", places, seed)
    rng, years = np.random.default_rng([1, seed]), len(flows)
    distance = without_effects(facts[0, 0], moves := ~np.eye(places, dtype=bool)) * moves
    truth = 1 + rng.normal(0, 0.05, years).cumsum()
    thinning = np.exp((1 - truth[:, None, None]) * distance)
    table = _panel(rng.binomial(flows.astype(int), thinning / thinning.max()))
    unit = 1 / np.sqrt((distance[moves] ** 2).mean())
    cost = Covariates(2 * unit * np.eye(years)[..., None, None] * distance)
    found = Statistics(table, cost, NOISE, None, False)
    estimate = found.whitening @ found.fit.estimate
    logs, draws = np.linspace(-3, 3, 25), []
    weights = -(logs**2) / 2
    for k, step in enumerate(TYPICAL_STEP * np.exp(logs) / 2):
        prior = 1 + step**2 * np.minimum(*np.indices((years, years)))
        total = found.whitening @ prior @ found.whitening.T + np.eye(len(estimate))
        gain = np.linalg.solve(total, found.whitening @ prior).T
        weights[k] -= (
            estimate @ np.linalg.solve(total, estimate) + np.linalg.slogdet(total)[1]
        ) / 2
        covariance = prior - gain @ found.whitening @ prior
        draws.append(rng.multivariate_normal(gain @ estimate, covariance, DRAWS))
    chosen = (weights + rng.gumbel(size=(DRAWS, len(logs)))).argmax(axis=1)
    gaps = 2 * unit * np.array(draws)[chosen, np.arange(DRAWS)] - truth
    return {"levels": gaps[:, -1:], "changes": gaps[:, -1:] - gaps[:, :1]}


def sampled(kind: str, years: int, places: int, seed: int) -> Errors:
    """The coefficients of covariates that are alike both ways, one for every three places."""
    rng = np.random.default_rng([2, seed])
    flows, facts, sites = simulated("panel", places, seed)
    flows, distance, flat = flows[:years], facts[0, 0], np.exp(facts[0, 0])
    facts = rng.normal(0, 0.2, (min(places // 3, 8), places, places))
    facts = facts + facts.mT
    cost: iot.Cost = iot.LinearCost({f"x{k}": x for k, x in enumerate(facts)})
    log_factor = -facts.sum(axis=0)
    if kind == "graph":
        graph = nx.Graph()
        for corners in Delaunay(sites).simplices:
            nx.add_cycle(graph, corners.tolist())
        for a, b, edge in graph.edges(data=True):
            edge["weight"] = 3 * flat[a, b]
        log_factor += distance - nx.floyd_warshall_numpy(graph, range(places))
        cost += iot.GraphCost(graph, symmetric=True)
    else:
        cost += iot.LinearCost({"distance": distance})
    factor = np.exp(log_factor - log_factor[distance > distance.min()].mean())
    counts = xr.DataArray(rng.poisson(flows * factor), dims=DIMS)
    if kind == "reports":
        shares = [rng.uniform(0.4, 1, (places, 1)), rng.uniform(0.8, 1, places)]
        shares = [x * rng.lognormal(0, 0.2, distance.shape) for x in shares]
        counts = xr.DataArray(
            [rng.poisson(flows * factor * x) for x in shares], dims=("report", *DIMS)
        ).assign_coords(report=["sender", "receiver"])
    model = iot.build_model(counts.squeeze(drop=True), cost)
    beta = iot.sample(model, random_seed=seed, **SHORT).posterior["beta"]
    return {"coefficients": beta.values[0] - 1}


KINDS: dict[str, Callable[[int, int], Errors]] = {
    "pair costs": pair_costs,
    "drifting coefficient": drifting_coefficient,
    "graph": partial(sampled, "graph", 1),
    "graph, panel": partial(sampled, "graph", 3),
    "reports": partial(sampled, "reports", 1),
    "reports, panel": partial(sampled, "reports", 3),
}


def judged(kind: str, places: int, tables: int) -> dict[str, tuple[float, float, float]]:
    """The coverage, its standard error, and the spread over the root mean square error."""
    with warnings.catch_warnings(action="ignore", category=iot.FitWarning):
        fits = [KINDS[kind](places, seed) for seed in range(tables)]
    found = {}
    for name in fits[0]:
        gaps = np.stack([x[name] for x in fits], axis=1)
        covered = (np.quantile(gaps, [0.05, 0.95], axis=0).prod(axis=0) < 0).mean(axis=1)
        width = gaps.std(axis=0).mean() / np.sqrt((gaps.mean(axis=0) ** 2).mean())
        found[name] = covered.mean(), covered.std(ddof=1) / np.sqrt(tables), width
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=KINDS, default=list(KINDS))
    parser.add_argument("--places", nargs="*", type=int, default=[5, 13, 50])
    parser.add_argument("--tables", type=int, default=20)
    args = parser.parse_args()
    for kind in args.only:
        for places in args.places:
            for name, (covered, error, width) in judged(kind, places, args.tables).items():
                print(
                    f"{kind}, {places} places, {name}: covers {covered:.1%} ± {error:.1%}, "
                    f"width {width:.2f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()

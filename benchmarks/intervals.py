"""Coverage and width of the quasi-likelihood's 90% intervals, on simulated tables.

Errors last, are partly alike both ways, and move slowly over eight years. Under the default prior
the coefficients' posterior is normal, so it is taken from the regression and not sampled.
"""

import argparse

import numpy as np
import xarray as xr
from scipy import stats

from pymc_iot.gravity.covariance import Groups
from pymc_iot.gravity.effects import without_effects
from pymc_iot.gravity.regression import Covariates
from pymc_iot.model.quasi.coordinates import Coordinates, Reference
from pymc_iot.model.quasi.statistics import ErrorOptions, PairOptions, Statistics
from pymc_iot.model.table import Table

KINDS = ("one table", "panel", "rare dummy", "policy", "policy on one pair", "smooth errors")
NOISE = Coordinates(
    {
        "alpha": Reference("log", np.log(4.0), np.array(1.5)),
        "noise_slope": Reference("identity", np.array(0.0), np.array(0.25)),
    },
    {},
)


def simulated(kind: str, places: int, seed: int) -> tuple[np.ndarray, ...]:
    """Counts, covariates and sites. The last covariate, which is judged, has the coefficient 1."""
    rng, years = np.random.default_rng(seed), 8 if kind == "panel" or "policy" in kind else 1
    sites, sizes = rng.random((places, 2)), rng.normal(0, 0.8, places)
    distance = np.linalg.norm(sites[:, None] - sites, axis=-1)
    lasting, passing = (
        rng.normal(0, 0.4, distance.shape),
        rng.normal(0, 0.15, (years, *distance.shape)),
    )
    passing = (passing + passing.mT) / np.sqrt(2)
    for year in range(1, years):
        passing[year] = 0.8 * passing[year - 1] + 0.6 * passing[year]
    errors = lasting + 0.6 * lasting.T + passing
    if kind == "smooth errors":
        root = np.linalg.cholesky(np.exp(-8 * distance**2) + 1e-6 * np.eye(places))
        errors = root @ lasting @ root.T + passing
    facts, special = [np.log(distance + 0.05) + 0 * errors], np.zeros(errors.shape)
    if kind == "policy":
        start = rng.integers(1, 2 * years, distance.shape) + 99 * np.eye(places)
        facts.append(1.0 * (np.arange(years)[:, None, None] >= np.minimum(start, start.T)))
    elif kind in ("rare dummy", "policy on one pair"):
        special[years // 2 :, [0, 1], [1, 0]] = 1
        facts.append(special)
    means = np.exp(sizes[:, None] + 0.7 * sizes + rng.normal(0, 0.5, places) - sum(facts) + errors)
    means *= 500 / means[:, distance > 0].mean()
    return rng.poisson(means) * 1.0, np.array(facts), sites


def estimate(kind: str, places: int, seed: int, by_region: bool = False) -> tuple[float, ...]:
    """The last coefficient's error and spread, and whether the fit warns of dependence."""
    flows, facts, sites = simulated(kind, places, seed)
    table = Table(xr.DataArray(flows, dims=("year", "origin", "destination")))
    facts = without_effects(facts, table.allowed) * table.allowed
    units = 2 / np.sqrt((facts[..., table.allowed] ** 2).mean(axis=(1, 2)))
    cost = Covariates(facts * units[:, None, None, None])
    regions = np.unique((sites * 3).astype(int) @ [3, 1], return_inverse=True)[1]
    errors = ErrorOptions(Groups(regions, regions) if by_region else None)
    pairs = PairOptions(False, None) if "policy" in kind else None
    found = Statistics(table, cost, NOISE, pairs, False, errors)
    precision = found.whitening.T @ found.whitening
    covariance = np.linalg.inv(precision + np.eye(cost.size))
    mean = units * (covariance @ precision @ found.fit.estimate)
    return mean[-1] - 1, units[-1] * np.sqrt(covariance[-1, -1]), found.neighbour_correlation() > 0


def judged(kind: str, places: int, tables: int, by_region: bool = False) -> tuple[float, ...]:
    """The coverage, the mean spread over the root mean square error, and the share that warn."""
    errors, spreads, warned = np.transpose(
        [estimate(kind, places, k, by_region) for k in range(tables)]
    )
    covered = np.abs(errors) < stats.norm.ppf(0.95) * spreads
    return covered.mean(), spreads.mean() / np.sqrt((errors**2).mean()), warned.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100)
    tables = parser.parse_args().tables
    rows = [("panel", 4, False), *((kind, n, False) for kind in KINDS for n in (5, 13, 50))]
    for kind, places, by_region in [*rows, ("one table", 50, True), ("smooth errors", 50, True)]:
        covered, width, warned = judged(kind, places, tables, by_region)
        print(
            f"{kind}{', by region' * by_region}, {places} places: covers {covered:.0%}, width "
            f"{width:.2f}, warns {warned:.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Calibration of the matching models. Run ``python -m studies.calibration_matching`` in a clone.

Each replication draws the truth from the prior, and the data from a simulator that shares no code
with the model. If the posterior is right, the truth's rank among the draws is uniform.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import pymc as pm

import pymc_iot as iot
from studies.calibration_ranks import LEVEL, fit, rank, uniformity
from studies.couples import uneven_couples

type Drawn = tuple[np.ndarray, Callable[[], pm.Model]]

SAMPLING = {"method": "nuts", "chains": 2, "tune": 150, "draws": 150}
TYPES, COUPLES = 15, 400
BETA, BETA_SPREAD = np.array([2.0, 2.0, 0.0]), 0.5
AFFINITY_SPREAD = 0.25


def market(rng: np.random.Generator, shape: float | None = None) -> Drawn:
    """Poisson counts or, given a shape, weighted ones that also stray by a gamma factor."""
    his, hers = np.indices((TYPES, TYPES)) / 10
    facts = {"constant": 1 + 0 * his, "gap": abs(his - hers), "his_age": his - his.mean()}
    beta, singles = rng.normal(BETA, BETA_SPREAD), rng.lognormal(7, 0.7, (2, TYPES))
    mean = np.sqrt(np.outer(*singles)) * np.exp(-np.tensordot(beta, list(facts.values()), 1))
    weight = 37.5 if shape else 1
    matches = weight * rng.poisson(mean * (rng.gamma(shape, 1 / shape, mean.shape) if shape else 1))
    unmatched = [pd.Series(weight * rng.poisson(x)) for x in singles]
    priors = {"beta": pm.Normal.dist(BETA, BETA_SPREAD)}
    for side in ("origin", "destination"):
        priors[f"{side}_unmatched"] = pm.LogNormal.dist(7 + np.log(weight), 0.7)
    noise = iot.QuasiPoisson() if shape else iot.Poisson()
    options: dict[str, Any] = {"noise": noise, "priors": priors, "unmatched": unmatched}
    return beta, partial(iot.build_model, matches, iot.LinearCost(facts), **options)


def couples(rng: np.random.Generator) -> Drawn:
    affinity = rng.normal(0, AFFINITY_SPREAD, (3, 3))
    left, right = uneven_couples(affinity, COUPLES, rng)
    prior = pm.Normal.dist(0, AFFINITY_SPREAD)
    # The model's unit is the sample's standard deviation.
    truth = affinity * np.outer(left.std(), right.std())
    return truth, partial(iot.build_matching, left, right, prior=prior, likelihood="normal")


STUDIES: dict[str, tuple[str, Callable[[np.random.Generator], Drawn]]] = {
    "unmatched": ("beta", market),
    "unmatched-quasi": ("beta", partial(market, shape=5.0)),
    "couples": ("affinity", couples),
}


def _drawn(name: str, replication: int) -> Drawn:
    return STUDIES[name][1](np.random.default_rng([list(STUDIES).index(name), replication]))


def _model(name: str, replication: int) -> pm.Model:
    # A sample that fails the check of normality stays in, or the study would hide the hard ones.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return _drawn(name, replication)[1]()


def ranks(name: str, replications: int, folder: Path, **where: Any) -> pd.DataFrame:
    """A row for each replication, and a column for each coefficient."""
    models = {k: partial(_model, name, k) for k in range(replications)}
    rows = []
    for k, path in fit(models, folder / name, SAMPLING, **where).items():
        truth = _drawn(name, k)[0].ravel()
        with h5py.File(path) as file:
            draws = file["posterior"][STUDIES[name][0]][...].reshape(-1, truth.size)
        rows.append(rank(truth, draws, np.random.default_rng(k)))
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--workers", type=int, help="by default one for each core")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/calibration"))
    options = parser.parse_args(arguments)
    least = 1.0
    for name in options.only:
        found = ranks(name, options.replications, options.output, workers=options.workers)
        covered = (found - 0.5).abs() < LEVEL / 2
        each, p_value = covered.mean(axis=1), min(uniformity(found).min(), 1.0)
        least = min(least, p_value)
        print(
            f"{name}: intervals cover {each.mean():.3f} (error {each.sem():.3f}; by coefficient "
            f"{covered.mean().min():.2f} to {covered.mean().max():.2f}), p = {p_value:.2g}"
        )
    return int(least < 0.05 / len(STUDIES))


if __name__ == "__main__":
    raise SystemExit(main())

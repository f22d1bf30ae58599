"""How often the default's and QuasiPoisson's intervals hold the truth: ``-m studies.coverage``.

Their likelihood is made from the table, so it has no prior to draw tables from, and their ranks
need not be uniform. Here tables are simulated at fixed values, some from a richer model than the
one that is fitted. An interrupted run resumes.
"""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.spatial.distance import cdist

import pymc_iot as iot
from studies.calibration_ranks import LEVEL, fit, rank

SAMPLING = {"chains": 1, "tune": 200, "draws": 300}
BETA = np.array([1.0, -0.5])
STEP = 0.1


@dataclass(frozen=True)
class Design:
    """Flows are gamma about a gravity model, times a lasting factor for each pair, then counted."""

    places: int
    years: int = 1
    gaps: float = 0.0
    pair_spread: float = 0.0
    counts: bool = True
    pair_effects: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)

    def simulate(self, replication: int) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
        """The flows and covariates, with one year more than is fitted, and the truth."""
        rng, n, years = np.random.default_rng(replication), self.places, self.years + 1
        sites, steps = rng.random((n, 2)), STEP * ("drift" in self.options)
        signed = rng.integers(-years, 2 * years, (n, n))
        facts = {
            "distance": np.log(cdist(sites, sites) + 0.05) * np.ones((years, 1, 1)),
            "treaty": 1.0 * (np.arange(years)[:, None, None] >= np.maximum(signed, signed.T) - 1),
        }

        def walk(start: Any, step: float) -> np.ndarray:
            moves = step * rng.normal(size=(years, *np.shape(start)))
            return start + moves.cumsum(axis=0) - moves[0]

        beta, sizes = walk(BETA, steps / 2), walk(rng.normal(size=(2, n)), steps or STEP)
        own = rng.normal(size=(n, n))
        pairs = walk(self.pair_spread * (0.9 * own + 0.44 * own.T), steps * self.pair_effects)
        cost = np.einsum("tk,ktij->tij", beta, list(facts.values()))
        mean = 50 * np.exp(sizes[:, 0, :, None] + sizes[:, 1, None, :] - cost + pairs)
        flows = mean * rng.gamma(10, 1 / 10, mean.shape)
        flows = (rng.poisson(flows) if self.counts else flows) * np.where(np.eye(n), np.nan, 1)
        hidden = np.where(rng.random((n, n)) < self.gaps, np.nan, 1)
        coords = {"year": range(years), "origin": range(n), "destination": range(n)}
        arrays = facts | {"flow": flows * hidden}
        truth = {"beta": beta[:-1] if steps else BETA, "hidden": flows, "pair": self.pair_spread}
        return xr.Dataset({x: (list(coords), y) for x, y in arrays.items()}, coords), truth

    def model(self, replication: int) -> pm.Model:
        known = self.simulate(replication)[0].isel(year=slice(-1) if self.years > 1 else 0)
        known = known if self.years > 1 else known.drop_vars("year")
        cost: iot.Cost = iot.LinearCost({name: known[name] for name in ("distance", "treaty")})
        cost = cost + iot.PairEffects() if self.pair_effects else cost
        return iot.build_model(known["flow"], cost, **self.options)

    def ranks(self, replication: int, idata: xr.DataTree) -> dict[str, np.ndarray]:
        (table, truth), rng = self.simulate(replication), np.random.default_rng(replication)
        found = {"beta": rank(truth["beta"], idata.posterior["beta"].values[0], rng).ravel()}
        if self.pair_effects:
            found["pair_scale"] = rank(truth["pair"], idata.posterior["pair_scale"].values[0], rng)
        if self.gaps:
            filled, flows = iot.harmonise(idata, LEVEL), truth["hidden"][0]
            inside = (filled["lower"].values <= flows) & (flows <= filled["upper"].values)
            found["gaps"] = 0.5 * inside[np.isnan(table["flow"][0].values) & ~np.isnan(flows)]
        if "drift" in self.options:
            draws = iot.forecast(idata, covariates={"treaty": table["treaty"].values[-1]})
            flows = truth["hidden"][-1]
            found["forecast"] = rank(flows, draws.values[0, :, 0], rng)[~np.isnan(flows)]
        return found


DESIGNS = {
    "6 places": Design(6),
    "20 places, gaps": Design(20, gaps=0.2),
    "amounts, lasting errors": Design(15, 4, pair_spread=0.5, counts=False),
    "QuasiPoisson": Design(15, 4, pair_spread=0.5, options={"noise": iot.QuasiPoisson()}),
    "pair effects": Design(15, 4, pair_spread=0.5, pair_effects=True),
    "pair effects, gaps": Design(20, gaps=0.2, pair_spread=0.5, pair_effects=True),
    "drift": Design(12, 6, pair_spread=0.5, pair_effects=True, options={"drift": "year"}),
}


def run(design: Design, replications: int, folder: Path, **where: Any) -> pd.DataFrame:
    """For each replication, the share of each quantity's intervals that held the truth."""
    models = {k: partial(design.model, k) for k in range(replications)}
    rows = [
        {name: np.mean(abs(x - 0.5) < LEVEL / 2) for name, x in design.ranks(k, idata).items()}
        for k, path in fit(models, folder, SAMPLING, **where).items()
        for idata in [iot.load(path)]
    ]
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.coverage", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("-o", "--output", type=Path, default=Path("out/coverage"))
    parser.add_argument("--workers", type=int, help="by default one for each core")
    options = parser.parse_args(arguments)
    for name in options.only:
        folder = options.output / name.replace(",", "").replace(" ", "-")
        shares = run(DESIGNS[name], options.replications, folder, workers=options.workers)
        found = (f"{x} {y.mean():.1%} ± {y.sem():.1%}" for x, y in shares.items())
        print(f"{name}: {', '.join(found)}", flush=True)


if __name__ == "__main__":
    main()

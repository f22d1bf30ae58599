"""Whether the exact solver's chains stick in separate modes, and what tempering buys."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_iot as iot
from studies.calibration_models import COSTS, SIGMA, Study, gaussian
from studies.calibration_ranks import fit, measure

SIGMAS = (SIGMA, 0.004)
TEMPERATURES = (1, 6)


def measure_mixing(tables: int, folder: Path, **where: Any) -> pd.DataFrame:
    """Each fit's worst R-hat and ESS. A ladder of temperatures shares out one chain's sweeps."""
    rows = []
    for rungs in TEMPERATURES:
        sampling = {"chains": 4, "draws": 200, "tune": 12_000 // rungs, "thin": 240 // rungs}
        studies = {
            (cost, sigma): Study(
                f"{cost} {sigma}", partial(gaussian, cost, iot.Exact(), sigma), sampling
            )
            for cost, sigma in product(COSTS, SIGMAS)
        }
        models = {
            (*key, k): partial(studies[key].model, k) for key in studies for k in range(tables)
        }
        paths = fit(models, folder / str(rungs), sampling, temperatures=rungs, **where)
        for (cost, sigma), study in studies.items():
            for each in measure(study, {k: paths[cost, sigma, k] for k in range(tables)}):
                rows.append((cost, sigma, rungs, each["r_hat"].max(), each["ess"].min()))
    return pd.DataFrame(rows, columns=["cost", "sigma", "temperatures", "r_hat", "ess"])


def summarise_mixing(fits: pd.DataFrame) -> pd.DataFrame:
    return fits.groupby(["sigma", "cost", "temperatures"]).agg(
        tables=("r_hat", "size"),
        stuck=("r_hat", lambda r_hat: (r_hat > 1.1).sum()),
        median_r_hat=("r_hat", "median"),
        worst_r_hat=("r_hat", "max"),
        median_ess=("ess", "median"),
    )

"""The demo's made-up map. NumPy alone draws its flows, so they are a fair test of the model."""

import numpy as np
import pandas as pd
import xarray as xr

BETA = {"log_distance": 1.2, "border": 1.5}
SIDE = 5
"""Towns lie near the points of a square grid, and the border leaves two columns in the west."""
SPACING = 60.0
MOVES = 200_000
SHAPE = 10.0
"""Of the gamma factor by which each pair strays from its mean: about 30%."""


def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The flows with their covariates, one row for each pair, and the towns' coordinates."""
    rng = np.random.default_rng(0)
    column, row = np.divmod(np.arange(SIDE**2), SIDE)
    points = SPACING * (np.c_[column, row] + rng.uniform(-0.3, 0.3, (SIDE**2, 2)))
    east = column >= 2
    names = np.array([f"{'WE'[int(x)]}{1 + (east[:k] == x).sum()}" for k, x in enumerate(east)])
    sends, draws = rng.normal(0, 0.6, SIDE**2) + rng.normal(0, 0.2, (2, SIDE**2))

    a, b = np.nonzero(~np.eye(SIDE**2, dtype=bool))
    facts = {
        "log_distance": np.log(np.linalg.norm(points[a] - points[b], axis=1)),
        "border": (east[a] != east[b]).astype(int),
    }
    mean = np.exp(sends[a] + draws[b] - sum(BETA[name] * x for name, x in facts.items()))
    flow = rng.poisson(MOVES * mean / mean.sum() * rng.gamma(SHAPE, 1 / SHAPE, a.size))
    return (
        pd.DataFrame({"origin": names[a], "destination": names[b], "flow": flow} | facts),
        pd.DataFrame({"place": names, "x": points[:, 0], "y": points[:, 1]}),
    )


def truth() -> xr.Dataset:
    return xr.Dataset({"beta": ("covariate", list(BETA.values()))}, {"covariate": list(BETA)})

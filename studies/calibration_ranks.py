"""Where each true value falls among the posterior draws, and whether those ranks are uniform."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import h5py
import numpy as np
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats
from pytensor.graph.replace import vectorize_graph
from scipy import stats

import pymc_iot as iot
from pymc_iot.atomic import PathLike
from pymc_iot.backend.evaluation import Program
from pymc_iot.inference.groups import dataset
from pymc_iot.results.convergence import element_names
from studies.calibration_models import Study, parameters

LIKELIHOOD = "log-likelihood"
LEVEL = 0.9


def rank(truth: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The share of draws below the truth, smoothed so as to be exactly uniform, ties and all."""
    below, tied = (draws < truth).sum(axis=0), (draws == truth).sum(axis=0)
    return (below + rng.random(below.shape) * (tied + 1)) / (len(draws) + 1)


def _read(path: PathLike, names: list[str]) -> tuple[list[np.ndarray], float]:
    """Some variables' draws and the share of divergent steps, many times sooner than `load`."""
    with h5py.File(path) as file:
        diverging = np.mean(file["sample_stats"].get("diverging", 0))
        return [file["posterior"][name][...] for name in names], diverging


def measure(study: Study, paths: Mapping[int, PathLike]) -> Iterator[pd.DataFrame]:
    """For each replication's saved fit, one row for each quantity: its rank and diagnostics."""
    model = study.template
    free = parameters(model)
    outputs = {x.name: x for x in free + model.deterministics if x.name != "misfit"}
    # Only a quantity that involves the data can expose a posterior that ignores them.
    flow = model["flow"].type(name="flow")
    outputs[LIKELIHOOD] = pm.logp(model["flow"], flow).sum()
    inputs = {x: x.type.clone(shape=(None, *x.type.shape))(x.name) for x in free}
    program = Program([flow, *inputs.values()], vectorize_graph(list(outputs.values()), inputs))

    names: list[str] = []
    for replication, path in paths.items():
        truth = study.truth(replication)
        draws, divergent = _read(path, [rv.name for rv in inputs])
        # The truth goes through the same arithmetic as the draws, as their first row.
        rows = [np.stack([truth[rv.name], *chain(*x)]) for rv, x in zip(inputs, draws, strict=True)]
        found = program(truth["flow"], *rows)
        if not names:
            arrays = dataset(model, {name: x[0] for name, x in zip(outputs, found, strict=True)})
            names = [name for array in arrays.values() for name in element_names(array)]
        values = np.hstack([x.reshape(len(x), -1) for x in found])
        chains = values[1:].T.reshape(-1, *draws[0].shape[:2])
        columns = {
            "rank": rank(values[0], values[1:], np.random.default_rng(replication)),
            "r_hat": array_stats.rhat(chains),
            "ess": array_stats.ess(chains, method="bulk"),
            "divergent": divergent,
        }
        yield pd.DataFrame({"replication": replication, "quantity": names} | columns)


def fit(
    models: Mapping[Any, Any], folder: PathLike, sampling: Mapping[str, Any], **where: Any
) -> dict[Any, PathLike]:
    """The file of each model's fit. `where` holds further arguments of `sample_many`."""
    fits = iot.sample_many(models, folder, random_seed=1, extras=False, **sampling, **where)
    # Leaving out the fits that fail would hide just the tables that are hard.
    if failed := fits["error"].count():
        raise RuntimeError(f"{failed} fits in {folder} failed, for the reasons logged above.")
    return fits["path"].to_dict()


def run(study: Study, replications: int, folder: PathLike, **where: Any) -> pd.DataFrame:
    models = {k: partial(study.model, k) for k in range(replications)}
    return pd.concat(measure(study, fit(models, folder, study.sampling, **where)))


def uniformity(ranks: pd.DataFrame) -> pd.Series:
    """For each column, its lesser p-value, times the number of tests made.

    Kolmogorov-Smirnov tests, which are exact for any number of replications, look at the ranks for
    bias, and at their distance from the middle for wrong width.
    """
    both = np.sort([ranks, (2 * ranks - 1).abs()], axis=1)
    steps = np.arange(len(ranks))[:, None]
    distance = np.maximum(both - steps / len(ranks), (steps + 1) / len(ranks) - both).max((0, 1))
    # Twice the one-sided tail is the two-sided one wherever it is small, and is quick to compute.
    p_values = 2 * stats.ksone.sf(distance, len(ranks))
    return pd.Series(p_values * 2 * ranks.shape[1], ranks.columns)


def by_quantity(measured: pd.DataFrame, column: str = "rank") -> pd.DataFrame:
    return measured.pivot(index="replication", columns="quantity", values=column)


def summarise(measured: pd.DataFrame) -> dict[str, object]:
    """Quantities in one fit are dependent, so errors come from the spread between replications."""
    ranks = by_quantity(measured)
    covered = (ranks - 0.5).abs() < LEVEL / 2
    parameters, p_values = covered.drop(columns=LIKELIHOOD).mean(axis=1), uniformity(ranks)
    return {
        "replications": len(ranks),
        "quantities": ranks.shape[1],
        "coverage": parameters.mean(),
        "coverage_error": parameters.sem(),
        "likelihood_coverage": covered[LIKELIHOOD].mean(),
        "likelihood_error": covered[LIKELIHOOD].astype(float).sem(),
        "p_value": min(p_values.min(), 1.0),
        "least_uniform": p_values.idxmin(),
        "least_ess": by_quantity(measured, "ess").min(axis=1).median(),
        "r_hat_over_1.1": (by_quantity(measured, "r_hat").max(axis=1) > 1.1).mean(),
        "divergent": measured["divergent"].mean(),
    }

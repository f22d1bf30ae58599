"""Hidden pairs with `PairEffects()`, beside PPML and boosted trees. It needs scikit-learn.

The folds are those of `cross_validate`. Predictions come from the pair effects' moments, without
sampling, so they leave out the doubt in the coefficients and margins; `real_tables` samples.
"""

import warnings

import numpy as np
import xarray as xr
from scipy import stats

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import public_tables
from pymc_iot.backend.distributions import carried_by
from pymc_iot.gravity.blocks import ratio
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.regression import ppml_mean
from pymc_iot.model.noise.adaptive import shape
from pymc_iot.model.table import Table

FOLDS, DRAWS = 5, 400


def ours(flows: xr.DataArray, facts: dict, hidden: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% quantiles of what the hidden cells would record."""
    model = iot.build_model(flows.where(~hidden), iot.LinearCost(facts) + iot.PairEffects())
    found, rng = carried_by(model["flow"])[0].statistics({}), np.random.default_rng(0)
    width, step = found.moments.width[0][hidden], found.table.resolution
    normals = stats.norm.ppf((np.arange(DRAWS)[:, None] + 0.5) / DRAWS)
    means = found.mean[0][hidden] * np.exp(width * normals - width**2 / 2)
    alpha = shape(found.table, means, **found.noise_values)
    draws = step * rng.poisson(rng.gamma(alpha, means / alpha / step))
    return np.quantile(draws, [0.05, 0.5, 0.95], axis=0)


def trees(flows: np.ndarray, facts: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """Untuned, on the covariates and each end's mean flow, mean root and mean log."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    means = [
        ratio((x * shown).sum(axis, keepdims=True), shown.sum(axis, keepdims=True)) + 0 * flows
        for x in (flows, np.sqrt(flows), np.log1p(flows))
        for axis in (0, 1)
    ]
    features = np.stack([*facts, *means], axis=-1)
    fit = HistGradientBoostingRegressor(random_state=0).fit(features[shown], np.log1p(flows[shown]))
    return np.expm1(fit.predict(features.reshape(flows.size, -1))).reshape(flows.shape).clip(0)


def one_split(flows: xr.DataArray, facts: dict, seed: int) -> np.ndarray:
    """The absolute errors of ours, PPML, the trees and zero, and our coverage."""
    table = Table(flows)
    folds = Pairs(table).folds(FOLDS, table.seen, np.random.default_rng(seed))
    values, truth, cells = np.array([table.align(x) for x in facts.values()]), table.counted, []
    for fold in range(FOLDS):
        hidden, shown = table.seen & (folds == fold), table.seen & (folds != fold)
        lower, median, upper = ours(table.flows, facts, hidden)
        ppml = ppml_mean(truth[None], shown[None], values[:, None])[0]
        guesses = median, ppml[hidden], trees(truth, values, shown)[hidden], 0
        covered = (lower <= truth[hidden]) & (truth[hidden] <= upper)
        cells.append([*(abs(x - truth[hidden]) for x in guesses), covered])
    return np.hstack(cells).mean(axis=1)


def main() -> None:
    parser = public_tables(__doc__)
    parser.add_argument("--splits", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", iot.FitWarning)  # Real tables draw cautions.
    for read in (public.trade, public.eu27, public.world):
        found = [one_split(*read(args.folder), seed) for seed in range(args.splits)]
        for name, row in [*enumerate(found), ("mean", np.mean(found, axis=0))]:
            print(
                f"{read.__name__}, split {name}: error {row[0]:.0f}, PPML {row[1]:.0f}, trees "
                f"{row[2]:.0f}, zero {row[3]:.0f}; 90% intervals cover {row[4]:.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Five-fold cross-validation over the pairs of 27 countries, beside a Poisson gravity fit."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import pymc_iot as iot
from benchmarks.common import public_tables
from pymc_iot.model.fit import Fit

COVARIATES = ["log_distance", "border", "language"]


def gravity(training: xr.DataArray, covariates: dict[str, xr.DataArray]) -> np.ndarray:
    """Poisson means with origin and destination effects, and an intercept for each report."""
    frame = xr.Dataset({"flow": training, **covariates}).to_dataframe(training.dims).reset_index()
    effects = pd.get_dummies(frame[list(training.dims)], drop_first=True, dtype=float)
    design = sm.add_constant(effects.join(frame[COVARIATES].fillna(0)))
    seen = frame["flow"].notna()
    fit = sm.GLM(frame["flow"][seen], design[seen], sm.families.Poisson()).fit()
    return fit.predict(design).to_numpy().reshape(training.shape)


def main() -> None:
    path = public_tables(__doc__).parse_args().folder / "eu27_two_reports.csv"
    flows = iot.read_flows(path, value=["sender", "receiver"])
    covariates = iot.read_covariates(path, COVARIATES)
    rng = np.random.default_rng(1)
    folds = rng.permutation(flows[0].size).reshape(flows[0].shape) % 5
    found = {name: np.full((3, *flows.shape), np.nan) for name in ("pymc_iot", "Poisson gravity")}
    levels = np.array([0.05, 0.5, 0.95])
    for fold in range(5):
        training = flows.where(folds != fold)  # Both reports of a pair are hidden together.
        model = iot.build_model(training, iot.LinearCost(covariates))
        idata = iot.sample(model, 500, 500, 2, random_seed=fold, progressbar=False, extras=False)
        ours = np.quantile(Fit(idata).replicate(rng), levels, axis=0)
        theirs = stats.poisson(gravity(training, covariates)).ppf(levels[:, None, None, None])
        for quantiles, new in zip(found.values(), (ours, theirs), strict=True):
            quantiles[..., folds == fold] = new[..., folds == fold]

    seen = flows.notnull().values
    truth = flows.values[seen]
    print(f"{seen.sum()} hidden cells   90% coverage   RMSE of log(1 + flow)   mean absolute error")
    for name, quantiles in found.items():
        lower, median, upper = quantiles[:, seen]
        covered = np.mean((lower <= truth) & (truth <= upper))
        error = np.sqrt(np.mean((np.log1p(median) - np.log1p(truth)) ** 2))
        print(f"{name:18} {covered:12.1%} {error:23.2f} {np.mean(abs(median - truth)):21.0f}")


if __name__ == "__main__":
    main()

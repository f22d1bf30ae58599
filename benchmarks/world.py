"""Migration among 188 countries, against the same regression written by hand and run on nutpie.

Both have negative binomial noise. The default noise is timed too, by NUTS and by Laplace's method.
"""

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import least_ess, public_tables, timed

DRAWS = ("chain", "draw")
NAMES = ["beta", "alpha", "origin_effect", "destination_effect"]


def by_hand(frame: pd.DataFrame) -> pm.Model:
    covariates = (frame[public.GRAVITY] - frame[public.GRAVITY].mean()).to_numpy()
    with pm.Model() as model:
        log_mean = pm.Normal("intercept", 0, 10) - covariates @ pm.Normal("beta", 0, 5, shape=4)
        for side in ("origin", "destination"):
            codes, places = pd.factorize(frame[side], sort=True)
            log_mean += pm.ZeroSumNormal(f"{side}_effect", 2, shape=len(places))[codes]
        alpha = pm.LogNormal("alpha", np.log(5), 1.5)
        pm.NegativeBinomial("flow", mu=pm.math.exp(log_mean), alpha=alpha, observed=frame["flow"])
    return model


def main() -> None:
    parser = public_tables(__doc__)
    parser.add_argument(
        "--draws", type=int, default=1000, help="in each chain, and as many to tune"
    )
    parser.add_argument("--chains", type=int, default=4)
    args = parser.parse_args()
    path = args.folder / "world_migration.csv.gz"
    length = {"draws": args.draws, "tune": args.draws, "chains": args.chains}

    flows, covariates = public.world(args.folder)
    cost, fits = iot.LinearCost(covariates), {}
    quietly = {"random_seed": 1, "progressbar": False, "extras": False}
    for name, noise in (("iot.sample", iot.NegativeBinomial()), ("default", None)):
        model = iot.build_model(flows, cost, noise=noise)
        iot.sample(model, 1, 10, 1, **quietly)
        fits[name] = timed(iot.sample, model, **length, **quietly)
    fits["laplace"] = timed(iot.sample, model, **length, method="laplace", **quietly)
    compiled = nutpie.compile_pymc_model(by_hand(pd.read_csv(path, keep_default_na=False)))
    fits["by hand"] = timed(nutpie.sample, compiled, **length, seed=1, progress_bar=False)

    rates = {}
    for name, (idata, seconds) in fits.items():
        size, beta = least_ess(idata.posterior, NAMES), idata.posterior["beta"]
        r_hat = max(float(x.max()) for x in az.rhat(idata, var_names=NAMES).values())
        rates[name] = size / seconds
        print(f"{name:10} least bulk ESS {size:.0f} in {seconds:.0f} s, R-hat {r_hat:.3f}")
        print("  beta", beta.mean(DRAWS).values.round(3), "sd", beta.std(DRAWS).values.round(3))
    print(f"Ratio of effective samples a second: {rates['iot.sample'] / rates['by hand']:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Effective samples a second on a Toeplitz Sinkhorn posterior, against pm.Metropolis over POT."""

import warnings

import numpy as np
import ot
import pymc as pm
import pytensor.tensor as pt
from pytensor import wrap_py
from threadpoolctl import threadpool_limits

import pymc_iot as iot
from benchmarks.common import largest_gap, least_ess, timed

N, EPSILON, SIGMA = 9, 0.04, 0.04
NAMES = ["u", "v", "f"]


@wrap_py(itypes=[pt.dvector, pt.dvector, pt.dmatrix], otypes=[pt.dmatrix])
def pot_sinkhorn(p: np.ndarray, q: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return ot.sinkhorn(p, q, cost, EPSILON)


def baseline(table: np.ndarray) -> tuple[pm.Model, list[pm.Metropolis]]:
    offset = np.subtract.outer(np.arange(N), np.arange(N)).T
    with pm.Model() as model:
        u, v, f = (pm.Uniform(x, shape=n) for x, n in zip(NAMES, (N, N, 2 * N - 2), strict=True))
        weights = f[offset + N - 1 - (offset > 0)] * (offset != 0)
        plan = pot_sinkhorn(u / u.sum(), v / v.sum(), weights / weights.sum() + 10 * np.eye(N))
        pm.Normal("flow", plan, SIGMA, observed=table)
        return model, pm.Metropolis()


def main() -> None:
    flows = iot.simulate(iot.ToeplitzCost(), N, solver=iot.Sinkhorn(EPSILON), random_seed=1)["flow"]
    options = {"cores": 1, "random_seed": 1, "progressbar": False}
    model = iot.build_model(flows, iot.ToeplitzCost(), iot.Sinkhorn(EPSILON), iot.Gaussian(SIGMA))
    iot.sample(model, 10, 10, extras=False, **options)
    ours, our_seconds = timed(iot.sample, model, extras=False, **options)

    model, step = baseline(flows.values)
    options |= {"model": model, "step": step, "chains": 1, "compute_convergence_checks": False}
    pm.sample(2, tune=2, **options)
    theirs, their_seconds = timed(pm.sample, 2000, tune=500, **options)

    rates = []
    for name, idata, seconds in (
        ("iot.sample", ours, our_seconds),
        ("baseline", theirs, their_seconds),
    ):
        size = least_ess(idata.posterior, NAMES)
        rates.append(size / seconds)
        print(
            f"{name:10} least bulk ESS {size:6.0f} in {seconds:6.1f} s: {rates[-1]:8.2f} a second"
        )
    gap = largest_gap(ours.posterior, theirs.posterior, NAMES)
    print(
        f"Ratio {rates[0] / rates[1]:,.0f}; means differ by at most {gap:.1f} Monte Carlo errors."
    )


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()

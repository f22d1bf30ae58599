"""Is the default right on real tables? Totals, hidden pairs beside PPML, and placebo covariates."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import public_tables

SHORT = {"draws": 400, "tune": 300, "chains": 1, "random_seed": 0, "progressbar": False}
TABLES = (public.trade, public.eu27, public.world)
PLACEBOS, AT_ONCE = 100, 10


def totals(folder: Path) -> None:
    for read in (*TABLES, public.trade_panel):
        flows, facts = read(folder)
        idata = iot.sample(iot.build_model(flows, iot.LinearCost(facts)), **SHORT, extras=False)
        fitted = iot.predict(idata).mean(("chain", "draw")).where(flows.notnull())
        ours, seen = (x.sum("destination").values for x in (fitted, flows))
        near = np.mean(abs(ours[seen > 0] / seen[seen > 0] - 1) < 0.25)
        beta = idata.posterior["beta"].mean(("chain", "draw")).values.round(2)
        print(f"{read.__name__}: total {ours.sum() / seen.sum():.3f}, outflows {near:.0%}, {beta}")


def hidden(folder: Path) -> None:
    for read in TABLES:
        flows, facts = read(folder)
        for name, extra in (("default", []), ("PairEffects", [iot.PairEffects()])):
            scores = iot.cross_validate(flows, sum(extra, iot.LinearCost(facts)), **SHORT)
            ours, theirs = (scores.loc["all", model] for model in ("pymc_iot", "PPML"))
            print(
                f"{read.__name__}, {name}: absolute error {ours.absolute_error:.0f}, "
                f"{ours.absolute_error / theirs.absolute_error:.2f} of PPML's; log error "
                f"{ours.log_error:.2f} against {theirs.log_error:.2f}; coverage {ours.coverage:.1%}"
                f", and of the largest {scores.loc[('largest', 'pymc_iot'), 'coverage']:.1%}",
                flush=True,
            )


def placebos(folder: Path) -> None:
    """Covariates that are pure noise, fixed for each pair: half of them alike both ways."""
    (flows, facts), rng = public.trade_panel(folder), np.random.default_rng(0)
    noise = rng.normal(size=(PLACEBOS, *flows.shape[1:]))
    noise[::2] += noise[::2].mT
    like = flows[0].drop_vars("year")
    for name, kind in (("default", None), ("QuasiPoisson", iot.QuasiPoisson())):
        held = []
        for batch in noise.reshape(-1, AT_ONCE, *like.shape):
            made_up = {f"placebo {k}": like.copy(data=x) for k, x in enumerate(batch)}
            beta = fitted_beta(flows, facts | made_up, kind).sel(covariate=list(made_up))
            held += list(beta.quantile([0.05, 0.95], ("chain", "draw")).prod("quantile") < 0)
        print(f"{name}: {np.sum(held)} of {PLACEBOS} intervals of 90% hold zero")
    for unit, factor in (("millions", 1), ("dollars", 1e6)):
        beta = fitted_beta(flows * factor, facts, iot.QuasiPoisson()).sel(covariate="log_distance")
        print(f"QuasiPoisson in {unit}: distance {beta.mean():.4f}, spread {beta.std():.3f}")


def fitted_beta(flows: xr.DataArray, facts: dict, noise: iot.Noise | None) -> xr.DataArray:
    model = iot.build_model(flows, iot.LinearCost(facts), noise=noise)
    return iot.sample(model, **SHORT, extras=False).posterior["beta"]


def main() -> None:
    parts = {part.__name__: part for part in (totals, hidden, placebos)}
    parser = public_tables(__doc__)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "No flow to")  # Twelve of the 27 countries made no report.
    for name in [args.only] if args.only else parts:
        parts[name](args.folder)


if __name__ == "__main__":
    main()

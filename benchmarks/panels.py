"""The effect of a trade agreement, two what-ifs, and forecasts fitted on earlier periods alone."""

import resource
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import public_tables, timed
from pymc_iot.gravity.blocks import margins
from pymc_iot.gravity.scaling import proportional_fit
from pymc_iot.results.convergence import convergence
from pymc_iot.results.fit import Fit

SHORT = {"draws": 500, "tune": 500, "chains": 2, "random_seed": 1, "progressbar": False}
NAFTA = ["CAN", "MEX", "USA"]


def fit(*arguments: object, **options: object) -> xr.DataTree:
    model, building = timed(iot.build_model, *arguments, **options)
    idata, sampling = timed(iot.sample, model, **SHORT)
    r_hat = convergence(idata).table["r_hat"].max()
    print(f"  {building:.0f} s to build, {sampling:.0f} s to sample, R-hat {r_hat:.3f}")
    return idata


def compare(name: str, folder: Path, percent: pd.Series) -> None:
    answers = pd.read_csv(folder / "trade_whatif_answers.csv").set_index(["scenario", "origin"])
    known = answers.loc[name, "exports_change_percent"]
    gaps = (percent[known.index] / known - 1).abs()
    print(f"  {name}: off by {gaps.median():.2%} of the change; at worst {gaps.max():.2%}")


def exports(idata: xr.DataTree, **what_if: object) -> pd.Series:
    found = iot.predict(idata, summary="places", **what_if)
    return found.xs("moves out", level="total")["percent"]


def policy(folder: Path) -> None:
    flows, facts = public.agreements(folder)
    options = {"noise": iot.QuasiPoisson(), "diagonal": "include"}

    def with_pairs(prior: object = None) -> xr.DataTree:
        cost = iot.LinearCost({"agreement": facts["agreement"]}, prior=prior)
        return fit(flows, cost + iot.PairEffects(symmetric=True), **options)

    print("Trade agreements, beside pair effects (published: -0.5572, error 0.102)")
    beta = with_pairs().posterior["beta"]
    print(f"  agreement {beta.mean():.4f}, spread {beta.std():.3f}")

    print("What-ifs at the published coefficients")
    without = facts["agreement"].copy()
    without.loc[{"origin": NAFTA, "destination": NAFTA}] = 0
    change = exports(with_pairs([-0.5572]), covariates={"agreement": without})
    compare("nafta_1994", folder, 100 / (1 + change.loc["1994"] / 100) - 100)

    flows, facts = public.in_year((flows, facts), "2006")
    abroad = xr.ones_like(flows) * (flows["origin"] != flows["destination"])
    facts = {name: facts[name] for name in public.GRAVITY[:2]} | {"international": abroad}
    idata = fit(flows, iot.LinearCost(facts, prior=[0.7913, -0.6736, 2.4745]), **options)
    compare("no_borders_2006", folder, exports(idata, covariates={"international": 0 * abroad}))


def scores(draws: np.ndarray, truth: np.ndarray, baseline: np.ndarray, prob: float) -> np.ndarray:
    """The baseline's and the median's absolute error, the CRPS, and the coverage."""
    seen = ~np.isnan(truth + baseline)
    draws, truth = np.sort(draws.reshape(-1, *truth.shape)[:, seen], axis=0), truth[seen]
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    weights = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    crps = np.abs(draws - truth).mean(axis=0) - weights @ draws
    inside = (lower - 1e-6 <= truth) & (truth <= upper + 1e-6)
    return np.mean([abs(baseline[seen] - truth), abs(median - truth), crps, inside], axis=1)


def one_ahead(panel: xr.DataArray, position: int, prob: float) -> np.ndarray:
    """Scores without the totals, and given them."""
    drift = str(panel.dims[0])
    print(drift, panel[drift].values[position])
    idata = fit(panel[:position], iot.PairEffects(), drift=drift)
    last, truth = panel[position - 1].values, panel[position]
    truth = truth.where(truth["origin"] != truth["destination"])
    totals = {
        "outflows": truth.sum("destination").to_series(),
        "inflows": truth.sum("origin").to_series(),
    }
    rows, columns = proportional_fit(
        np.nan_to_num(last)[None], margins(truth.fillna(0).values[None]), 2000
    )
    found = np.array(
        [
            scores(iot.forecast(idata, **given).values, truth.values, baseline, prob)
            for given, baseline in (({}, last), (totals, last * (rows * columns)[0]))
        ]
    )
    show(found, prob)
    return found


def show(found: np.ndarray, prob: float) -> None:
    for name, (baseline, error, crps, inside) in zip(
        ("alone", "given totals"), found, strict=False
    ):
        print(
            f"  {name:12} baseline {baseline:.1f}, error {error:.1f} ({error / baseline:.3f}), "
            f"CRPS {crps:.1f} ({crps / baseline:.3f}), {prob:.0%} intervals cover {inside:.1%}"
        )


def states(folder: Path) -> None:
    found = [one_ahead(public.us_states(folder), position, 0.9) for position in range(-8, 0)]
    print("All eight years")
    show(np.mean(found, axis=0), 0.9)


def world(folder: Path) -> None:
    one_ahead(public.world_panel(folder), -1, 0.95)
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


def reports(folder: Path) -> None:
    """Two reports over six years: convergence, hidden reports, and a forecast."""
    panel = public.eu12_panel(folder)
    model = iot.build_model(panel, iot.PairEffects(), drift="year")
    idata = iot.sample(model, random_seed=1, progressbar=False)
    found = convergence(idata, Fit(idata).hidden).table
    print(
        f"Default sampling: R-hat {found['r_hat'].max():.3f} ({found['r_hat'].idxmax()}), least "
        f"ESS {found['ess_bulk'].min():.0f} ({found['ess_bulk'].idxmin()})"
    )
    corridors = np.random.default_rng(0).random(panel.shape[-2:]) < 0.3
    for report in panel["report"].values:
        hidden = panel.notnull() & (panel["report"] == report) & corridors
        drawn = iot.predict(
            fit(panel.where(~hidden), iot.PairEffects(), drift="year"), recorded=True
        )
        inside = scores(drawn.values, panel.where(hidden).values, panel.values, 0.9)[-1]
        print(
            f"  {report} hidden in {int(hidden.any('year').sum())} corridors: {inside:.1%} covered"
        )
    drawn = iot.forecast(fit(panel[:, :-1], iot.PairEffects(), drift="year"))
    show(scores(drawn.values, panel[:, -1].values, panel[:, -2].values, 0.9)[None], 0.9)


def ages(folder: Path) -> None:
    """A general cost for each of twenty age groups, with default sampling."""
    flows = iot.read_flows(folder / "italy_by_age.csv", by="age")
    for options in ({"drift": "age"}, {"strata": "pooled"}):
        model = iot.build_model(flows, iot.GeneralCost(), **options)
        idata, seconds = timed(iot.sample, model, random_seed=1, progressbar=False)
        found = convergence(idata).table
        print(
            f"{options}: {seconds:.0f} s, R-hat {found['r_hat'].max():.3f}, least ESS "
            f"{found['ess_bulk'].min():.0f}, {idata.sample_stats['diverging'].mean():.2%} diverged"
        )


def main() -> None:
    parts = {part.__name__: part for part in (policy, states, world, reports, ages)}
    parser = public_tables(__doc__)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args.folder)


if __name__ == "__main__":
    main()

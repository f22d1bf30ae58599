"""The WTO gravity guide's two general equilibria: trade without borders, and NAFTA.

Each is solved at the guide's coefficients, which tests the solver, and with learned ones.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import public_tables

QUICK = {"chains": 2, "method": "laplace", "random_seed": 1, "extras": False, "progressbar": False}
OPTIONS = {"noise": iot.QuasiPoisson(), "diagonal": "include"}
GUIDE = {"substitution": 7, "numeraire": "DEU"}
NO_BORDERS, AGREEMENT = [0.7913, -0.6736, 2.4745], [-0.5572]
NAFTA = ["CAN", "MEX", "USA"]
DRAWS = ("chain", "draw")


def published(folder: Path, scenario: str) -> pd.DataFrame:
    return pd.read_csv(folder / "trade_equilibrium_answers.csv", index_col=[0, 1]).loc[scenario]


def fit_2006(folder: Path, beta: list[float] | None, draws: int) -> xr.DataTree:
    flows, facts = public.in_year(public.agreements(folder), "2006")
    abroad = xr.ones_like(flows) * (flows["origin"] != flows["destination"])
    facts = {name: facts[name] for name in public.GRAVITY[:2]} | {"international": abroad}
    model = iot.build_model(flows, iot.LinearCost(facts, prior=beta), **OPTIONS)
    return iot.sample(model, draws, **QUICK)


def no_borders(idata: xr.DataTree) -> xr.Dataset:
    return iot.equilibrium(idata, covariates={"international": 0}, **GUIDE)


def nafta(folder: Path, beta: list[float] | None, draws: int) -> xr.Dataset:
    """As the guide gives it: with the agreement over without."""
    flows, facts = public.agreements(folder)
    cost = iot.LinearCost({"agreement": facts["agreement"]}, prior=beta)
    model = iot.build_model(flows, cost + iot.PairEffects(symmetric=True), **OPTIONS)
    without = facts["agreement"].copy()
    without.loc[{"origin": NAFTA, "destination": NAFTA}] = 0
    what_if = {"covariates": {"agreement": without}, "strata": {"year": 1994}}
    undone = iot.equilibrium(iot.sample(model, draws, **QUICK), **what_if, **GUIDE)
    return 100 / (1 + undone.squeeze("year", drop=True) / 100) - 100


def excess_demand(idata: xr.DataTree, price: pd.Series) -> pd.Series:
    """Without borders and at these changes in prices: sales over output, less 1, in percent."""
    flows = iot.predict(idata).mean(DRAWS).to_pandas()
    price = 1 + price[flows.index] / 100
    wanted = (flows * np.exp(NO_BORDERS[-1] * (1 - np.eye(len(flows))))).mul(price**-6, axis=0)
    output, spending = flows.sum(axis=1) * price, flows.sum() * price
    sales = (wanted / wanted.sum()) @ spending * output.sum() / spending.sum()
    return 100 * (sales / output - 1)


def compare(title: str, found: xr.Dataset, known: pd.DataFrame) -> None:
    print(title)
    for name in known:
        levels = found[name].quantile([0.5, 0.05, 0.95], DRAWS).T.to_pandas()
        gaps = (levels[0.5] - known[name]).abs()
        worst = ", ".join(f"{place} {gap:.3f}" for place, gap in gaps.nlargest(2).items())
        print(f"  {name}: off by {gaps.median():.3f} points at the median; at worst {worst}")
        for place in NAFTA:
            ours = "{:.2f} ({:.2f} to {:.2f})".format(*levels.loc[place])
            print(f"    {place} {ours}; the guide has {known.loc[place, name]:.2f}")


def main() -> None:
    folder = public_tables(__doc__).parse_args().folder
    known = published(folder, "no_borders_2006")
    found = no_borders(fixed := fit_2006(folder, NO_BORDERS, 500))
    compare("No borders in 2006, at the guide's coefficients", found, known)
    ours = found["price"].mean(DRAWS).to_series()
    for whose, price in (("the guide's", known["price"]), ("our mean", ours)):
        gaps = excess_demand(fixed, price).abs()
        print(
            f"  At {whose} prices, sales miss output by up to {gaps.max():.2f}% ({gaps.idxmax()})"
        )
    compare("No borders in 2006, learned", no_borders(fit_2006(folder, None, 500)), known)
    for title, beta in (("at the guide's coefficient", AGREEMENT), ("learned", None)):
        compare(
            f"NAFTA in 1994, {title}", nafta(folder, beta, 150), published(folder, "nafta_1994")
        )


if __name__ == "__main__":
    main()

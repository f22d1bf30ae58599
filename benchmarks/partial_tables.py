"""Public tables with cells hidden, filled in from bounds, totals and blocks by default sampling."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pymc_iot as iot
from benchmarks import public
from benchmarks.common import public_tables
from pymc_iot.gravity.blocks import margins
from pymc_iot.gravity.scaling import proportional_fit
from pymc_iot.results.convergence import convergence

PLACES = ["origin", "destination"]


def totals(flows: xr.DataArray) -> dict[str, pd.Series]:
    sums = flows.sum("destination").to_series(), flows.sum("origin").to_series()
    return dict(zip(("outflows", "inflows"), sums, strict=True))


def filled(name: str, flows: xr.DataArray, cost: iot.Cost, **options: Any) -> xr.Dataset:
    began = time.monotonic()
    idata = iot.sample(iot.build_model(flows, cost, **options), random_seed=1, progressbar=False)
    r_hat = convergence(idata).table["r_hat"].max()
    print(f"{name}: {time.monotonic() - began:.0f} s, R-hat {r_hat:.3f}", end="; ")
    return idata["harmonised"].to_dataset()


def coverage(table: xr.Dataset, truth: xr.DataArray, cells: xr.DataArray) -> str:
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return f"90% intervals cover {float(covered.where(cells).mean()):.1%}"


def counties(folder: Path, state: str) -> tuple[xr.DataArray, iot.Cost, pd.Series]:
    """A state's commuting, and 12 regions: Kansas's own, or else cut by longitude and latitude."""
    codes = dict.fromkeys([*PLACES, "place"], str)
    name = "kansas_places.csv" if state == "20" else "us_commuting_places.csv"
    places = (
        pd.read_csv(folder / name, dtype=codes).set_index("place").filter(regex=f"^{state}", axis=0)
    )
    if "region" not in places:
        strips = pd.qcut(places["longitude"], 4, labels=False)
        rows = places["latitude"].groupby(strips).transform(pd.qcut, 3, labels=False)
        places["region"] = (3 * strips + rows).map("R{}".format)
    flows = pd.read_csv(folder / "us_commuting_flows.csv.gz", dtype=codes).set_index(PLACES)["flow"]
    flows = flows.reindex(
        pd.MultiIndex.from_product([places.index] * 2, names=PLACES), fill_value=0
    )
    table = flows.to_xarray().where(lambda x: x["origin"] != x["destination"])
    return (
        table,
        iot.DistanceCost(places[["longitude", "latitude"]].reset_index()),
        places["region"],
    )


def suppressed(folder: Path, state: str) -> None:
    flows, cost, _ = counties(folder, state)
    table = filled("Cells under 10 hidden", flows.where(flows >= 10), cost, bounds=(0, 9))
    found, truth = (float(x.where(flows < 10).sum()) for x in (table["mean"], flows))
    print(f"they sum to {found:,.0f}, against {truth:,.0f}")


def regions(folder: Path, state: str) -> None:
    flows, cost, region = counties(folder, state)
    rows = flows.to_series().reset_index()
    coarse = rows.groupby([rows[x].map(region) for x in PLACES])["flow"].sum().to_xarray()
    table = filled(
        "Regions and totals", flows * np.nan, cost, blocks=(region, coarse), **totals(flows)
    )
    matched = float(np.minimum(table["mean"], flows).sum() / flows.sum())
    print(f"{matched:.3f} matched; {coverage(table, flows, table['mean'] >= 10)} of those from 10")


def cambridge(folder: Path, state: str) -> None:
    cells = pd.read_csv(folder / "cambridge_commuting.csv").set_index(PLACES).to_xarray()
    flows, cost = cells["flow"], iot.LinearCost({"cost": cells["cost"]})
    for known in ("known_10", "known_20"):
        table = filled(f"Cambridge, {known}", flows.where(cells[known] > 0), cost, **totals(flows))
        error = float(np.sqrt(((table["mean"] - flows) ** 2).mean()) / flows.mean())
        print(f"error {error:.3f} of the mean cell; {coverage(table, flows, cells[known] == 0)}")


def year(folder: Path, state: str) -> None:
    flows = public.us_states(folder)
    flows = flows.where(flows["origin"] != flows["destination"])
    half = flows.sizes["year"] // 2
    for middle in flows["year"].values[half - 1 : half + 1]:
        by_totals(flows, middle)


def by_totals(flows: xr.DataArray, middle: str) -> None:
    truth, before = (x.sel(year=[middle]) for x in (flows, flows.shift(year=1)))
    shown = flows.where(flows["year"] != middle)
    table = filled(
        f"{middle} by its totals", shown, iot.PairEffects(), drift="year", **totals(truth)
    )
    rows, columns = proportional_fit(before.fillna(0).values, margins(truth.fillna(0).values), 200)
    cells = truth.notnull() & before.notnull()
    ours, theirs = (
        float(abs(x - truth).where(cells).mean()) for x in (table["mean"], before * rows * columns)
    )
    print(f"error {ours:.1f}, against {theirs:.1f} rescaled; {coverage(table, truth, cells)}")


def main() -> None:
    parts = {part.__name__: part for part in (suppressed, regions, cambridge, year)}
    parser = public_tables(__doc__)
    parser.add_argument("--only", choices=parts, nargs="+")
    parser.add_argument("--state", default="20", help="a FIPS code; by default Kansas's")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.only or parts:
        parts[name](args.folder, args.state)


if __name__ == "__main__":
    main()

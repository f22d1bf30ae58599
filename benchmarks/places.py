"""Commuting among Kansas's counties: spatial interaction models, and counties never observed."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pymc_iot as iot
from benchmarks.common import public_tables

QUICK = {"chains": 2, "random_seed": 1, "extras": False, "progressbar": False}
KNOWN = {
    "origin": {"beta": 3.8449, "pull": 1.0208},
    "destination": {"beta": 3.5045, "push": 0.4447},
    "neither": {"beta": 3.1463, "push": 0.2500, "pull": 0.8789},
}
"""The Poisson regressions' estimates."""
FOLDS = 5


def kansas(folder: Path) -> tuple[pd.DataFrame, iot.DistanceCost, pd.DataFrame]:
    """The flows, the log of great-circle distance, and the log of population."""
    places = pd.read_csv(folder / "kansas_places.csv", dtype={"place": str})
    labels = {"origin": str, "destination": str}
    pairs = pd.read_csv(folder / "us_commuting_flows.csv.gz", dtype=labels)
    pairs = pairs[pairs[list(labels)].isin(set(places["place"])).all(axis=1)]
    flows = pairs.pivot_table("flow", "origin", "destination")
    flows = flows.reindex(index=list(places["place"]), columns=list(places["place"])).fillna(0)
    size = np.log(places.set_index("place")[["population"]]).add_prefix("log_")
    return flows.mask(np.eye(len(flows), dtype=bool)), iot.DistanceCost(places), size


def known_answers(flows: pd.DataFrame, cost: iot.DistanceCost, size: pd.DataFrame) -> None:
    for constrained, known in KNOWN.items():
        sides = {side: size for side in known if side != "beta"}
        model = iot.build_model(
            flows, cost, noise=iot.QuasiPoisson(), constrained=constrained, **sides
        )
        posterior = iot.sample(model, 1000, method="laplace", **QUICK)["posterior"]
        for name, answer in known.items():
            mean, spread = float(posterior[name].mean()), float(posterior[name].std())
            print(
                f"constrained={constrained}: {name} {mean:.3f} (spread {spread:.3f}), "
                f"{mean - answer:+.3f} from {answer}"
            )


def hidden_counties(flows: pd.DataFrame, cost: iot.DistanceCost, size: pd.DataFrame) -> None:
    """Each fifth is left blank in one fit, and left out of another to which it is then added."""
    rows, order = [], np.random.default_rng(0).permutation(flows.index)
    for fold, hidden in enumerate(map(list, np.array_split(order, FOLDS))):
        kept = flows.drop(index=hidden, columns=hidden)
        ways = {
            "blank": (kept.reindex_like(flows), {}),
            "added": (kept, {"add": hidden, "push": size, "pull": size}),
        }
        for way, (table, what_if) in ways.items():
            model = iot.build_model(table, cost, push=size, pull=size)
            idata = iot.sample(model, 500, 300, cores=1, **QUICK)
            for kind in ("expected", "recorded"):
                drawn = iot.predict(idata, recorded=kind == "recorded", **what_if)
                assert isinstance(drawn, xr.DataArray)
                inflows = drawn.sel(destination=hidden).sum("origin")
                lower, upper = inflows.quantile([0.05, 0.95], ("chain", "draw")).values
                truth = flows[hidden].sum().to_numpy()
                found = {"covered": (lower <= truth) & (truth <= upper), "width": upper / lower}
                rows.append(pd.DataFrame(found).assign(way=way, kind=kind, fold=fold))
    counties, measures = pd.concat(rows), {"covered": "mean", "width": "median"}
    print("90% intervals of hidden counties' inflows: the share covered, and upper over lower")
    print(counties.groupby(["way", "kind", "fold"]).agg(measures).unstack().round(2).to_string())
    print(counties.groupby(["way", "kind"]).agg(measures).round(2).to_string())


def main() -> None:
    data = kansas(public_tables(__doc__).parse_args().folder)
    known_answers(*data)
    hidden_counties(*data)


if __name__ == "__main__":
    main()

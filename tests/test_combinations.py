"""Every cost with every kind of table, and every two kinds together, from fit to report.

The tables in docs/choosing.md are made from `REFUSED`.
"""

import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_iot as iot

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")

PLACES = list("ABCDEF")
SITES = pd.DataFrame(np.random.default_rng(0).random((6, 2)), PLACES, ["x", "y"])
FACTS = pd.DataFrame(np.random.default_rng(1).random((6, 6)), PLACES, PLACES)
COSTS = {
    "LinearCost": iot.LinearCost({"x": FACTS}),
    "DistanceCost": iot.DistanceCost(SITES),
    "GraphCost": iot.GraphCost(nx.cycle_graph(PLACES)),
    "ToeplitzCost": iot.ToeplitzCost(),
    "GeneralCost": iot.GeneralCost(),
}
KINDS = ["reports", "gaps", "strata", "drift", "pair effects", "singles", "large"]
REFUSED = {("reports", "singles"): "need one table"}
"""The words of `build_model`'s reason."""
GROUPS = [("reports", "gaps"), ("strata", "large"), ("drift", "pair effects"), ("singles",)]
CASES = [(cost, *kinds) for cost in COSTS for kinds in GROUPS]
CASES += [("LinearCost", *(x for x in KINDS if x != left)) for left in ("reports", "singles")]
CASES += [("LinearCost", "gaps", "large"), *(("LinearCost", *two) for two in REFUSED)]


def choices(cost, *kinds):
    leading = {"report": ["sender", "receiver"]} if "reports" in kinds else {}
    leading |= {"year": [2001, 2002, 2003]} if "drift" in kinds else {}
    leading |= {"sex": ["f", "m"]} if "strata" in kinds else {}
    coords = leading | {"origin": PLACES, "destination": PLACES}
    rng, shape = np.random.default_rng(2), [len(x) for x in coords.values()]
    flows = xr.DataArray(
        rng.poisson(200 * np.exp(-FACTS.values) * rng.gamma(9, 1 / 9, shape)), coords
    )
    options = {"flows": flows.astype(float), "cost": COSTS[cost]}
    if "gaps" in kinds:
        options["flows"][..., 0, 2] = np.nan
    if "pair effects" in kinds:
        options["cost"] += iot.PairEffects()
    if "singles" in kinds:
        sums = flows.isel(report=0, drop=True, missing_dims="ignore")
        options["unmatched"] = sums.sum("destination").to_series(), sums.sum("origin").to_series()
    options |= {"drift": "year"} if "drift" in kinds else {}
    return options | ({"strata": "pooled"} if "strata" in kinds else {})


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_it_fits_saves_loads_predicts_and_reports_or_is_refused(case, tmp_path, monkeypatch):
    if reason := REFUSED.get(case[1:]):
        with pytest.raises(iot.InputError, match=reason):
            iot.build_model(**choices(*case))
        return
    iot.sample, iot.report  # noqa: B018 (so that their modules are loaded)
    if "large" in case:  # Six places then take the paths of more than 500.
        for name, module in list(sys.modules.items()):
            if name.startswith("pymc_iot") and getattr(module, "LARGE", None) == 250_000:
                monkeypatch.setattr(module, "LARGE", 30)
        # Its iterative solver is for a few huge tables, and here would meet thousands of tiny ones.
        monkeypatch.setattr("pymc_iot.gravity.effects.LARGE", 250_000)
    # So few draws never repay the minutes that Numba takes on the largest of these graphs.
    monkeypatch.setattr("pymc_iot.backend.tape.MOST_OPERANDS", 10**6)
    monkeypatch.setattr("pymc_iot.reporting.blocks.draw", lambda *_: ("svg+xml", b""))
    model = iot.build_model(**(options := choices(*case)))
    idata = iot.sample(model, 20, 30, 1, random_seed=1, max_treedepth=4, progressbar=False)
    iot.save(idata, tmp_path / "posterior.nc")
    idata = iot.load(tmp_path)

    before = iot.predict(idata)
    after = iot.predict(idata, scale_pairs={("A", "B"): 1.5})
    assert np.isfinite(after).all() and (abs(after - before) > 1e-6).any()
    if "unmatched" not in options:
        np.testing.assert_allclose(after.sum("origin"), before.sum("origin"), rtol=1e-5)
    assert case[0] in iot.report(idata, tmp_path / "report.html").read_text("utf-8")


def test_the_manual_says_what_works_together():
    def row(first, cells):
        return f"| {' | '.join([first, *cells])} |"

    def verdict(*kinds):
        assert any(set(kinds) <= set(case) for case in CASES), kinds
        return "no" if set(kinds) in map(set, REFUSED) else "yes"

    rows = [row("", KINDS), "|---" * (1 + len(KINDS)) + "|"]
    rows += [row(f"`{cost}`", (verdict(cost, x) for x in KINDS)) for cost in COSTS]
    rows += [row(x, ("" if x == y else verdict(x, y) for y in KINDS)) for x in KINDS]
    manual = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8")
    assert "\n".join(rows) in manual, "\n".join(rows)

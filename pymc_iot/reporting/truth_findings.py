"""For a simulated table, whose result has a group ``truth``: estimates beside true values."""

from collections.abc import Iterator

from pymc_iot.errors import InputError
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import Block, Cell, Listing, heading, note
from pymc_iot.reporting.cost_findings import as_rows
from pymc_iot.reporting.study import Study


def beside_the_truth(study: Study) -> Iterator[Block]:
    truth = study.group("truth")
    rows: list[list[Cell]] = []
    for name in filter(truth.__contains__, study.of_cost("finding", "spread")):
        estimates = study.estimates(name)
        if not set(truth[name].dims) <= set(estimates.dims):
            raise InputError(f"The true {name} must have the dims {tuple(estimates.dims)}.")
        true = truth[name].reindex_like(estimates).broadcast_like(estimates["mean"])
        for x in as_rows(estimates.assign(true=true)).dropna(subset="true").to_dict("records"):
            inside = "yes" if x["lower"] <= x["true"] <= x["upper"] else "no"
            estimate = words.estimate(x["mean"], x["lower"], x["upper"])
            label = study.declared[name].label or name
            if study.declared[name].covariates is not None:
                label = f"the cost of one unit of “{x['name']}”"
            elif x["name"]:
                label += f": {x['name']}"
            rows.append([label, estimate, words.number(x["true"]), inside, x["verdict"]])
    if rows:
        yield heading("Beside the true values")
        headers = ["Quantity", "Estimate", "True value", "In the interval", "Verdict"]
        yield Listing(headers, rows, "lrrll")
        yield note("If the intervals are honest, about one in ten misses its true value.")

"""What can be explored: a few tables of numbers for each pair, and the ways to look at them."""

from dataclasses import dataclass

import xarray as xr

from pymc_iot.reporting.explorer.what_if import Answer
from pymc_iot.reporting.study import Study, from_data
from pymc_iot.reporting.unmatched_findings import PURPLE


@dataclass(frozen=True)
class Column:
    name: str
    value: xr.DataArray
    interval: tuple[xr.DataArray, ...] = ()
    exact: bool = False
    """The user's own figures are never rounded."""


@dataclass(frozen=True)
class View:
    name: str
    note: str
    columns: list[Column]
    """The first gives the colour."""
    scale: str
    """One of the colour scales in scripts/colours.js."""
    cautions: tuple[str, ...] = ()
    determined: xr.DataArray | None = None
    """Cells where this is false are grey."""


def _estimate(name: str, source: xr.Dataset, centre: str, prefix: str = "") -> Column:
    return Column(name, source[centre], (source[f"{prefix}lower"], source[f"{prefix}upper"]))


def views(study: Study, answer: Answer) -> list[View]:
    cells = study.residuals
    # The residuals leave out an excluded diagonal, as the fit did.
    observed = Column("Observed", cells["observed"], exact=True)
    fitted, residual = _estimate("Fitted", cells, "fitted"), Column("Residual", cells["residual"])
    in_range = "Beside a fitted flow is the range in which the model expects 90% of observed ones."
    found = [View("Flows", f"The flows as recorded. {in_range}", [observed, fitted], "flow")]
    beside = [observed, fitted] * (has_cells := bool(study.table.observed.any()))
    found *= has_cells

    if study.harmonised is not None:
        name = "Harmonised" if study.table.sources else "Gaps filled"
        columns = [_estimate(name, study.harmonised, "median"), *beside]
        note = "One estimate of every flow, observed or not: its median and 90% interval."
        found.append(View(name, note, columns, "flow"))

    costs = study.estimates("net_cost")
    verdict = Column("Verdict", costs["verdict"].where(costs["mean"].notnull()))
    purple = (
        "Purple moves are easier than average, given the places' sizes, and orange ones harder."
    )
    found.append(
        View(
            "Costs",
            f"{purple if study.table.singles is None else PURPLE} "
            "Grey ones were not learned from the data, so do not quote them.",
            [_estimate("Net cost", costs, "mean"), verdict, *beside],
            "cost",
            determined=from_data(costs),
        )
    )
    note = (
        "Red pairs hold more flow than the model expects, and blue ones less. Chance puts about "
        f"one in twenty beyond 2 either way. {in_range}"
    )
    found += [View("Residuals", note, [residual, *beside], "residual")] * has_cells

    if answer.changes is not None:
        changes = answer.changes.to_xarray()
        columns = [
            _estimate("Change", changes, "change", "change_"),
            Column("As fitted", changes["baseline"]),
            _estimate("What-if", changes, "flow", "flow_"),
        ]
        note = f"{answer.question} Green flows would rise, and pink ones fall."
        found.append(View("What if", note, columns, "change", tuple(answer.cautions)))
    return found

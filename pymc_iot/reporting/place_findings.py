"""What the fit says about the places' attributes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_iot.model.attributes import COEFFICIENTS
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import Block, Cell, Listing, Text, heading
from pymc_iot.reporting.cost_findings import LOGGED, as_rows, factor_of, more_or_less, round_step
from pymc_iot.reporting.study import FROM_DATA, Study

_VERBS = {"push": ("sends", "Sending"), "pull": ("attracts", "Attracting")}


def rows(study: Study) -> Iterator[tuple[str, Any]]:
    """Each attribute whose coefficient was learned, after the name of that variable."""
    for name in COEFFICIENTS.values():
        if study.table.attributes and name in study.posterior:
            own = as_rows(study.estimates(name))
            yield from ((name, row) for row in own[own["upper"] > own["lower"]].itertuples())


def _step(study: Study, name: str, label: str) -> tuple[float, str]:
    """A natural change in an attribute, and a phrase for a place that has it."""
    assert study.table.attributes is not None
    values = study.table.attributes.values[name].sel({f"{name}_attribute": label}).values
    if np.isin(values, (0, 1)).all():
        return 1.0, f"a place where “{label}” is 1 rather than 0"
    if logged := LOGGED.fullmatch(label):
        return np.log(
            2
        ), f"a place with twice the {logged[1]} (if “{label}” is a natural logarithm)"
    size = round_step(values)
    return size, f"a place where “{label}” is higher by {words.number(size, 1)}"


def sentences(study: Study) -> Iterator[str]:
    for name, row in rows(study):
        verb = _VERBS[name][0]
        if row.verdict not in FROM_DATA or row.lower <= 0 <= row.upper:
            yield f"The data do not show whether “{row.label}” changes what a place {verb}."
        else:
            size, place = _step(study, name, row.label)
            yield words.sentence(f"{place} {verb} {more_or_less(*factor_of(row, -size))}")


def section(study: Study) -> Iterator[Block]:
    if not (found := list(rows(study))):
        return
    yield heading("What makes a place send and attract")
    yield Text(
        "Each coefficient is the change in a place's log flows for one more unit of the attribute, "
        "other things equal. It compares places with each other, so its interval rests on the "
        "number of places. It is a cause only if nothing left out goes with it."
    )
    cells: list[list[Cell]] = [
        [x.label, _VERBS[name][1], words.estimate(x.mean, x.lower, x.upper), x.verdict]
        for name, x in found
    ]
    yield Listing(["Attribute", "For", "Coefficient", "Verdict"], cells, "llrl", name="attributes")


def method(study: Study) -> Iterator[str]:
    if (attributes := study.table.attributes) is None:
        return
    for dim, name in COEFFICIENTS.items():
        if name in attributes.values:
            labels = words.listed(
                f"“{x}”" for x in attributes.values[name][f"{name}_attribute"].values
            )
            own = ", plus a normal effect of each place's own" * (not attributes.constrained)
            yield f"{dim.title()} effects were linear in {labels}{own}."
    if attributes.constrained:
        kind = (
            "unconstrained"
            if attributes.constrained == "neither"
            else f"{attributes.constrained}-constrained"
        )
        yield f"The model was {kind}."

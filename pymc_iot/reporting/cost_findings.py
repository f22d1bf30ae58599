"""What the fit says about costs, in words no stronger than the data allow."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.model.parameter import Parameter
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import MOST_ROWS, Block, Cell, Listing, Text, heading, note
from pymc_iot.reporting.study import FIXED, FROM_DATA, LEARNED, Study

TIMES = "\N{MULTIPLICATION SIGN}"
_LOGGED = re.compile(r"(?:log|ln)[_ (]+(.+?)\)?", re.IGNORECASE)


def as_rows(estimates: xr.Dataset) -> pd.DataFrame:
    """One row for each element that the model leaves free, with a ``name`` to print."""
    dims = [str(dim) for dim in estimates["mean"].dims]
    frame = estimates.to_dataframe(dims) if dims else estimates.expand_dims(own=[""]).to_dataframe()
    frame = frame[frame["mean"].notna() & (frame["verdict"] != FIXED)]
    ends = 2 if dims[-2:] == ["origin", "destination"] else 1

    def name(index: Any) -> str:
        labels = [str(x) for x in (index if len(dims) > 1 else [index])]
        strata = f" ({', '.join(labels[:-ends])})" if len(labels) > ends else ""
        own = " \N{RIGHTWARDS ARROW} ".join(labels[-ends:])
        return (words.arrows(own) if dims[-1:] == ["border"] else own) + strata

    labels = frame.index.get_level_values(-1).astype(str)
    return frame.assign(name=[name(index) for index in frame.index], label=labels).reset_index(
        drop=True
    )


def _value(row: Any) -> tuple[str, str]:
    return words.estimate(row.mean, row.lower, row.upper)


def _factor(row: Any, step: float = 1.0) -> tuple[float, float, float]:
    """What a cost in log flow multiplies the flow by, and the interval of that."""
    mean, upper, lower = np.exp(
        np.clip(-step * np.array([row.mean, row.lower, row.upper]), -700, 700)
    )
    return mean, lower, upper


def _multiple(row: Any, step: float = 1.0) -> tuple[str, str]:
    middle, interval = words.estimate(*_factor(row, step))
    return TIMES + middle, interval


def _determined_first(rows: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    order = np.lexsort([by, ~rows["verdict"].isin(FROM_DATA)])
    return rows.iloc[order]


def _cut(rows: pd.DataFrame) -> Iterator[Block]:
    if len(rows) > MOST_ROWS:
        yield note(f"These are {MOST_ROWS} of {len(rows):,}. iot.identifiability gives them all.")


def _roughly(row: Any) -> str:
    return "" if row.verdict == LEARNED else " (only partly learned)"


def _step(study: Study, parameter: str, covariate: str) -> tuple[float, str, str]:
    """A natural change in a covariate: its size, a phrase for a sentence, and one for a table."""
    labels = study.posterior[study.posterior[parameter].dims[-1]].values.tolist()
    stack: Any = study.declared[parameter].covariates
    values = stack[labels.index(covariate)][..., study.table.allowed]
    if np.isin(values, (0, 1)).all():
        return 1.0, f"Pairs where “{covariate}” is 1 rather than 0 have", "1 rather than 0"
    step = 10.0 ** round(math.log10(values.std() or 1.0))
    size = words.number(step, 1)
    # The name cannot show the logarithm's base, so the sentence says what it assumes.
    if logged := _LOGGED.fullmatch(covariate):
        phrase = f"Pairs with twice the {logged[1]} (if “{covariate}” is a natural logarithm) have"
        return math.log(2), phrase, "0.693 more"
    return step, f"Pairs where “{covariate}” is higher by {size} have", f"{size} more"


def _effect_sentence(study: Study, parameter: str, row: Any) -> str:
    if row.verdict not in FROM_DATA:
        return f"The effect of “{row.name}” is {row.verdict}, so do not quote it."
    if row.lower <= 0 <= row.upper:
        return f"The data do not show whether “{row.name}” raises or lowers the flow."
    if not study.spec.solver.entropic:
        return f"Higher “{row.name}” goes with a {'higher' if row.mean > 0 else 'lower'} cost."
    step, subject, _ = _step(study, parameter, row.label)
    if stratum := row.name.removeprefix(row.label).strip(" ()"):
        subject = f"In {stratum}, {subject[0].lower()}{subject[1:]}"
    mean, lower, upper = _factor(row, step)
    if 0.05 < mean < 1:
        less = words.estimate(*(100 * (1 - x) for x in (mean, upper, lower)), unit="%")
        return f"{subject} {less[0]} less flow ({less[1]}){_roughly(row)}."
    if 1 < mean < 2:
        more = words.estimate(*(100 * (x - 1) for x in (mean, lower, upper)), unit="%")
        return f"{subject} {more[0]} more flow ({more[1]}){_roughly(row)}."
    times = words.estimate(mean, lower, upper)
    return f"{subject} {times[0]} times the flow ({times[1]}){_roughly(row)}."


def _own_parameters(study: Study) -> dict[str, Parameter]:
    """The cost's parameters that multiply no covariate."""
    return {
        name: x for name, x in study.of_cost("finding", "spread").items() if x.covariates is None
    }


def parameter_sentences(study: Study) -> Iterator[str]:
    for name in study.coefficients:
        estimates = study.estimates(name)
        if (drift := study.table.drift) in estimates.dims:
            estimates = estimates.isel({drift: [-1]})
        rows = as_rows(estimates)
        rows = _determined_first(rows, pd.Series(0, rows.index))
        yield from (_effect_sentence(study, name, row) for row in rows.head(8).itertuples())
    for name, parameter in _own_parameters(study).items():
        rows = as_rows(study.estimates(name))
        if parameter.role == "finding" and len(rows) == 1:
            (row,) = rows.itertuples()
            found = "{} ({})".format(*_value(row)) + _roughly(row)
            found = found if row.verdict in FROM_DATA else f"{row.verdict}, so do not quote it"
            subject = f"{parameter.label}, “{name}”," if parameter.label else f"“{name}”"
            yield words.sentence(f"{subject} is {found}")


def effects(study: Study) -> Iterator[Block]:
    entropic = study.spec.solver.entropic
    rows: list[list[Cell]]
    if study.coefficients:
        yield heading("What goes with more or less flow")
        yield Text(
            "Beta is the cost of one unit of a covariate, so a positive one means less flow. Each "
            "holds the other covariates and the sizes of places still. These are associations, and "
            "need not be causes." + ("" if entropic else " The exact plan shows only their ratios.")
        )
    for name in study.coefficients:
        rows = []
        for row in as_rows(study.estimates(name)).itertuples():
            step, _, change = _step(study, name, str(row.label))
            in_flow: list[Cell] = [change, _multiple(row, step)] if entropic else []
            rows.append([str(row.name), _value(row), *in_flow, str(row.verdict)])
        headers = [
            "Covariate",
            "Beta",
            *["A change of", "Multiplies flow by"] * entropic,
            "Verdict",
        ]
        yield Listing(headers, rows, "lrlrl" if entropic else "lrl")
        if f"{name}_stratum" in study.posterior:
            yield Text("Those are the common effects. Each stratum has its own:")
            own = as_rows(study.estimates(f"{name}_stratum"))
            rows = [[str(x.name), _value(x), str(x.verdict)] for x in own[:MOST_ROWS].itertuples()]
            yield Listing(["Covariate", "Beta", "Verdict"], rows, "lrl", shown=6)
            yield from _cut(own)
    rows = [
        [f"{name}[{x.name}]" if x.name else name, parameter.label, _value(x), str(x.verdict)]
        for name, parameter in _own_parameters(study).items()
        for x in as_rows(study.estimates(name))[:MOST_ROWS].itertuples()
    ]
    if rows:
        yield heading("The cost's parameters")
        yield Listing(["Parameter", "Meaning", "Estimate", "Verdict"], rows, "llrl")
        yield from (Text(x.caution, "note") for x in _own_parameters(study).values() if x.caution)


def _extremes(rows: pd.DataFrame) -> tuple[Any, Any] | None:
    """The cheapest and dearest that the data determined, if their intervals lie apart."""
    known = list(rows[rows["verdict"].isin(FROM_DATA)].sort_values("mean").itertuples())
    return (known[0], known[-1]) if known and known[0].upper < known[-1].lower else None


def _among(rows: pd.DataFrame, what: str) -> str:
    known = int(rows["verdict"].isin(FROM_DATA).sum())
    if known == len(rows):
        return f"Of the {known:,} {what}"
    return f"The data bear on the cost of {known:,} of the {len(rows):,} {what}. Of those"


def _unclear(rows: pd.DataFrame, what: str) -> str:
    known = int(rows["verdict"].isin(FROM_DATA).sum())
    if known < 2:
        apart = "all but one of the" if known else "all"
        return f"The data leave the costs of {apart} {len(rows):,} {what} undetermined."
    return f"{_among(rows, what)}, even the cheapest and the dearest have intervals that overlap."


def _shown(rows: pd.DataFrame, most: int) -> int:
    """Numbers that only repeat the prior are folded away."""
    return min(most, int(rows["verdict"].isin(FROM_DATA).sum()))


def border_sentence(study: Study) -> str:
    rows = as_rows(study.estimates("round_trip"))
    if not (ends := _extremes(rows)):
        return _unclear(rows, "borders")
    low, high = (f"{x.name}, at {_value(x)[0]} ({_value(x)[1]}){_roughly(x)}" for x in ends)
    return (
        f"{_among(rows, 'borders')}, the lowest estimate for crossing and coming back is {low}, "
        f"and the highest is {high}. The unit is explained under “Borders”."
    )


def borders(study: Study) -> Iterator[Block]:
    trips = study.estimates("round_trip")
    rows, units = as_rows(trips), trips.attrs["units"]
    rows = _determined_first(rows, rows["mean"])
    unit = {
        "log flow": "Each unit of cost on a route divides its flow by 2.7, so the table also "
        "gives what one crossing, half a round trip, does to a flow.",
        "average routes": "Costs are lengths, where the average route has length 1.",
        "typical net costs": "The unit is the size of a typical net cost.",
    }
    yield heading("Borders")
    yield Text(
        "Flows can show the cost of crossing a border and coming back, but not each direction "
        f"alone. {unit.get(units, '')} The cheapest come first. This is not the order of the net "
        "costs: a remote place has dear borders, yet for it the move next door is still cheap."
    )
    in_flow = units == "log flow"
    cells: list[list[Any]] = [
        [x.name, _value(x), *([_multiple(x, 0.5)] if in_flow else []), x.verdict]
        for x in rows[:MOST_ROWS].itertuples()
    ]
    headers = ["Border", "Round trip", *["Flow, per crossing"] * in_flow, "Verdict"]
    yield Listing(headers, cells, "lrrl" if in_flow else "lrl", _shown(rows, 12))
    yield from _cut(rows)


def _moves(study: Study) -> pd.DataFrame:
    """Net costs, without those of staying, which would always be the cheapest."""
    costs = study.estimates("net_cost")
    return as_rows(costs.assign(mean=costs["mean"].where(~study.view.table.stayers)))


def pair_sentence(study: Study) -> str:
    rows = _moves(study)
    if not (ends := _extremes(rows)):
        return _unclear(rows, "moves")
    low, high = ends
    start = f"{_among(rows, 'moves')}, the cheapest estimate is {low.name}{_roughly(low)}"
    if not study.spec.solver.entropic:
        return f"{start} and the dearest is {high.name}{_roughly(high)}."
    more, less = (words.estimate(*_factor(x)) for x in ends)
    return (
        f"{start}: the model gives it {more[0]} times the flow ({more[1]}) that the sizes of its "
        f"two ends would. The dearest is {high.name}{_roughly(high)}, with {less[0]} times "
        f"({less[1]})."
    )


def pairs(study: Study) -> Iterator[Block]:
    rows, entropic = _moves(study), study.spec.solver.entropic
    yield heading("Moves")
    yield Text(
        "A move's net cost is its cost after allowing for how much its origin sends and its "
        "destination receives. Zero is ordinary. "
        + (
            "The multiple is what that cost does to the flow. "
            if entropic
            else "The unit is the size of a typical net cost. "
        )
        + "These follow from the model's form of cost, so a pair's own flow can be higher or "
        "lower. The most unusual come first."
    )
    rows = _determined_first(rows, -rows["mean"].abs())
    cells: list[list[Any]] = [
        [x.name, _value(x), *([_multiple(x)] if entropic else []), x.verdict]
        for x in rows[:MOST_ROWS].itertuples()
    ]
    shown = 0 if study.coefficients and len(study.spec.terms) == 1 else _shown(rows, 6)
    headers = ["Move", "Net cost", *["Multiple of flow"] * entropic, "Verdict"]
    yield Listing(headers, cells, "lrrl" if entropic else "lrl", shown)
    yield from _cut(rows)

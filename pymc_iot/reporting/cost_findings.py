"""What the fit says about costs, in words no stronger than the data allow."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.contraction import UNDETERMINED
from pymc_iot.model.parameter import Parameter
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import MOST_ROWS, Block, Cell, Listing, Text, heading, note
from pymc_iot.reporting.study import FIXED, FROM_DATA, LEARNED, Study

TIMES = "\N{MULTIPLICATION SIGN}"
LOGGED = re.compile(r"(?:log|ln)[_ (]+(.+?)\)?", re.IGNORECASE)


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


def factor_of(row: Any, step: float = 1.0) -> tuple[float, float, float]:
    """What a cost in log flow multiplies the flow by, and the interval of that."""
    logs = (-step * x for x in (row.mean, row.lower, row.upper))
    mean, upper, lower = (math.exp(min(max(x, -700), 700)) for x in logs)
    return mean, min(lower, upper), max(lower, upper)


def _multiple(row: Any, step: float = 1.0) -> tuple[str, str]:
    middle, interval = words.estimate(*factor_of(row, step))
    return TIMES + middle, interval


def _determined_first(rows: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    order = np.lexsort([by, ~rows["verdict"].isin(FROM_DATA)])
    return rows.iloc[order]


def _first_rows(
    headers: list[str], cells: Any, align: str, shown: int, rows: Any, name: str
) -> Listing:
    return Listing(headers, cells, align, shown, name, len(rows), "iot.identifiability")


def _roughly(row: Any) -> str:
    return "" if row.verdict == LEARNED else " (only partly learned)"


class Step(NamedTuple):
    """A natural change in a covariate."""

    size: float
    subject: str
    """Such as "pairs with twice the distance have"."""
    short: str
    is_within: bool
    """Whether pair effects leave only its changes within a pair to judge it by."""


def round_step(values: np.ndarray) -> float:
    """The power of ten that is nearest to their spread."""
    return 10.0 ** round(math.log10(values.std() or 1.0))


def step_of(study: Study, parameter: str, covariate: str) -> Step:
    labels = study.posterior[study.posterior[parameter].dims[-1]].values.tolist()
    stack: Any = study.declared[parameter].covariates
    values, allowed = stack[labels.index(covariate)], study.table.allowed
    values = values[np.broadcast_to(allowed, values.shape)]  # A mask of its own shape is leanest.
    layers = values.reshape(-1, allowed.sum())
    is_within = study.has_pair_effects and bool(np.ptp(layers, axis=0).any())
    size, name = round_step(values), f"“{covariate}”"
    short, state = f"{words.number(size, 1)} more", f"is higher by {words.number(size, 1)}"
    subject = f"pairs where {name} {state} have"
    if ((values == 0) | (values == 1)).all():
        size, short, state = 1.0, "1 rather than 0", "is 1 rather than 0"
        subject = f"pairs where {name} {state} have"
    elif logged := LOGGED.fullmatch(covariate):
        # The name cannot show the logarithm's base, so the sentence says what it assumes.
        assumed = f"(if {name} is a natural logarithm)"
        size, short, name, state = (
            math.log(2),
            "0.693 more",
            f"its {logged[1]}",
            f"doubles {assumed}",
        )
        subject = f"pairs with twice the {logged[1]} {assumed} have"
    if is_within:
        subject = f"when {name} {state}, a pair has"
    return Step(size, subject, short, is_within)


def more_or_less(mean: float, lower: float, upper: float) -> str:
    if 0.05 < mean < 1 and upper < 1:
        less = words.estimate(*(100 * (1 - x) for x in (mean, upper, lower)), unit="%")
        return "{} less flow ({})".format(*less)
    if 1 < mean < 2 and lower > 1:
        more = words.estimate(*(100 * (x - 1) for x in (mean, lower, upper)), unit="%")
        return "{} more flow ({})".format(*more)
    return "{} times the flow ({})".format(*words.estimate(mean, lower, upper))


def _in_units(study: Study, factor: tuple[float, float, float]) -> str:
    """The effect on a round flow of the table's usual size."""
    usual = 10.0 ** round(math.log10(study.table.typical))
    usual = max(usual, 100.0) if study.table.is_counts else usual
    changed = words.with_interval(*(usual * x for x in factor))
    return f" That turns a flow of {words.recorded(usual)} into {changed}, other things equal."


def _effect_sentence(study: Study, parameter: str, row: Any, with_example: bool) -> str:
    if row.verdict not in FROM_DATA:
        return f"The table does not show the effect of “{row.name}”, so do not quote it."
    if row.lower <= 0 <= row.upper:
        return f"The data do not show whether “{row.name}” raises or lowers the flow."
    if (parameter, row.label) in study.doubted:
        way = "less" if row.mean > 0 else "more"
        return f"Higher “{row.name}” goes with {way} flow, but the table cannot size its effect."
    if not study.spec.solver.entropic:
        return f"Higher “{row.name}” goes with a {'higher' if row.mean > 0 else 'lower'} cost."
    step = step_of(study, parameter, row.label)
    stratum = row.name.removeprefix(row.label).strip(" ()")
    factor = factor_of(row, step.size)
    found = f"{f'in {stratum}, ' * bool(stratum)}{step.subject} {more_or_less(*factor)}"
    sentence = words.sentence(found + _roughly(row))
    if step.is_within:
        across = words.listed(f"“{x}”" for x in study.table.strata)
        sentence += f" Each pair is compared with itself, across values of {across}."
    return sentence + (_in_units(study, factor) if with_example else "")


def _own_parameters(study: Study, are_findings: bool) -> dict[str, Parameter]:
    """The cost's parameters that multiply no covariate: findings, or the model's machinery."""
    return {
        name: x
        for name, x in study.of_cost("finding", "spread").items()
        if x.covariates is None
        and (x.role == "finding" and not name.startswith("reciprocity")) == are_findings
    }


def latest_effects(study: Study, name: str) -> pd.DataFrame:
    """A parameter's coefficients; with a drift, in its last period."""
    estimates = study.estimates(name)
    if (drift := study.table.drift) in estimates.dims:
        estimates = estimates.isel({drift: [-1]})
    return as_rows(estimates)


def parameter_sentences(study: Study) -> Iterator[str]:
    for name in study.coefficients:
        rows = latest_effects(study, name)
        rows = _determined_first(rows, pd.Series(0, rows.index))
        for k, row in enumerate(rows.head(8).itertuples()):
            yield _effect_sentence(study, name, row, with_example=k == 0)
    for name, parameter in _own_parameters(study, are_findings=True).items():
        if len(rows := as_rows(study.estimates(name))) == 1:
            (row,) = rows.itertuples()
            found = "{} ({})".format(*_value(row)) + _roughly(row)
            found = found if row.verdict in FROM_DATA else f"{row.verdict}, so do not quote it"
            yield words.sentence(f"{parameter.label or f'“{name}”'} is {found}")


def _verdict(study: Study, parameter: str, row: Any) -> str:
    return UNDETERMINED if (parameter, row.label) in study.doubted else str(row.verdict)


def effects(study: Study) -> Iterator[Block]:
    entropic = study.spec.solver.entropic
    rows: list[list[Cell]]
    if study.coefficients:
        yield heading("What goes with more or less flow")
        yield Text(
            "A positive cost means less flow. Each effect holds the other covariates and the sizes "
            "of places still. These are associations, and need not be causes."
            + ("" if entropic else " The exact plan shows only their ratios.")
        )
    for name in study.coefficients:
        rows = []
        for row in as_rows(study.estimates(name)).itertuples():
            step = step_of(study, name, str(row.label))
            in_flow: list[Cell] = [step.short, _multiple(row, step.size)] if entropic else []
            rows.append([str(row.name), _value(row), *in_flow, _verdict(study, name, row)])
        headers = ["Covariate", "Cost of one unit", "A change of", "Multiplies flow by"]
        headers = [*headers[: 4 if entropic else 2], "Verdict"]
        yield Listing(headers, rows, "lrlrl" if entropic else "lrl", name="effects of covariates")
        if f"{name}_stratum" in study.posterior:
            yield Text("Those are the common effects. Each stratum has its own:")
            own = as_rows(study.estimates(f"{name}_stratum"))
            rows = [
                [str(x.name), _value(x), _verdict(study, name, x)]
                for x in own[:MOST_ROWS].itertuples()
            ]
            headers = ["Covariate", "Cost of one unit", "Verdict"]
            yield _first_rows(headers, rows, "lrl", 6, own, "effects in each stratum")
    rows = [
        [(parameter.label or name) + f": {x.name}" * bool(x.name), _value(x), str(x.verdict)]
        for name, parameter in _own_parameters(study, are_findings=True).items()
        for x in as_rows(study.estimates(name)).itertuples()
    ]
    if rows:
        yield heading("The cost's parameters")
        yield Listing(["Parameter", "Estimate", "Verdict"], rows, "lrl")


def variables(study: Study) -> Iterator[Block]:
    """For the diagnostics: how far costs spread, under the variables' own names."""
    parameters = _own_parameters(study, are_findings=False)
    rows: list[list[Cell]] = [
        [f"{name}[{x.name}]" if x.name else name, parameter.label, _value(x), str(x.verdict)]
        for name, parameter in parameters.items()
        for x in as_rows(study.estimates(name)).itertuples()
    ]
    if rows:
        yield heading("How far costs spread")
        yield Listing(["Variable", "Meaning", "Estimate", "Verdict"], rows, "llrl")
        yield from (note(x.caution) for x in parameters.values() if x.caution)


def _extremes(rows: pd.DataFrame) -> tuple[Any, Any] | None:
    """The cheapest and dearest that the data determined, if their intervals lie apart."""
    known = list(rows[rows["verdict"].isin(FROM_DATA)].sort_values("mean").itertuples())
    return (known[0], known[-1]) if known and known[0].upper < known[-1].lower else None


def _left_aside(rows: pd.DataFrame, what: str) -> str:
    unknown = int((~rows["verdict"].isin(FROM_DATA)).sum())
    return (
        f" That leaves aside {unknown:,} of {len(rows):,} {what}, which the table cannot judge."
        if unknown
        else ""
    )


def _unclear(rows: pd.DataFrame, what: str) -> str:
    return f"The table does not show which of the {len(rows):,} {what} are easiest or hardest."


def _shown(rows: pd.DataFrame, most: int) -> int:
    """Numbers that only repeat the prior are folded away."""
    return min(most, int(rows["verdict"].isin(FROM_DATA).sum()))


def border_sentence(study: Study) -> str:
    rows = as_rows(study.estimates("round_trip"))
    if not (ends := _extremes(rows)):
        return _unclear(rows, "borders")
    low, high = (f"{x.name}, at {_value(x)[0]} ({_value(x)[1]}){_roughly(x)}" for x in ends)
    return (
        f"The cost of crossing a border and coming back is lowest for {low}, and highest for "
        f"{high}. “Borders”, in the report, explains the unit.{_left_aside(rows, 'borders')}"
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
    align = "lrrl" if in_flow else "lrl"
    yield _first_rows(headers, cells, align, _shown(rows, 12), rows, "costs of borders")


def moves(study: Study) -> pd.DataFrame:
    """Net costs, without those of staying, which would always be the cheapest."""
    if "moves" not in study.work:
        costs, table = study.estimates("net_cost"), study.view.table
        flows = table.flows.sum([x for x in table.flows.dims if x not in costs.dims], min_count=1)
        recorded = flows.transpose(*costs["mean"].dims).values * (np.nan if table.sources else 1)
        means = costs["mean"].where(~table.stayers)
        study.work["moves"] = as_rows(costs.assign(mean=means, recorded=(means.dims, recorded)))
    return study.work["moves"]


def pair_sentence(study: Study) -> str:
    rows = moves(study)
    # A flow of zero shows that a move is hard, but not how hard.
    if not (ends := _extremes(rows[rows["recorded"] != 0])):
        return _unclear(rows, "moves")
    summed = " in all" * bool(set(study.table.strata) - set(study.estimates("net_cost").dims))
    low, high = (
        x.name
        + f", with {words.recorded(x.recorded)} recorded{summed}" * math.isfinite(x.recorded)
        + _roughly(x)
        for x in ends
    )
    high += ", among those with any flow" * bool((rows["recorded"] == 0).any())
    start = f"Allowing for the sizes of the places, the easiest move appears to be {low}"
    if not study.spec.solver.entropic:
        return f"{start}. The hardest is {high}.{_left_aside(rows, 'moves')}"
    more, less = (words.estimate(*factor_of(x)) for x in ends)
    return (
        f"{start}: it carries {more[0]} times the flow ({more[1]}) that it would at an average "
        f"cost. The hardest is {high}: {less[0]} times ({less[1]}).{_left_aside(rows, 'moves')}"
    )


def pairs(study: Study) -> Iterator[Block]:
    rows, entropic = moves(study), study.spec.solver.entropic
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
    yield _first_rows(headers, cells, "lrrl" if entropic else "lrl", shown, rows, "costs of moves")

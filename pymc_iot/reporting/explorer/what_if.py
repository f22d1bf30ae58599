"""The report's what-if: the one that was asked, or else an example."""

import inspect
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_iot.analysis.changes import CostChanges, known_covariate
from pymc_iot.analysis.prediction import predict
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.ops.transport import few_solves
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import MOST_ROWS, WRITTEN_ROWS, Block, Cell, Listing, Text, note
from pymc_iot.reporting.study import Study, median_and_interval

EXAMPLE = {"scale": 0.9, "max_draws": 200}
FEW_SOLVES = 2500
MOST_EXAMPLE_CELLS = 50_000
"""Nobody asked for the example, so it is left out where it would be slow."""
NO_CHANGE = 1e-6
_YOUR_OWN = (
    "To ask your own, give pymc-iot report the flags of pymc-iot predict, or give iot.report "
    "what_if=."
)


@dataclass(frozen=True)
class Answer:
    changes: pd.DataFrame | None = None
    """The summary from `predict`, if there is one and it moves any flow."""
    question: str = ""
    remark: str = ""
    finding: str = ""
    """The answer in one sentence, if the user asked and the data gave it."""

    @property
    def cautions(self) -> list[str]:
        found = [] if self.changes is None else self.changes.attrs["cautions"]
        return [words.arrows(caution) for caution in found]


def _strata(study: Study) -> int:
    return math.prod(study.table.flows.sizes[dim] for dim in study.table.strata)


def _is_quick(study: Study, arguments: Mapping[str, Any]) -> bool:
    draws = arguments.get("max_draws")
    return isinstance(draws, int) and draws * _strata(study) <= FEW_SOLVES


def _predict(study: Study, arguments: Mapping[str, Any], summary: bool = True) -> Any:
    solving = few_solves() if _is_quick(study, arguments) else nullcontext()
    with solving, warnings.catch_warnings(action="ignore", category=FitWarning):
        changes = predict(study.fit, summary=summary, **arguments)
    if not summary:
        return changes
    changes.attrs["pairs"] = len(changes)
    return _shown(study, changes) if study.window_note else changes


def _shown(study: Study, changes: Any) -> Any:
    """The rows that the page has room for: the window's, and the largest changes."""
    index, table = changes.index, study.view.table
    kept = np.ones(len(index), bool)
    for k, places in ((-2, table.origins), (-1, table.destinations)):
        kept &= index.levels[k].isin(places)[index.codes[k]]
    sizes = np.abs(changes["change"].to_numpy())
    kept[np.argpartition(sizes, -min(WRITTEN_ROWS, len(sizes)))[-WRITTEN_ROWS:]] = True
    shown = changes.iloc[np.flatnonzero(kept)].astype(float)
    return shown.set_axis(shown.index.remove_unused_levels())


def _answer(changes: pd.DataFrame, question: str, remark: str = "") -> Answer:
    if changes["change"].abs().max() > NO_CHANGE * changes["baseline"].max():
        return Answer(changes, question, remark)
    reasons = words.arrows(" ".join(changes.attrs["cautions"])) or "No flow changes."
    return Answer(remark=f"{question} {reasons} {remark}".strip())


def _together(study: Study, what_if: Mapping[str, Any]) -> str:
    """What happens to the pairs whose covariates change, if those are some pairs and not all."""
    given = what_if.get("covariates")
    if not given or what_if.get("strata") or study.window_note or not _is_quick(study, what_if):
        return ""
    table = study.table
    if table.attributes or what_if.get("add"):
        return ""
    touched = np.zeros(table.present.shape, bool)
    for name, new in CostChanges(study.fit, covariates=given).covariates.items():
        touched |= new.values != known_covariate(study.spec.terms, table, name).values
    touched &= table.present
    if not 1 < touched.sum() < table.present.sum():
        return ""
    before, after = (
        (_predict(study, x, summary=False) * touched).sum(table.plan_dims)
        for x in ({"max_draws": what_if["max_draws"]}, what_if)
    )
    times, interval = words.estimate(*median_and_interval(after / before))
    return (
        f"The {touched.sum():,} moves that this touches would carry {times} times their flow "
        f"({interval}), with each place's totals held."
    )


def _check(what_if: Any) -> None:
    known = [x for x in inspect.signature(predict).parameters if x not in ("idata", "summary")]
    if not isinstance(what_if, Mapping):
        raise InputError("what_if must be a mapping of predict's arguments, like {'scale': 0.9}.")
    if unknown := [name for name in what_if if name not in known]:
        raise InputError(
            f"what_if has {words.listed(unknown)}, which the report cannot pass to predict. "
            f"Choose from {words.listed(known, len(known))}."
        )


def ask(study: Study, what_if: Mapping[str, Any] | None) -> Answer:
    """A fault in the user's what-if is an error. One in the example is only a remark."""
    if what_if is not None:
        _check(what_if)
        if not what_if:
            return Answer()
        changes = _predict(study, what_if)
        answer = _answer(changes, f"What if: {words.arrows(changes.attrs['what_if'])}.")
        if answer.changes is None or answer.cautions:
            return answer
        said = _together(study, what_if) or _sentence(_largest(changes)[0])
        return replace(answer, finding=f"{answer.question} {said}")
    if not study.spec.solver.entropic:
        reason = "The exact solver gives the same flows if every cost is 10% lower"
        return Answer(remark=f"{reason}, so there is no example of a what-if. {_YOUR_OWN}")
    cells = study.table.allowed.size * _strata(study)
    if cells > MOST_EXAMPLE_CELLS or not _is_quick(study, EXAMPLE):
        return Answer(remark=f"A table this large gets no example of a what-if. {_YOUR_OWN}")
    try:
        changes = _predict(study, EXAMPLE)
    except InputError as error:
        return Answer(remark=f"The example, with every cost 10% lower, has no answer. {error}")
    question = (
        "An example: what if every cost were 10% lower? Each place would send and receive as "
        "much as before, but the gap between easy moves and hard ones would shrink. So the easiest "
        "would lose flow to the rest."
    )
    return _answer(changes, question, _YOUR_OWN)


def _move(index: Any) -> str:
    *strata, origin, destination = map(str, index)
    within = f" ({', '.join(strata)})" if strata else ""
    return f"{origin} \N{RIGHTWARDS ARROW} {destination}{within}"


def _largest(changes: pd.DataFrame) -> list[Any]:
    """Of a table that `_shown` has cut, only the first rows are known to be the largest."""
    is_cut = len(changes) < changes.attrs.get("pairs", 0)
    order = np.argsort(-changes["change"].abs().to_numpy(), kind="stable")
    return list(changes.iloc[order[: WRITTEN_ROWS if is_cut else MOST_ROWS]].itertuples())


def _sentence(largest: Any) -> str:
    if largest.change_lower <= 0 <= largest.change_upper:
        ends = [largest.change_lower, largest.change_upper]
        ends = [x if abs(x) > NO_CHANGE * largest.baseline else 0.0 for x in ends]
        change = words.with_interval(largest.change, *ends)
        doubt = "rise or fall" if all(ends) else "stay as it is"
        return f"Even the flow that changes most, {_move(largest.Index)}, may {doubt}: {change}."
    sign = 1 if largest.change > 0 else -1
    ends = sorted([sign * largest.change_lower, sign * largest.change_upper])
    return (
        f"The flow that changes most is {_move(largest.Index)}: from an expected "
        f"{words.number(largest.baseline)}, it {'rises' if sign > 0 else 'falls'} by "
        f"{words.with_interval(sign * largest.change, *ends)}."
    )


def what_if_findings(answer: Answer) -> Iterator[Block]:
    if (changes := answer.changes) is not None:
        largest = _largest(changes)
        # As elsewhere, a number that may only repeat the prior gets no sentence, and is folded.
        yield Text(answer.question + ("" if answer.cautions else f" {_sentence(largest[0])}"))
        yield from (Text(caution, "warning") for caution in answer.cautions)
        rows: list[list[Cell]] = [
            [
                _move(x.Index),
                words.number(x.baseline),
                words.estimate(x.change, x.change_lower, x.change_upper),
            ]
            for x in largest
        ]
        yield Listing(
            ["Move", "Mean, as fitted", "Change"],
            rows,
            "lrr",
            shown=0 if answer.cautions else 6,
            name="what-if changes",
            total=changes.attrs.get("pairs", 0),
            elsewhere="pymc-iot predict",
        )
        held = f"Held: {changes.attrs['held']}."
        if matches := changes.attrs.get("matches"):
            change = (matches[f"change{end}"] for end in ("", "_lower", "_upper"))
            yield Text(f"The number of matches changes by {words.with_interval(*change)}.")
        yield note(f"The largest changes come first, from {changes.attrs['draws']:,} draws. {held}")
    if answer.remark:
        yield note(answer.remark)

"""Whether a fit can be trusted. The answer follows from its checks, and from nothing else."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_iot.reporting import words
from pymc_iot.reporting.advice import STUCK_R_HAT, Advice, Flags, changed_command
from pymc_iot.reporting.concerns import OF_MODEL, OF_NOISE, OF_SAMPLING, Check, Concern
from pymc_iot.reporting.study import Study
from pymc_iot.reporting.uses import uses
from pymc_iot.results.convergence import MOST_R_HAT

DO_NOT_PUBLISH = "Do not publish these numbers."


class Step(NamedTuple):
    """Findings that share a remedy."""

    findings: str
    remedy: str
    command: str | None


@dataclass(frozen=True)
class Trust:
    level: str
    answer: str
    reason: str
    checks: Mapping[str, list[Concern]]
    """Each check that was made, and what it found."""
    steps: list[Step]
    command: str | None = None
    """For a fit that cannot be used: one command with every change that it needs."""
    use: list[str] = field(default_factory=list)
    avoid: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    """What the table cannot show, which no check or remedy bears on."""
    notes: list[str] = field(default_factory=list)
    """Cautions in the model's own terms."""

    @property
    def concerns(self) -> list[Concern]:
        return _gravest_first(self.checks)

    @property
    def flags(self) -> Flags:
        return _needed(self.concerns)

    @property
    def results(self) -> list[tuple[str, str]]:
        return [
            (name, "no" if any(x.fatal for x in found) else "not quite" if found else "yes")
            for name, found in self.checks.items()
        ]


def _gravest_first(checks: Mapping[str, list[Concern]]) -> list[Concern]:
    return sorted((x for found in checks.values() for x in found), key=lambda x: not x.fatal)


def _needed(concerns: list[Concern]) -> Flags:
    return {flag: value for x in concerns if x.fatal for flag, value in x.advice.flags.items()}


def _steps(study: Study, concerns: list[Concern]) -> Iterator[Step]:
    is_usable = not any(x.fatal for x in concerns)
    remedies: dict[str, Advice] = {x.advice.text: x.advice for x in concerns}
    for text, advice in remedies.items():
        findings = " ".join(x.finding for x in concerns if x.advice.text == text)
        command = changed_command(study, advice.flags, replace=False)
        python = f" In Python: {advice.python}." if advice.python and not command else ""
        yield Step(findings, text + python, command if is_usable else None)


def _made(study: Study, checks: Mapping[str, Check]) -> dict[str, list[Concern]]:
    return {name: found for name, check in checks.items() if (found := check(study)) is not None}


def _checks(study: Study) -> dict[str, list[Concern]]:
    """While the chains are far apart, the model cannot be judged.

    Short of that it is, as nobody should wait for a longer run only to hear that it was wrong.
    """
    found = _made(study, OF_SAMPLING)
    if not study.is_transport:
        return found
    if study.used_laplace or study.convergence.table["r_hat"].max() <= STUCK_R_HAT:
        return found | _made(study, OF_NOISE | OF_MODEL)
    # The wrong noise can be why they are apart.
    noise = _made(study, OF_NOISE).items()
    return found | {name: x for name, x in noise if any(y.advice.flags for y in x)}


def _cautions(study: Study, concerns: list[Concern]) -> tuple[list[str], list[str]]:
    """Those of `identifiability` that no concern stands for: the limits, and the notes."""
    if not study.is_transport:
        return [], []
    said, technical = {x.caution for x in concerns}, {x.caution for x in study.declared.values()}
    # The lists of what to use, and the note on large tables, say these in plain words.
    in_other_words = ("the round trip across", "the shares p and q", study.window_note)
    limits: list[str] = []
    notes: list[str] = []
    for caution in study.identifiability.attrs["cautions"]:
        is_note = caution in technical or any(x and x in caution for x in in_other_words)
        if caution not in said:
            (notes if is_note else limits).append(words.arrows(caution))
    return limits, notes


def _refusal(study: Study) -> tuple[str, str]:
    if not study.convergence.problems:
        return "No: the model does not suit the data.", DO_NOT_PUBLISH
    if study.used_laplace:
        return "No, not yet.", f"The normal approximation did not pass its check. {DO_NOT_PUBLISH}"
    answer = "No: the run is partial." if study.attrs.get("partial") else "No, not yet."
    is_apart = np.any(study.convergence.table["r_hat"] > MOST_R_HAT)
    state = "has not converged" if is_apart else "cannot be shown to have converged"
    return answer, f"The sampler {state}, so another run could give other numbers. {DO_NOT_PUBLISH}"


def assess(study: Study, further: Mapping[str, list[Concern]] | None = None) -> Trust:
    """The verdict on a fit, with any `further` checks that only its kind of model has."""
    checks = {**_checks(study), **(further or {})}
    concerns = _gravest_first(checks)
    steps, (limits, notes) = list(_steps(study, concerns)), _cautions(study, concerns)
    if any(x.fatal for x in concerns):
        command = changed_command(study, _needed(concerns))
        return Trust("unsound", *_refusal(study), checks, steps, command, [], [], limits, notes)

    reason = f"The {study.posterior.sizes['chain']} independent runs of the sampler agree"
    if study.used_laplace:
        reason = "The normal approximation that gave the numbers passed its check"
    level, answer, found = "sound", "Yes, as to the calculation.", []
    if study.is_transport:
        found = list(uses(study, {topic for x in concerns for topic in x.spoils}))
        passed = sum(not x for x in checks.values())
        count = "all" if passed == len(checks) else f"{passed} of"
        answer, reason = "Yes.", f"{reason}, and the fit passes {count} its {len(checks)} checks"
    use, avoid = ([x for usable, x in found if usable == wanted] for wanted in (True, False))
    if concerns or limits or avoid:
        level, answer = "caution", "Yes, with care."
    return Trust(level, answer, f"{reason}.", checks, steps, None, use, avoid, limits, notes)

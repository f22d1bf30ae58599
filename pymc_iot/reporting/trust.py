"""Whether a fit can be trusted, and what to do if not, in the command line's terms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from pymc_iot.model.doubts import doubts
from pymc_iot.model.noise.standard import Poisson
from pymc_iot.reporting import words
from pymc_iot.reporting.study import FIXED, FROM_DATA, UNCHECKED, Study
from pymc_iot.results.convergence import MOST_R_HAT, Problem
from pymc_iot.results.tables import tables_of

STUCK_R_HAT = 1.2
"""Chains this far apart have usually found different answers, rather than run too briefly."""
MOST_POISSON_DISPERSION = 2.0
MOST_SPARSE_DISPERSION = 10.0
LEAST_COVERAGE = 0.8
SURPRISE = 0.001


@dataclass(frozen=True)
class Concern:
    finding: str
    remedy: str
    """Flags stand between backticks. It holds none of the user's text."""
    fatal: bool
    """Whether the numbers should not be used at all."""
    flags: dict[str, str | None] = field(default_factory=dict)
    """The remedy, as changes to the command. None takes a flag out."""


@dataclass(frozen=True)
class Trust:
    level: str
    answer: str
    reason: str
    concerns: list[Concern]

    @property
    def flags(self) -> dict[str, str | None]:
        return {flag: value for x in self.concerns for flag, value in x.flags.items()}

    @property
    def by_remedy(self) -> dict[str, list[str]]:
        grouped: dict[str, list[str]] = {}
        for concern in self.concerns:
            grouped.setdefault(concern.remedy, []).append(concern.finding)
        return grouped


def _spelled(flags: Mapping[str, str | None]) -> str:
    return " ".join(f"`{flag} {value}`" for flag, value in flags.items())


def _if_stuck(study: Study) -> str:
    if not study.used_nuts and study.attrs.get("temperatures", 1) == 1:
        return "add `--temperatures 6`"
    return f"try {_simpler(study) or 'a cost with fewer unknowns'}"


def _simpler(study: Study) -> str:
    terms = study.spec.terms if study.is_transport else []
    return " or ".join(form for term in terms for form in term.simpler_forms())


def _run_longer(study: Study) -> tuple[str, dict[str, str | None]]:
    """Four times the run that was asked for, and no less than the default."""
    draws = int(study.attrs.get("requested_draws", study.posterior.sizes["draw"]))
    tune, thin = int(study.attrs.get("tuning_steps", 0)), int(study.attrs.get("thin", 1))
    if study.used_nuts:
        numbers = {"--draws": max(4 * draws, 1000), "--tune": max(2 * tune, 1000)}
    else:
        thin = max(100, math.ceil(4 * draws * thin / 2000))
        numbers = {"--draws": 2000, "--thin": thin, "--tune": max(tune, 3000 * thin)}
    flags: dict[str, str | None] = {flag: str(value) for flag, value in numbers.items()}
    remedy = f"Run longer, with {_spelled(flags)}."
    if draws >= 200 and study.convergence.table["r_hat"].max() > STUCK_R_HAT:
        remedy += (
            " Chains this far apart may have found different answers that fit about as well. If "
            f"they still disagree, {_if_stuck(study)}."
        )
    return remedy, flags


def _of_sampling(study: Study, problem: Problem) -> Concern:
    """`convergence` gives remedies in Python's terms, and without numbers."""
    remedy = problem.remedy
    flags: dict[str, str | None] = {}
    if study.attrs.get("partial"):
        resumable = "command" in study.attrs
        remedy = "Run it to the end" + (
            ": repeat the command with `--resume`." if resumable else "."
        )
    elif study.used_laplace:
        flags = {"--method": "nuts"} if problem.kind == "not normal" else {"--draws": "1000"}
        remedy = f"Fit again with {_spelled(flags)}."
    elif problem.kind == "too short":
        remedy, flags = _run_longer(study)
    elif problem.kind == "one chain":
        flags = {"--chains": "4"}
        remedy = f"Run four chains, with {_spelled(flags)}."
    elif problem.kind == "divergent":
        flags = {
            "--target-accept": "0.99" if study.attrs.get("target_accept", 0) < 0.99 else "0.999"
        }
        remedy = f"Take smaller steps, with {_spelled(flags)}."
    return Concern(problem.finding, remedy, True, flags)


def failed_solves(study: Study) -> int:
    stored = study.group("sample_stats").get("failed_solves")
    return int(study.attrs.get("failed_solves", 0 if stored is None else stored.sum()))


def _of_solves(study: Study) -> Iterator[Concern]:
    if failed := failed_solves(study):
        yield Concern(
            f"The sampler rejected {words.counted(failed, 'proposal')} because no transport plan "
            "could be computed. That is harmless if they were impossible, but otherwise part of "
            "the answer is missing.",
            "Check that the findings hold with `--solver sinkhorn` `--margins free`, which needs "
            "no solve.",
            fatal=False,
        )


def _of_sigma(study: Study) -> Iterator[Concern]:
    noise, table = study.spec.noise, study.table
    if not noise.on_shares:
        return
    sigma = float(study.value("sigma").max())
    shares = (table.counted / noise.unit(table))[table.observed]
    hidden, moved = int(((shares > 0) & (shares < sigma)).sum()), int((shares > 0).sum())
    if hidden <= moved / 2:
        return
    finding = f"The noise, sigma, is {words.number(100 * sigma, 2)}% of the table's total"
    remedy = "To let small flows count too, fit with `--solver sinkhorn` and the default noise."
    if "sigma" not in study.posterior:
        remedy = f"Leave out `--sigma`, so that it is learned. {remedy}"
    if noise.drowning(table, sigma=sigma):
        finding += ", which is more than any flow in it, so the fit says almost nothing."
    else:
        finding += (
            f", which is larger than {hidden:,} of its {moved:,} flows. Only the largest flows "
            "inform this fit."
        )
    yield Concern(finding, remedy, fatal=bool(noise.drowning(table, sigma=sigma)))


def cells_in_range(study: Study) -> tuple[int, int]:
    """How many observed cells lie within their 90% predictive interval, and of how many."""
    cells = study.residuals
    seen = cells["residual"].notnull()
    within = seen & (cells["observed"] >= cells["lower"]) & (cells["observed"] <= cells["upper"])
    return int(within.sum()), int(seen.sum())


def poisson_dispersion(study: Study) -> float:
    """Pearson's statistic for each cell; about 1 or less if the counts are Poisson."""
    cells = study.residuals
    scored = cells["residual"].notnull() & (cells["fitted"] > 0)
    errors = (cells["observed"] - cells["fitted"]) ** 2 / cells["fitted"].where(scored)
    return float(errors.mean())


def _weighted_dispersion(study: Study) -> float:
    cells = study.residuals
    return float(((cells["observed"] - cells["fitted"]) ** 2).sum() / cells["fitted"].sum())


def _failed_checks(study: Study) -> pd.DataFrame:
    failed = study.checks.query("verdict != 'consistent'")
    if not study.settings["decided"].get("quasi"):
        return failed
    # That noise describes pairs that the fit has not seen, so the table's own may scatter less.
    scatter = failed.index.isin(["scatter about the fit", "imbalance between directions"])
    return failed[~(scatter & (failed["p_value"] > 0.5))]


def _of_noise(study: Study) -> Iterator[Concern]:
    within, cells = cells_in_range(study)
    too_few = within < LEAST_COVERAGE * cells and stats.binom.cdf(within, cells, 0.9) < SURPRISE
    covered = (
        f"Only {words.percent(within / cells)} of the observed flows lie in the range where the "
        "model expects 90% of them"
    )
    parameters = study.fit.assembly.noise_values
    is_rigid = not parameters and study.spec.noise.is_discrete(study.table)
    is_poisson = isinstance(study.spec.noise, Poisson)
    # Where most flows are zero they all lie in range, however badly the others miss.
    if is_rigid and (
        too_few or (is_poisson and _weighted_dispersion(study) > MOST_SPARSE_DISPERSION)
    ):
        dispersion = poisson_dispersion(study) if too_few else _weighted_dispersion(study)
        covered = covered if too_few else "The large flows miss by more than chance"
        yield Concern(
            f"The flows vary far more than the noise allows. {covered}, and the intervals "
            f"here are roughly {words.number(math.sqrt(max(dispersion, 1)), 2)} times too narrow.",
            "Leave out `--noise`, and fit again with the default.",
            fatal=dispersion > MOST_POISSON_DISPERSION,
            flags={"--noise": None},
        )
    elif too_few and study.window_note and study.settings["decided"].get("quasi"):
        # These cells are no fair sample, and the cost's intervals come from leaving pairs out.
        yield Concern(
            f"Among the largest places, o{covered[1:]}. The intervals of the cost's parameters do "
            "not rest on that, but those of single flows are too narrow.",
            "See where it misses, under “How well the model fits” in the report. With distance, "
            "try `--decay spline`.",
            fatal=False,
        )
    elif too_few:
        fixed = [name for name in parameters if name not in study.posterior]
        remedy = f"Leave out `--{fixed[0]}`." if fixed else "Try another `--noise` or `--cost`."
        yield Concern(f"{covered}, so the intervals here are too narrow.", remedy, fatal=True)
    elif len(failed := _failed_checks(study)):
        yield Concern(
            f"Tables simulated from the fit differ from yours in: {'; '.join(failed.index)}. The "
            "model misses something, so its intervals may be too narrow.",
            "See where it misses, under “How well the model fits” in the report, and try another "
            "`--cost` or `--noise`.",
            fatal=False,
        )


def _of_total(study: Study) -> Iterator[Concern]:
    """Noise in proportion to the flow can fit the many small flows and overshoot the few large."""
    ratio = tables_of(study.fit).total_misfit()
    if ratio is not None:
        yield Concern(
            f"The fitted flows add up to {words.number(ratio, 2)} times the observed "
            "ones. The model gets the largest flows badly wrong, and with them its total, its "
            "shares and any what-if.",
            "Leave out `--noise`, since the default matches the totals, or try another `--cost`.",
            fatal=True,
        )


def _of_intervals(study: Study) -> Iterator[Concern]:
    """What was found, as the model was built, to limit the intervals of its coefficients."""
    if dependence := study.settings["decided"].get("dependence"):
        yield Concern(
            dependence.partition(" Cluster by")[0],
            "Fit again with `--noise quasi-poisson --cluster place`, or give `--cluster` a file of "
            "each place's region, and quote the wider intervals.",
            fatal=False,
            flags={"--noise": "quasi-poisson", "--cluster": "place"},
        )
    for doubt in doubts(study.spec, study.fit.assembly.scope):
        if doubt.is_fault:
            remedy = "Do not quote the size of that coefficient. The others are not affected."
            yield Concern(doubt.message, remedy, fatal=False)


def _of_learning(study: Study) -> Iterator[Concern]:
    linear = bool(study.coefficients) and not study.of_cost("raw")
    names = list(study.coefficients) if linear else ["net_cost"]
    verdicts = pd.Series(
        np.concatenate([study.estimates(x)["verdict"].values.ravel() for x in names])
    )
    learned, partly = (int((verdicts == verdict).sum()) for verdict in FROM_DATA)
    count = int((~verdicts.isin([FIXED, UNCHECKED])).sum())
    if learned >= count / 2:
        return
    remedy = "Quote only costs marked “learned” or, with that caveat, “partly learned”."
    if not study.spec.solver.entropic:
        remedy += " The flows say more about costs with `--solver sinkhorn`."
    elif simpler := _simpler(study):
        remedy += f" A cost with fewer unknowns is easier to learn: try {simpler}."
    what = f"the {count:,} {'effects of covariates' if linear else 'net costs of moves'}"
    tally = f"the data settle {f'only {learned:,}' if learned else 'none'} of {what}"
    if partly:
        tally += (
            f", though they narrow {'them all' if partly == count else f'{partly:,} of the rest'}"
        )
    yield Concern(f"The table says little about costs: {tally}.", remedy, fatal=False)


def assess(study: Study) -> Trust:
    """Judge the sampling first: while the chains are far apart, the model cannot be judged."""
    concerns = [_of_sampling(study, problem) for problem in study.convergence.problems]
    converged = not concerns
    # Nobody should wait for a longer run only to hear that the model was wrong.
    roughly_converged = study.used_laplace or study.convergence.table["r_hat"].max() <= STUCK_R_HAT
    concerns += _of_solves(study)
    if study.is_transport:
        concerns += _of_sigma(study)
        concerns += [x for x in _of_noise(study) if roughly_converged or x.flags]
        if roughly_converged:
            concerns += [*_of_total(study), *_of_intervals(study), *_of_learning(study)]
    concerns.sort(key=lambda concern: not concern.fatal)

    chains = study.posterior.sizes["chain"]
    agree = f"The {chains} chains, which are independent runs of the sampler, have converged"
    if study.used_laplace:
        agree = "The draws come from a normal approximation, which passed its check"
        if not converged:
            reason = (
                "The normal approximation did not pass its check. Do not publish these numbers."
            )
            return Trust("unsound", "No, not yet.", reason, concerns)
    if not converged:
        answer = "No: the run is partial." if study.attrs.get("partial") else "No, not yet."
        shown = (
            "has not converged" if np.any(study.convergence.table["r_hat"] > MOST_R_HAT) else None
        )
        reason = (
            f"The sampler {shown or 'cannot be shown to have converged'}, so another run could "
            "give other numbers. Do not publish these."
        )
        return Trust("unsound", answer, reason, concerns)
    if any(concern.fatal for concern in concerns):
        reason = f"{agree}, but that is not enough. Do not publish these numbers."
        return Trust("unsound", "No: the model does not suit the data.", reason, concerns)
    if concerns:
        return Trust("caution", "Yes, with care.", f"{agree}. But:", concerns)
    if not study.is_transport:
        return Trust("sound", "Yes, as to sampling.", f"{agree}. The model was not checked.", [])
    reason = (
        f"{agree}, and tables simulated from the fit resemble yours. Quote only what the findings "
        "say the data determined."
    )
    return Trust("sound", "Yes.", reason, [])

"""The checks of a fit. Each gives the concerns that it found, or None if it does not apply."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import stats

from pymc_iot.analysis.sensitivity import SENSITIVE
from pymc_iot.model.noise.adaptive import Adaptive
from pymc_iot.model.noise.standard import Poisson
from pymc_iot.reporting import advice, partial_findings, totals, words
from pymc_iot.reporting.advice import NO_ADVICE, Advice
from pymc_iot.reporting.resemblance import BOTH_WAYS, cells_in_range, comparisons
from pymc_iot.reporting.study import FIXED, FROM_DATA, LEARNED, UNCHECKED, Study
from pymc_iot.results.tables import tables_of

MOST_POISSON_DISPERSION = 2.0
MOST_SPARSE_DISPERSION = 10.0
LEAST_COVERAGE = 0.8
SURPRISE = 0.001
MOST_TOTAL_MISS = 0.05
LEAST_CLOSE_PLACES = 0.75

type Topic = Literal["intervals", "ranges", "totals", "hidden"]
"""The costs' intervals, single flows' ranges, fitted totals, and predictions of unseen pairs."""


@dataclass(frozen=True)
class Concern:
    finding: str
    advice: Advice = NO_ADVICE
    fatal: bool = False
    """Whether the numbers should not be used at all."""
    spoils: tuple[Topic, ...] = ()
    caution: str = ""
    """The caution of `identifiability` that it stands for, if any."""


type Check = Callable[[Study], list[Concern] | None]


def sampling(study: Study) -> list[Concern]:
    problems = study.convergence.problems
    return [Concern(x.finding, advice.for_sampling(study, x), fatal=True) for x in problems]


def failed_solves(study: Study) -> int:
    stored = study.group("sample_stats").get("failed_solves")
    return int(study.attrs.get("failed_solves", 0 if stored is None else stored.sum()))


def solves(study: Study) -> list[Concern] | None:
    can_fail = study.is_transport and study.fit.assembly.margins.solved
    if not (failed := failed_solves(study)):
        return [] if can_fail else None
    finding = (
        f"The sampler rejected {words.counted(failed, 'proposal')} because no flows could be "
        "computed for them. That is harmless if they were impossible, but otherwise part of the "
        "answer is missing."
    )
    return [Concern(finding, advice.DEFAULT_MODEL if can_fail else NO_ADVICE)]


def sigma(study: Study) -> list[Concern] | None:
    noise, table = study.spec.noise, study.table
    if not noise.on_shares:
        return None
    size = float(study.value("sigma").max())
    shares = (table.counted / noise.unit(table))[table.observed]
    hidden, moved = int(((shares > 0) & (shares < size)).sum()), int((shares > 0).sum())
    if hidden <= moved / 2:
        return []
    finding = f"The noise is {words.number(100 * size, 2)}% of the table's total, which is "
    if drowning := noise.drowning(table, sigma=size):
        finding += "more than any flow in it, so the fit says almost nothing."
    else:
        finding += f"more than {hidden:,} of its {moved:,} flows. Only the largest inform this fit."
    return [Concern(finding, advice.DEFAULT_MODEL, bool(drowning), ("ranges",), drowning or "")]


def _dispersion(study: Study, weighted: bool) -> float:
    """Pearson's statistic for each cell; about 1 or less if the counts are Poisson."""
    cells = study.residuals
    squares, fitted = (cells["observed"] - cells["fitted"]) ** 2, cells["fitted"]
    if weighted:
        return float(squares.sum() / fitted.sum())
    return float((squares / fitted.where(cells["residual"].notnull() & (fitted > 0))).mean())


def _for_noise(study: Study) -> Advice:
    """Nothing but more facts will help a fit that already has the default noise."""
    if study.spec.noise.on_shares:
        return advice.DEFAULT_MODEL
    if not isinstance(study.spec.noise, Adaptive):
        return advice.DEFAULT_NOISE
    if set(study.replaced_priors) & set(study.fit.assembly.noise_values):
        return Advice("Leave out your own prior for the noise, so that its size is learned.")
    return Advice(
        "No setting is known to mend this. More facts about the pairs might, as covariates: “The "
        "most surprising flows”, in the report, shows which pairs need explaining."
    )


def _resting_on_noise(study: Study) -> tuple[Topic, ...]:
    """The quasi-likelihood's intervals come from leaving pairs out, and not from the noise."""
    return ("ranges",) if study.is_quasi else ("ranges", "intervals")


def coverage(study: Study) -> list[Concern] | None:
    if not study.has_fair_cells:
        return None
    within, cells = cells_in_range(study)
    too_few = within < LEAST_COVERAGE * cells and stats.binom.cdf(within, cells, 0.9) < SURPRISE
    covered = (
        f"Only {words.percent(within / cells)} of the recorded flows lie in the range where the "
        "model expects 90% of them"
    )
    noise, spoils = study.spec.noise, _resting_on_noise(study)
    is_rigid = not study.fit.assembly.noise_values and noise.is_discrete(study.table)
    # Where most flows are zero they all lie in range, however badly the others miss.
    large_miss = isinstance(noise, Poisson) and _dispersion(study, True) > MOST_SPARSE_DISPERSION
    if is_rigid and (too_few or large_miss):
        dispersion = _dispersion(study, weighted=not too_few)
        covered = covered if too_few else "The large flows miss by more than chance"
        finding = (
            f"The flows vary far more than the noise allows. {covered}, and the intervals here "
            f"are roughly {words.number(math.sqrt(max(dispersion, 1)), 2)} times too narrow."
        )
        return [Concern(finding, _for_noise(study), dispersion > MOST_POISSON_DISPERSION, spoils)]
    if not too_few:
        return []
    if study.window_note and study.is_quasi:  # These cells are no fair sample.
        finding = f"Among the largest places, o{covered[1:]}."
        return [Concern(finding, _for_noise(study), spoils=spoils)]
    return [Concern(f"{covered}, so the intervals here are too narrow.", _for_noise(study), True)]


def suppression(study: Study) -> list[Concern] | None:
    if (found := partial_findings.suppression(study)) is None:
        return None
    remedy = Advice("Published totals for each place would hold the filled flows to the truth.")
    return [
        Concern(f"Simulated tables differ from yours in {name}.", remedy, spoils=("ranges",))
        for name in np.array(found.names)[found.is_off]
    ]


def blocks(study: Study) -> list[Concern] | None:
    if (found := partial_findings.known_sums(study)) is None:
        return None
    within, count = int(found.within.sum()), len(found.names)
    if within >= LEAST_COVERAGE * count or stats.binom.cdf(within, count, 0.9) >= SURPRISE:
        return []
    finding = f"Only {within:,} of the {count:,} blocks lie where the model expects 90% of them."
    return [Concern(finding, _for_noise(study), spoils=("ranges", "intervals"))]


def pattern(study: Study) -> list[Concern] | None:
    """Of a table with no cell, whose sums may show nothing about which pairs are large."""
    if study.table.seen.any():
        return None
    if study.shows_pattern:
        return []
    finding = "The known sums cannot show the cost, so the filled flows are a guess from the prior."
    remedy = "A longer run will not help. It would take some cells, or flows between regions."
    return [Concern(finding, Advice(remedy), spoils=("hidden",))]


def resemblance(study: Study) -> list[Concern] | None:
    if not study.has_fair_cells:
        return None
    table = study.table
    could_pair = (
        isinstance(study.spec.noise, Adaptive)
        and not (study.has_pair_effects or study.window_note or table.singles is not None)
        and study.is_quasi
    )
    found = []
    for x in comparisons(study):
        if x.is_off:
            is_tie = could_pair and x.statistic == BOTH_WAYS and x.observed > x.upper
            remedy = advice.PAIR_EFFECTS if is_tie else _for_noise(study)
            finding = words.sentence(f"{x.subject} is {x.verdict}")
            found.append(Concern(finding, remedy, spoils=_resting_on_noise(study)))
    return found


def _for_totals(study: Study) -> Advice:
    if study.spec.noise.on_shares:
        return advice.DEFAULT_MODEL
    if not study.is_quasi and advice.regression_is_possible(study, required=True):
        is_default = advice.regression_is_possible(study, required=False)
        return advice.DEFAULT_NOISE if is_default else advice.MATCH_TOTALS
    if study.table.constrained:
        return Advice(
            "The attributes do not explain every place's size. To fit the totals, let each place "
            "keep an effect of its own.",
            {"--constrained": None},
            "leave out `constrained=`",
        )
    if study.table.sources:
        return Advice("No setting is known to mend this. Reports that agree more closely would.")
    return Advice("To say how much a place sent or received, quote the table itself.")


def total(study: Study) -> list[Concern] | None:
    """Noise in proportion to the flow can fit the many small flows and overshoot the few large."""
    if (ratio := tables_of(study.fit).total_misfit()) is not None:
        finding = (
            f"The fitted flows add up to {words.number(ratio, 2)} times the observed ones, in a "
            "typical draw. The model gets the largest flows badly wrong, and with them its total, "
            "its shares and any what-if."
        )
        return [Concern(finding, _for_totals(study), fatal=True)]
    if not study.has_fair_cells:
        return None
    found = totals.agreement(study)
    if abs(found.ratio - 1) <= MOST_TOTAL_MISS and found.least_close >= LEAST_CLOSE_PLACES:
        return []
    return [Concern(str(found), _for_totals(study), spoils=("totals",))]


def hidden_pairs(study: Study) -> list[Concern] | None:
    if not (scores := study.group("cross_validation")):
        return None
    scores = scores.sel(cells="all")
    own = scores.sel(model="pymc_iot")
    covered, count, found = float(own["coverage"]), int(own["hidden"]), []
    if covered < LEAST_COVERAGE and stats.binom.cdf(round(covered * count), count, 0.9) < SURPRISE:
        found.append(f"Only {words.percent(covered)} of hidden flows lay in their 90% intervals.")
    margin = np.nan_to_num(float(own.get("fold_spread", 0)))
    if own["absolute_error"] - margin > scores["absolute_error"].sel(model="naive"):
        found.append("Hidden flows were predicted less well than from the places' sizes alone.")
    return [Concern(finding, spoils=("hidden",)) for finding in found]


def dependence(study: Study) -> list[Concern] | None:
    decided = study.settings["decided"]
    if not (caution := decided.get("dependence")):
        return [] if str(decided.get("errors")).endswith("by pair") and study.coefficients else None
    finding = (
        "Where the model misses a flow, it tends to miss those of neighbouring places in the same "
        "way. So the table holds less evidence than its size suggests, and the intervals of "
        "effects such as distance's may be too narrow."
    )
    return [Concern(finding, advice.CLUSTER, spoils=("intervals",), caution=caution)]


def covariates(study: Study) -> list[Concern] | None:
    if not study.coefficients:
        return None
    remedy = Advice("Only a table in which it differs among more pairs with a flow would tell.")
    return [Concern(x.message, remedy, caution=x.message) for x in study.doubts if x.is_fault]


def _for_learning(study: Study, of_covariates: bool) -> Advice:
    if of_covariates and study.has_pair_effects and any(not x.is_fault for x in study.doubts):
        return advice.NO_PAIR_EFFECTS
    if of_covariates:
        return Advice(
            "No setting will help. It would take more places or periods, among which the "
            "covariates differ."
        )
    if not study.spec.solver.entropic:
        return advice.DEFAULT_MODEL
    terms = study.spec.terms
    is_swappable = len(terms) == 1 and terms[0].is_flexible
    if is_swappable and "coordinates" in study.idata.children and not study.replaced_priors:
        return advice.DISTANCE
    return Advice(
        f"{advice.DISTANCE.text} That takes the places' coordinates, or another fact about each "
        "pair."
    )


def learning(study: Study) -> list[Concern] | None:
    if not study.shows_pattern:
        return None
    linear = bool(study.coefficients) and not study.of_cost("raw")
    names = list(study.coefficients) if linear else ["net_cost"]
    verdicts = pd.Series(
        np.concatenate([study.estimates(x)["verdict"].values.ravel() for x in names])
    )
    learned, partly = (int((verdicts == verdict).sum()) for verdict in FROM_DATA)
    count = int((~verdicts.isin([FIXED, UNCHECKED])).sum())
    if learned >= count / 2:
        return []
    what = f"the {count:,} {'effects of covariates' if linear else 'costs of single moves'}"
    tally = f"it settles {f'only {learned:,}' if learned else 'none'} of {what}"
    if partly:
        some = f"{partly:,}" + " more" * bool(learned)
        tally += f", though it narrows {'them all' if partly == count else some}"
    return [Concern(f"The table says little about costs: {tally}.", _for_learning(study, linear))]


def priors(study: Study) -> list[Concern] | None:
    """Among the results that the page would otherwise leave free to quote."""
    if isinstance(frame := study.sensitivity, str):
        return None
    is_learned = study.identifiability["verdict"].reindex(frame.index) == LEARNED
    kinds = [*study.coefficients] or ["net_cost", "round_trip"]
    tested = frame[is_learned & frame["kind"].isin(kinds)]
    if tested.empty:
        return None
    if not (swayed := int((tested["prior"] >= SENSITIVE).sum())):
        return []
    finding = (
        f"Of {words.counted(len(tested), 'result')} that the data settle, {swayed:,} would shift "
        "a little under other starting assumptions (priors). “Diagnostics”, in the report, names "
        "them."
    )
    return [Concern(finding, Advice("Give the priors with those results, as “Methods” does."))]


def closures(study: Study) -> list[Concern] | None:
    """Places that a drift takes to be closed in some of its periods."""
    table = study.table
    if not table.drift:
        return None
    names, at_end = [], False
    for axis, places in ((-1, table.origins), (-2, table.destinations)):
        is_open = table.present.any(axis)
        closed = ~is_open & is_open.any(axis=0)
        names += list(np.array(places)[closed.reshape(-1, len(places)).any(axis=0)])
        at_end |= bool(closed[-1].any())
    if not names:
        return []
    finding = (
        f"For some values of “{table.drift}”, no flow at all left or reached "
        f"{words.listed(dict.fromkeys(names))}. The fit takes such a place to be closed then"
        + ", and the forecast keeps it closed if that was at the end"
        * at_end
    )
    remedy = "If those flows were only not recorded, leave them blank in the table, and fit again."
    return [Concern(f"{finding}.", Advice(remedy))]


OF_SAMPLING: dict[str, Check] = {
    "Another run would give the same numbers": sampling,
    "Flows could be computed at every step": solves,
}
OF_NOISE: dict[str, Check] = {
    "The noise is smaller than most flows": sigma,
    "Recorded flows lie in the ranges that the model expects": coverage,
}
OF_MODEL: dict[str, Check] = {
    "Fitted totals match the table's": total,
    "Simulated tables resemble the real one": resemblance,
    "The known sums show the pattern of flows": pattern,
    "Simulated tables lose as much to suppression": suppression,
    "Known blocks lie in the ranges that the model expects": blocks,
    "Hidden flows are predicted well": hidden_pairs,
    "Neighbouring pairs give separate evidence": dependence,
    "Each covariate varies enough to be judged": covariates,
    "The data settle most of the costs": learning,
    "Those costs do not rest on the priors": priors,
    "Every place has flows in every period": closures,
}

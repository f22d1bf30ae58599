"""Which of a fit's results can be used, and which cannot, given the checks that it failed."""

from collections.abc import Collection, Iterator

from pymc_iot.reporting import drift_findings, place_findings, words
from pymc_iot.reporting.blocks import DOUBTFUL
from pymc_iot.reporting.concerns import Topic
from pymc_iot.reporting.cost_findings import latest_effects, moves
from pymc_iot.reporting.network import border_ends
from pymc_iot.reporting.study import FIXED, LEARNED, PARTLY_LEARNED, Study

type Use = tuple[bool, str]
"""Whether a result can be used, and a phrase that names it."""


def _effects(names: list[str]) -> str:
    return f"the effect{'s' * (len(names) > 1)} of {words.listed(f'“{x}”' for x in names)}"


def _of_covariates(study: Study) -> Iterator[Use]:
    groups: dict[str, list[str]] = {}
    for parameter in study.coefficients:
        for row in latest_effects(study, parameter).itertuples():
            is_doubted = (parameter, row.label) in study.doubted
            kind = row.verdict if row.verdict in (LEARNED, PARTLY_LEARNED) else ""
            groups.setdefault("" if is_doubted else str(kind), []).append(str(row.label))
    for name, row in place_findings.rows(study):
        kind = row.verdict if row.verdict in (LEARNED, PARTLY_LEARNED) else ""
        groups.setdefault(str(kind), []).append(f"{row.label} ({name})")
    if LEARNED in groups:
        yield True, _effects(groups[LEARNED])
    if PARTLY_LEARNED in groups:
        yield True, f"{_effects(groups[PARTLY_LEARNED])}, as a rough guide"
    if "" in groups:
        yield False, f"the size of {_effects(groups[''])}"


def _of_costs(verdicts: list[str], what: str) -> Iterator[Use]:
    learned, partly, count = verdicts.count(LEARNED), verdicts.count(PARTLY_LEARNED), len(verdicts)
    grey = sum(x in DOUBTFUL for x in verdicts)

    def costs(some: int, how: str) -> str:
        if some == count:
            return f"the costs of {what}s"
        return f"the cost{'s' * (some > 1)} of the {words.counted(some, what)} {how}"

    if learned:
        yield True, costs(learned, "marked “learned”")
    elif partly:
        yield True, costs(partly, "marked “partly learned”") + ", as a rough guide"
    if grey:
        yield False, costs(grey, "shown in grey")


def uses(study: Study, spoiled: Collection[Topic]) -> Iterator[Use]:
    table = study.table
    if table.sources:
        yield True, "how the reports differ from each other"
        proviso = f", if “{study.spec.anchor}” is complete on average" * study.spec.is_anchored
        yield True, f"the harmonised flows{proviso}"
    yield from _of_covariates(study)
    if table.drift and drift_findings.changes(study).clear:
        yield True, "the changes marked “clearly changed”"
    if len(study.spec.terms) > 1 or not study.coefficients:
        if table.singles is None:
            yield from _of_costs(list(moves(study)["verdict"]), "move")
        if border_ends(study):
            verdicts = study.estimates("round_trip")["verdict"].values.ravel()
            yield from _of_costs([x for x in verdicts if x != FIXED], "border")
    if study.identifiability.query("kind in ('p', 'q')")["verdict"].isin(DOUBTFUL).any():
        yield False, "the places' shares of all moves that are shown in grey"
    if "intervals" in spoiled:
        yield False, "the intervals of costs and effects, which may be too narrow"
    if table.partial and (table.partial.has_range & ~table.partial.in_sums).any():
        yield False, "the sum of the suppressed flows, except as a rough guide"
    if table.partial and table.partial.leaves_nothing:
        yield False, "the zeros filled in for suppressed flows, if the totals leave those out"
    if not study.shows_pattern:
        yield False, "the filled flows, whose pattern comes from the prior"
    elif "totals" in spoiled:
        yield False, "the fitted flows and totals, or the sizes of changes in a what-if"
    elif "ranges" in spoiled:
        yield True, "the fitted totals"
    else:
        yield True, "the fitted flows and totals"
    if "ranges" in spoiled:
        also = " or forecast" * bool(table.drift)
        yield False, f"the 90% range of a single fitted{also} flow, except as a rough guide"
    if "hidden" in spoiled:
        yield False, "estimates for pairs that were not observed"

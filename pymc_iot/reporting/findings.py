"""The section of findings: a few sentences, then the evidence for each."""

from collections.abc import Iterator

from pymc_iot.reporting import (
    cost_findings,
    drift_findings,
    flow_findings,
    forecasts,
    place_findings,
    source_findings,
    truth_findings,
    unmatched_findings,
    words,
)
from pymc_iot.reporting.blocks import (
    Block,
    Bullets,
    Listing,
    Pictures,
    Text,
    heading,
    note,
    picture,
)
from pymc_iot.reporting.explorer.what_if import Answer
from pymc_iot.reporting.network import MOST_LABELLED, border_ends, plot_network
from pymc_iot.reporting.positions import Positions
from pymc_iot.reporting.study import FROM_DATA, Study
from pymc_iot.reporting.table_plots import plot_cost

MOST_UNMAPPED = 30
"""With more places, and neither borders nor a map, the network is a tangle."""
_DERIVED = {"round_trip": "Round trips across borders", "net_cost": "Net costs of moves"}


def _sentences(study: Study) -> Iterator[str]:
    if study.table.singles is not None:
        yield from unmatched_findings.sentences(study)
        yield flow_findings.gap_sentence(study)
        return
    # Several reports of even a few places show who undercounts, which is not so of the costs.
    if study.table.sources:
        yield from source_findings.sentences(study)
    yield from cost_findings.parameter_sentences(study)
    yield from place_findings.sentences(study)
    if study.table.drift:
        yield drift_findings.sentence(study)
        yield forecasts.sentence(study)
    if (len(study.spec.terms) > 1 or not study.coefficients) and len(study.identifiability):
        yield cost_findings.pair_sentence(study)
        if border_ends(study):
            yield cost_findings.border_sentence(study)
    yield flow_findings.gap_sentence(study)


def sentences(study: Study) -> list[str]:
    return list(filter(None, _sentences(study)))


def _pictures(study: Study, positions: Positions | None) -> Pictures:
    cost = "Purple moves are easier than average, given the places' sizes, and orange ones harder."
    if study.table.singles is not None:
        return Pictures([picture(plot_cost, study, unmatched_findings.PURPLE)])
    pictures = [picture(plot_cost, study, cost)]
    if border_ends(study) or positions or len(study.table.places) <= MOST_UNMAPPED:
        caption = "Lines join each place to its two cheapest partners. Darker is cheaper."
        if border_ends(study):
            caption = "Each line is a border. Darker is dearer, and grey is not determined."
        if 0 < len(border_ends(study)) <= MOST_LABELLED:
            caption += " Labels are 90% intervals."
        caption += "" if positions else " To draw it as a map, give --coordinates."
        pictures.insert(0, picture(plot_network, study, caption, coordinates=positions))
    return Pictures(pictures)


def _determined(study: Study) -> Iterator[Block]:
    frame = study.identifiability
    if len(frame):
        yield heading("What the data determined")
        yield Text(
            "The model starts from broad assumptions, called the prior, and the data narrow them. "
            "“Learned” means narrowed to half the width or less, so it can be quoted with its "
            "interval. “Partly learned” still leans on the prior. Do not quote what is “mostly "
            "prior-driven”, or “not determined”: other values would give the same flows."
        )
        rows = []
        names = {x: words.sentence(y.label or x)[:-1] for x, y in study.declared.items()}
        for kind in (*study.of_cost("finding"), *_DERIVED, "p", "q", *study.of_cost("raw")):
            if len(verdicts := frame["verdict"][frame["kind"] == kind]):
                counts = [(verdicts == verdict).sum() for verdict in FROM_DATA]
                rows.append(
                    [
                        (names | _DERIVED)[kind],
                        *(f"{n:,}" for n in (*counts, len(verdicts) - sum(counts))),
                    ]
                )
        yield Listing(["Quantities", "Learned", "Partly", "Neither"], rows, "lrrr")
        equations, unknowns, rank = (frame.attrs[x] for x in ("equations", "unknowns", "rank"))
        pinned = "" if rank is None else f", and pins down {rank:,} combinations of them"
        yield Text(f"The table gives {equations:,} equations for {unknowns:,} unknowns{pinned}.")


def findings(study: Study, answer: Answer) -> Iterator[Block]:
    if lines := sentences(study) + [answer.finding] * bool(answer.finding):
        yield Bullets(lines)
    yield note(
        "Ranges in brackets are 90% intervals: if the model is right, the true value lies inside "
        "with 90% probability. A cost here is not money: it scores how much less flow a pair has "
        "than the sizes of its two places suggest."
        + " An effect shows what goes with more flow, and need not be its cause."
        * bool(study.coefficients)
    )
    if study.window_note:
        yield note(
            "The fit used every pair. Pictures, lists and checks of single pairs cover "
            f"{study.window_note}."
        )
    if "coverage" in study.posterior:
        yield source_findings.pictures(study)
    if study.table.sources and study.harmonised is not None:
        yield from flow_findings.harmonised(study, study.harmonised)
    yield from truth_findings.beside_the_truth(study)


def evidence(study: Study, positions: Positions | None) -> Iterator[Block]:
    yield _pictures(study, positions)
    yield from unmatched_findings.section(study)
    yield from cost_findings.effects(study)
    yield from place_findings.section(study)
    if study.table.drift:
        yield from drift_findings.paths(study)
    if study.table.singles is None:
        yield from cost_findings.pairs(study)
    if border_ends(study):
        yield from cost_findings.borders(study)
    if "coverage" in study.posterior:
        yield from source_findings.coverage(study)
    if not study.table.sources and study.harmonised is not None:
        yield from flow_findings.harmonised(study, study.harmonised)
    yield from flow_findings.shares(study)
    yield from _determined(study)

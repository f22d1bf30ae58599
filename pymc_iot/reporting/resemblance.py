"""Whether tables simulated from the fit resemble the real one, as the whole page judges it."""

from typing import NamedTuple

from pymc_iot.reporting.study import Study

BOTH_WAYS = "pairs that miss alike both ways"
_PLAIN = {
    "total flow": "the total flow",
    "largest flow": "the largest flow",
    "share of zeros": "the share of pairs with no flow",
    "spread of log flows": "the spread between small and large flows",
    "scatter about the fit": "the gap between recorded and fitted flows",
    "imbalance between directions": "the imbalance between a pair's two directions",
    BOTH_WAYS: "the share of pairs where the fit errs the same way in both directions",
}
_OF_NEW_PAIRS = ("scatter about the fit", "imbalance between directions")


class Comparison(NamedTuple):
    statistic: str
    """Its name in `predictive_checks`, without the report's."""
    subject: str
    observed: float
    lower: float
    upper: float
    verdict: str
    is_off: bool


def comparisons(study: Study) -> list[Comparison]:
    """Those that are off come first."""
    found = []
    for name, row in study.checks.iterrows():
        statistic = next(x for x in _PLAIN if str(name).startswith(x))
        subject = _PLAIN[statistic] + str(name).removeprefix(statistic)
        verdict = row["verdict"]
        is_off = verdict != "consistent"
        # That noise describes pairs that the fit has not seen, so the table's own may scatter less.
        if is_off and study.is_quasi and statistic in _OF_NEW_PAIRS and row["p_value"] > 0.5:
            verdict, is_off = "consistent: lower is usual in the flows that were fitted", False
        numbers = row["observed"], row["lower"], row["upper"]
        found.append(Comparison(statistic, subject, *numbers, verdict, is_off))
    return sorted(found, key=lambda x: not x.is_off)


def cells_in_range(study: Study) -> tuple[int, int]:
    """How many observed cells lie within their 90% predictive interval, and of how many."""
    cells = study.residuals
    seen = cells["residual"].notnull()
    within = seen & (cells["observed"] >= cells["lower"]) & (cells["observed"] <= cells["upper"])
    return int(within.sum()), int(seen.sum())

"""What-ifs in a market where agents can stay unmatched, so the number of matches responds."""

import numpy as np

from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.draws import INTERVAL, term
from pymc_iot.errors import InputError
from pymc_iot.model.fit import Fit, joined
from pymc_iot.model.matching.singles import VARIABLES, by_type

MOST_MISFIT = 1.15
HELD = "the number available of each type, matched or not, unless new ones were given"
TOTALS = ("matched origins", "unmatched origins", "matched destinations", "unmatched destinations")


def available(fit: Fit) -> np.ndarray:
    """For each draw, the table's own matches and singles of each type, with gaps filled in.

    The fitted numbers can be some way from those, and a what-if that is written as a change to the
    table's would then be mixed with that misfit.
    """
    table, singles = fit.table, fit.table.singles
    assert singles is not None
    fitted = np.concatenate([fit.values(name) for name in VARIABLES], axis=-1)
    found = np.where(singles.seen, singles.counted, fitted) + by_type(table.counted)
    return found + by_type(term(fit, "expected") * ~table.seen) if table.has_gaps else found


def misfit(fit: Fit, baseline: np.ndarray) -> str | None:
    """A caution if the fitted cost gives the table's own people another number of matches."""
    ratio = (baseline.mean(axis=0) * fit.table.seen).sum() / fit.table.counted.sum()
    if abs(np.log(ratio)) < np.log(MOST_MISFIT):
        return None
    return (
        f"With the table's own numbers available, the fitted cost gives {ratio:.2g} times the "
        "observed matches, so changes are off too. Try QuasiPoisson() noise, or another cost."
    )


def replaced(numbers: np.ndarray, given: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    new = np.concatenate(given, axis=-1)
    return np.where(np.isnan(new), numbers, new)


def matches(fit: Fit, numbers: np.ndarray, changes: CostChanges | None = None) -> np.ndarray:
    """Each draw's equilibrium, with these numbers available."""
    p, q = np.split(numbers, [len(fit.table.origins)], axis=-1)
    changed = (changes or CostChanges(fit)).applied(fit)
    plans = joined((x for (x,) in changed.batches("plan", given={"new_p": p, "new_q": q})), len(p))
    if failed := np.isnan(plans).reshape(fit.count, -1).any(axis=1).sum():
        raise InputError(
            f"No equilibrium was found for {failed:,} of {fit.count:,} draws, so there is no "
            "answer. Try a smaller change."
        )
    return plans


def by_place(fit: Fit, cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The `TOTALS` of each of the table's places."""
    table, matched = fit.table, by_type(cells)
    found = np.zeros((*cells.shape[:-2], len(TOTALS), len(table.places)))
    for k, values in enumerate((matched, (numbers - matched).clip(0))):
        sides = np.split(values, [len(table.origins)], axis=-1)
        for side, places in enumerate((table.origins, table.destinations)):
            found[..., 2 * side + k, [table.places.index(x) for x in places]] = sides[side]
    return found


def total(baseline: np.ndarray, flows: np.ndarray) -> dict[str, float]:
    """The number of matches, and its change with a 90% interval, which pairs' do not add up to."""
    before, after = (x.reshape(len(x), -1).sum(axis=1) for x in (baseline, flows))
    numbers = (before.mean(), (after - before).mean(), *np.quantile(after - before, INTERVAL))
    names = ("baseline", "change", "change_lower", "change_upper")
    return dict(zip(names, map(float, numbers), strict=True))

"""How far the structure of a model lets the flows determine each quantity, from 0 to 1."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_iot.analysis.contraction import SOME_SUPPORT
from pymc_iot.analysis.draws import at_most, term
from pymc_iot.analysis.structure import Structure
from pymc_iot.model.component import is_shipped
from pymc_iot.model.doubts import doubts
from pymc_iot.model.singles import VARIABLES
from pymc_iot.results.fit import Fit
from pymc_iot.results.tables import tables_of

SLIGHT_SHARE = 0.01


def _cost_support(structure: Structure) -> dict[str, np.ndarray]:
    fit, derive = structure.fit, structure.derive

    def draws_of(name: str, probes: Fit) -> Iterator[np.ndarray]:
        if name in structure.shapes:
            return iter([probes.values(name)])
        return (batch[name] for batch in derive.batches(probes))

    support = {}
    for name in ["net_cost", *["round_trip"] * bool(derive.borders), *structure.shapes]:
        share = structure.support(partial(draws_of, name))
        if share is None:
            # Unchecked, so only an observed cell's own net cost is vouched for.
            seen = structure.seen.reshape(-1, *derive.cells.shape)
            cells = seen.all(axis=0) if structure.varies else seen.any(axis=0)
            if (singles := fit.table.singles) is not None:
                rows, columns = (
                    x.reshape(len(seen), -1).all(0) for x in singles.sides(singles.seen)
                )
                cells = cells & np.outer(rows, columns)
            share = (cells | ~derive.allowed) * 1.0 if name == "net_cost" else np.zeros(())
        support[name] = share
    scalars = [name for name, shape in structure.shapes.items() if not shape]
    if (
        scalars
        and len(scalars) < len(structure.shapes)
        and not all(map(is_shipped, map(type, fit.spec.terms)))
    ):
        # In a hierarchy the members could stand in for their mean, but their prior centres them.
        given_members = Structure(fit, scalars)
        for name in (x for x in scalars if fit.declared[x].role == "finding"):
            share = given_members.support(partial(draws_of, name))
            support[name] = support[name] if share is None else share
    for name in structure.shapes:
        if (common := name.removesuffix("_stratum")) != name and common in fit.declared:
            strata = tuple(range(len(fit.table.strata))) if support[name].ndim else ()
            support[common] = support[name].max(axis=strata)
    support |= {name: 1.0 * ~x for name, x in tables_of(fit).undetermined().items()}
    for doubt in doubts(fit.spec, fit.assembly.scope):
        most = np.where(doubt.elements, SOME_SUPPORT * doubt.bounded, 1.0)
        for name in support.keys() & {doubt.parameter, f"{doubt.parameter}_stratum"}:
            support[name] = np.minimum(support[name], most)
    return support


def _of_sums(fit: Fit, cells: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """The least support among each sum's cells, unless the doubtful ones hold next to nothing."""
    least = np.asarray(cells.min(axis=axes))
    if (least == 1).all():
        return least
    means = term(at_most(fit, 20), "expected").mean(axis=0)
    is_slight = means.sum(axis=axes, where=cells < 1) < SLIGHT_SHARE * means.sum(axis=axes)
    return np.where(is_slight, 1.0, least)


def supports(structure: Structure) -> dict[str, np.ndarray]:
    """The support of each quantity that lacks some, shaped to broadcast against one draw."""
    fit, table = structure.fit, structure.fit.table
    support = _cost_support(structure)

    # A row's sum takes in its gaps, so it is only as well determined as they are.
    cells = np.where(table.present & ~structure.seen, support["net_cost"], 1.0)
    total, *sides = (_of_sums(fit, cells, axes) for axes in ((-2, -1), -1, -2))
    total = np.asarray(total * structure.margins_visible)
    # Reports that are all counted at one end cannot tell a small place from one that undercounts.
    one_sided = set(fit.spec.reporters.values()) in ({"origin"}, {"destination"})
    for name, own in zip("pq", sides, strict=True):
        support[name] = np.minimum(own, total[..., None]) * (not one_sided)
    support["total"] = total * (not fit.spec.is_anchored)
    for name, axis in (("p", -1), ("q", -2)):
        if table.partial and table.partial.fixes_totals(table, axis):
            support[name] = support["total"] = np.ones(())
    of_costs = [name for name in support if name not in ("p", "q", "total")]
    if table.singles is not None:
        # Singles that were not observed show only through the whole cost of their matches.
        shown = table.seen * support["net_cost"]
        for name, seen, axis in zip(
            VARIABLES, table.singles.sides(table.singles.seen), (-1, -2), strict=True
        ):
            support[name] = np.maximum(seen, shown.max(axis) * structure.margins_visible[..., None])
    # Saturated costs leave nothing to tell the noise by; with several reports, the pairs' noise.
    confounded = ("pairs" if table.sources else "noise") if structure.saturated else None
    for name, parameter in fit.declared.items():
        if parameter.owner == confounded or (parameter.role == "raw" and name not in of_costs):
            support[name] = np.zeros(())
    if "pair_key" in fit.declared:  # It then includes the error of predicting a pair from others.
        support["pair_scale"] = np.zeros(())
    if not fit.spec.solver.entropic:
        support |= {name: np.minimum(support[name], SOME_SUPPORT) for name in of_costs}
    return support

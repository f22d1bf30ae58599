"""Whether a what-if's answer rests on costs that the data did not determine."""

from collections.abc import Iterator

import numpy as np

from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.contraction import PRIOR_DRIVEN, UNDETERMINED, robust_contraction, verdicts
from pymc_iot.analysis.draws import affordable, at_most
from pymc_iot.analysis.prior import has_prior, prior_fit
from pymc_iot.analysis.quantities import Quantities
from pymc_iot.analysis.structure import Structure
from pymc_iot.model.doubts import doubts
from pymc_iot.results.fit import Fit, joined
from pymc_iot.tables.messages import listing

MOST_CELLS = 100
MOST_DRAWS = 1000
DOUBTFUL_SHARE = 0.2
NO_CHANGE = 1e-9
NAMED = 3
UNCHANGED = (
    "This changes no flow: it leaves each net cost as it was, and every place's outflow and inflow "
    "are held. If fewer would move at all, give new outflows or inflows."
)
NO_PRIOR = "This result has no prior group, so the prior's weight was not checked."


def _few(fit: Fit) -> Fit:
    return at_most(affordable(fit, 3_000_000, least=100), MOST_DRAWS)


def _net_costs(fit: Fit, derive: Quantities, changes: CostChanges | None) -> np.ndarray:
    batches = derive.batches(changes.applied(fit) if changes else fit)
    return joined((batch["net_cost"] for batch in batches), fit.count)


def _doubtful_pairs(
    structure: Structure, changes: CostChanges | None, weights: np.ndarray | None
) -> list[str] | None:
    """The pairs behind a doubtful answer, or None if the net costs do not change.

    It judges the change in net costs if there are `changes`, and otherwise the net costs.
    """
    fit, derive = structure.fit, structure.derive

    def draws(fit: Fit) -> np.ndarray:
        net = _net_costs(fit, derive, None)
        if changes:
            changed = _net_costs(fit, derive, changes)
            # A change may differ between strata where the cost did not.
            net = changed - np.expand_dims(net, tuple(range(1, 1 + changed.ndim - net.ndim)))
            net[np.abs(net) < NO_CHANGE] = 0.0
        return net.reshape(fit.count, -1)

    after = draws(_few(fit))
    if weights is None:
        weights = (after**2).mean(axis=0)
        if not weights.any():
            return None
    weights = weights.reshape(-1, after.shape[1]).sum(axis=0)
    cells = np.argsort(-weights, kind="stable")[:MOST_CELLS]

    def chosen(probes: Fit) -> Iterator[np.ndarray]:
        yield draws(probes)[:, cells]

    support = structure.support(chosen)
    if support is None:
        support = np.full(len(cells), float(structure.size == 0 or not changes))
    contraction = np.ones(len(cells))
    if has_prior(fit):
        before = draws(_few(prior_fit(fit)))[:, cells]
        varies = np.ptp(before, axis=0) > NO_CHANGE
        contraction[varies] = robust_contraction(after[:, cells[varies]], before[:, varies])
    doubtful = np.isin(verdicts(contraction, support), [PRIOR_DRIVEN, UNDETERMINED])
    if weights[cells[doubtful]].sum() <= DOUBTFUL_SHARE * weights[cells].sum():
        return []
    names = fit.table.pair_names.ravel()
    return list(dict.fromkeys(names[cells[doubtful] % names.size]))[:NAMED]


def reliance(fit: Fit, changes: CostChanges, rerouted: np.ndarray | None) -> list[str]:
    """Sentences on what limits a what-if.

    `rerouted` is how far each flow moved, if new margins or closed cells moved any.
    """
    structure, cautions = Structure(fit), list(changes.cautions)
    pairs = _doubtful_pairs(structure, changes, None) if changes.described else []
    if pairs is None and rerouted is None and fit.table.singles is None:
        cautions.append(UNCHANGED)
    if pairs:
        cautions.append(
            "The data did not determine how this changes the costs of pairs such as "
            f"{listing(pairs)}, so the answer rests on the prior."
        )
    if rerouted is not None and (pairs := _doubtful_pairs(structure, None, rerouted)):
        cautions.append(
            f"The data did not determine the costs of pairs such as {listing(pairs)}, where flows "
            "change most, so the answer rests on the prior."
        )
    if not has_prior(fit):
        cautions.append(NO_PRIOR)
    return cautions + doubted_covariates(fit, changes)


def doubted_covariates(fit: Fit, changes: CostChanges) -> list[str]:
    cautions = []
    for doubt in doubts(fit.spec, fit.assembly.scope) if changes.covariates else ():
        labels = fit.model.coords[fit.model.named_vars_to_dims[doubt.parameter][-1]]
        if changes.covariates.keys() & set(np.array(labels)[doubt.elements]):
            cautions.append(doubt.message)
    return cautions

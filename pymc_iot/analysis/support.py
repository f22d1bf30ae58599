"""How far the structure of a model lets the flows determine each quantity, from 0 to 1."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_iot.analysis.contraction import SOME_SUPPORT
from pymc_iot.analysis.structure import Structure
from pymc_iot.model import covariate_checks
from pymc_iot.model.fit import Fit
from pymc_iot.model.linear_cost import LinearCost


def separation(fit: Fit) -> tuple[np.ndarray, str | None]:
    """Which covariates separate the zero flows from the rest, and the message that says so."""
    if not isinstance(fit.spec.cost, LinearCost):
        return np.zeros((), bool), None
    stack = fit.stored["covariates"]
    names = stack["covariate"].values.tolist()
    message = covariate_checks.separating(names, stack.values, fit.table)
    culprits = f", {(message or '').rpartition(': separates')[0]},"
    return np.array([f", {name}," in culprits for name in names]), message


def _cost_support(structure: Structure, separating: np.ndarray) -> dict[str, np.ndarray]:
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
            cells = seen.all(axis=0) if fit.spec.strata == "pooled" else seen.any(axis=0)
            share = (cells | ~derive.allowed) * 1.0 if name == "net_cost" else np.zeros(())
        support[name] = share
    for name in {"beta", "beta_stratum"} & support.keys():
        support[name] = np.minimum(support[name], np.where(separating, SOME_SUPPORT, 1.0))
    if "beta_stratum" in support:
        support["beta"] = support["beta_stratum"].reshape(-1, len(separating)).max(axis=0)
    if "f_stratum" in support:
        support["f"] = np.zeros(())
    return support


def supports(structure: Structure, separating: np.ndarray) -> dict[str, np.ndarray]:
    """The support of each quantity that lacks some, shaped to broadcast against one draw."""
    fit, table = structure.fit, structure.fit.table
    support = _cost_support(structure, separating)

    # A row's sum takes in its gaps, so it is only as well determined as they are.
    gaps = table.allowed & ~structure.seen
    total = np.where(gaps, support["net_cost"], 1.0).min(axis=(-2, -1)) * structure.margins_visible
    # Reports that are all counted at one end cannot tell a small place from one that undercounts.
    one_sided = set(fit.spec.reporters.values()) in ({"origin"}, {"destination"})
    support["p"] = support["q"] = np.asarray(total * (not one_sided))[..., None]
    support["total"] = total * (not table.reports)
    support["u"] = support["v"] = support["coverage"] = np.zeros(())

    if structure.saturated:
        confounded = ("pair_spread",) if table.reports else fit.spec.noise.parameters
        support |= dict.fromkeys(confounded, np.zeros(()))
    if not fit.spec.solver.entropic:
        for name in support.keys() & {"net_cost", "round_trip", *structure.shapes, "beta"}:
            support[name] = np.minimum(support[name], SOME_SUPPORT)
    return support

"""The elements of a cost's parameters that the flows cannot determine."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_iot.gravity.pairs import Pairs
from pymc_iot.model.costs.base import Cost, Doubt
from pymc_iot.model.costs.covariate_checks import WithinPairs
from pymc_iot.model.scope import Scope
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table
from pymc_iot.tables.messages import listing

FEW_PAIRS, MANY_PAIRS = 2, 15
"""A covariate is doubted if no more than the first carry it, in a table of at least the second."""


def _on_few_pairs(table: Table, facts: np.ndarray, within: bool) -> np.ndarray:
    """Which covariates leave their usual value, or with `within` change, in only a few pairs."""
    seen = table.seen.reshape(-1, *table.allowed.shape)
    if table.is_large or not seen.any() or (pairs := Pairs(table)).count < MANY_PAIRS:
        return np.zeros(len(facts), bool)
    counts = []
    for values in np.broadcast_to(
        facts.reshape(len(facts), -1, *seen.shape[1:]), (len(facts), *seen.shape)
    ):
        changes = values.max(0, where=seen, initial=-np.inf) > values.min(
            0, where=seen, initial=np.inf
        )
        unusual = ((values != np.median(values[seen])) & seen).any(axis=0)
        counts.append(
            pairs.gather(changes if within and changes.any() else unusual).any(axis=1).sum()
        )
    return (np.array(counts) > 0) & (np.array(counts) <= FEW_PAIRS)


def _of_term(spec: Specification, term: Cost, is_quasi: bool) -> Iterator[Doubt]:
    table, own = spec.table, list(term.find_doubts(spec.table))
    pair_term = next((x for x in spec.terms if x.is_per_pair), None)
    for parameter in term.parameters(table) if not term.is_per_pair else ():
        if (facts := parameter.covariates) is None:
            continue
        (labels,) = dict(parameter.dims).values()  # type: ignore[arg-type]
        if pair_term is not None:
            own += WithinPairs(
                list(labels), facts, table, getattr(pair_term, "symmetric", False)
            ).doubts
        few = _on_few_pairs(table, facts, pair_term is not None) & is_quasi
        if (few := few & ~np.any([x.elements for x in own], axis=0)).any():
            message = (
                f"{listing(np.array(labels)[few])}: rests on one or two pairs. Its interval takes "
                "their errors to be like the other pairs', and cannot tell its effect from "
                "anything else that is special to them."
            )
            own.append(Doubt(parameter.name, few, True, message))
    yield from own


def doubts(spec: Specification, scope: Scope) -> list[Doubt]:
    def find(is_quasi: bool) -> list[Doubt]:
        return [
            doubt._replace(parameter=doubt.parameter + suffix)
            for term, suffix in zip(spec.terms, scope.decided["suffixes"], strict=True)
            for doubt in _of_term(spec, term, is_quasi)
        ]

    is_quasi = bool(scope.decided.get("quasi"))
    return spec.table.once(("doubts", is_quasi), partial(find, is_quasi))

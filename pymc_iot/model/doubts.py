"""The elements of a cost's parameters that the flows cannot determine."""

import numpy as np

from pymc_iot.model.costs.base import Doubt
from pymc_iot.model.scope import Scope
from pymc_iot.model.specification import Specification
from pymc_iot.tables.messages import listing


def doubts(spec: Specification, scope: Scope) -> list[Doubt]:
    table, found = spec.table, []
    has_pairs = any(term.is_per_pair for term in spec.terms)
    for term, suffix in zip(spec.terms, scope.decided["suffixes"], strict=True):
        own = list(term.find_doubts(table))
        for parameter in term.parameters(table) if has_pairs and not term.is_per_pair else ():
            if (facts := parameter.covariates) is None:
                continue
            facts = facts.reshape(len(facts), -1, *table.allowed.shape)
            seen = table.seen.reshape(-1, *table.allowed.shape) if facts.shape[1] > 1 else True
            most, least = (
                facts.max(1, where=seen, initial=-np.inf),
                facts.min(1, where=seen, initial=np.inf),
            )
            if (fixed := (most <= least).all(axis=(1, 2))).any():
                (labels,) = dict(parameter.dims).values()  # type: ignore[arg-type]
                message = (
                    f"{listing(np.array(labels)[fixed])}: never changes within a pair, so pair "
                    "effects could stand in for it. Its coefficient rests on their prior, which "
                    "takes them to be unrelated to it."
                )
                own.append(Doubt(parameter.name, fixed, True, message, is_fault=False))
        found += [doubt._replace(parameter=doubt.parameter + suffix) for doubt in own]
    return found

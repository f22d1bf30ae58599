"""Put a model together from its parts."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.model import sources
from pymc_iot.model.costs import terms as summing
from pymc_iot.model.costs.base import Change, CostGraph
from pymc_iot.model.costs.pair_effects import CONDITIONED
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.margins import MARGINS
from pymc_iot.model.priors import is_improper
from pymc_iot.model.quasi import gravity
from pymc_iot.model.quasi import likelihood as quasi
from pymc_iot.model.scope import Scope
from pymc_iot.model.solvers import Sinkhorn
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import data
from pymc_iot.model.transport import Transport

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


class Assembly:
    """The PyMC model of a specification, and the quantities that are too large to store.

    Those are its `quantities`:

    ``cost``
        The matrix that the solver sees, with the penalty for staying.
    ``smoothing``
        Epsilon, learned or not; 1 for the exact solver.
    ``routes``
        The part of the cost that comes from paths across borders, if any does.
    ``plan``, ``expected``
        The true table's mean, as shares and in the data's units.
    ``fitted``
        The mean of each cell of the data, reports included, in the likelihood's unit.
    ``log_likelihood``
        Of each scored cell under the noise, laid out as the variable ``flow`` is.
    """

    def __init__(self, spec: Specification, scope: Scope) -> None:
        self.spec, self.scope, self.margins = spec, scope, MARGINS[spec.margins]
        self.quantities: dict[str, Variable] = {}
        scope.on_shares, scope.pooled = spec.noise.on_shares, spec.strata == "pooled"
        alone = len(spec.terms) == 1 and not self.margins.solved
        scope.learns_unit = alone and spec.solver == Sinkhorn()
        flows = spec.table.flows
        coords = {str(dim): flows[dim].values.tolist() for dim in flows.dims}
        with pm.Model(coords=coords, model=None) as self.model:
            self._build()
            if scope.stored is None:
                own = [x for x in self.model.free_RVs if scope.replaced and is_improper(x)]
                scope.decided |= {"improper": [x.name for x in own]} if own else {}
                spec.record(scope)

    def _build(self) -> None:
        spec, scope, table, noise = self.spec, self.scope, self.spec.table, self.spec.noise
        with scope.part("margins"):
            self.margins.prepare(scope)
        names = scope.decide("suffixes", lambda: summing.suffixes(spec.cost, table))
        summed = len(spec.terms) > 1
        made = {
            k: summing.make_term(term, scope, names[k], summed)
            for k, term in enumerate(spec.terms)
            if not term.is_per_pair
        }
        others = summing.total(list(made.values()), table) if made else None
        coverage = offset = None
        if spec.anchor is not None:
            with scope.part("reports"):
                coverage = sources.log_coverage(scope, spec.reporters, spec.anchor)
        with scope.part("solver"):
            epsilon = spec.solver.smoothing(None if summed else others, scope)
        scope.decide("quasi", lambda: quasi.is_used(scope, noise, spec.terms, self.margins))
        self.noise_values = noise.make_variables(scope)
        summary = self._add_pair_effects(made, others, epsilon)
        self.terms = [made[k] for k in range(len(spec.terms))]

        if coverage is not None:
            offset = sources.PairOffset(scope, noise, self.noise_values, coverage)
        cost = others if len(made) == 1 and others else summing.total(self.terms, table)
        self.transport = Transport(table, spec.solver, cost, epsilon, spec.penalty, offset)
        with scope.part("margins"):
            flows = self.margins.flows(self.transport, noise, scope)
        fitted = flows.expected if coverage is None else flows.expected.times(coverage)
        if summary is None:
            noise.observe(fitted, self.noise_values, scope)
            self.margins.observe(noise, self.noise_values, scope)
        else:
            quasi.observe(summary, noise, flows, self.noise_values, scope)
        if scope.stored is None and self._net is not None:
            gravity.remember(spec, scope, self._net, summary)
        self.quantities |= self._of_cost(self.transport) | {
            "plan": flows.plan.value,
            "expected": flows.expected.value * data(noise.unit(table)),
            "fitted": fitted.value,
        }
        if scope.stored is not None:
            flow = self.model["flow"]
            self.quantities["log_likelihood"] = pm.logp(
                flow, self.model.rvs_to_values[flow], warn_rvs=False
            )

    def _add_pair_effects(
        self, made: dict[int, summing.Term], others: CostGraph | None, epsilon: Variable
    ) -> Any:
        """Make the terms that depend on the kind of likelihood. Returns any summary."""
        spec, scope, table = self.spec, self.scope, self.spec.table
        waiting: dict[int, Any] = {k: x for k, x in enumerate(spec.terms) if x.is_per_pair}
        net = None if others is None else others.net(table)
        self._net = net = net / epsilon if others is not None and others.size is not None else net

        summary = None
        if is_quasi := scope.decided["quasi"]:
            own = {self.model[x.name]: x.link for x in spec.noise.parameters(table)}
            inputs: tuple[Any, ...] = own, {}, None
            for term in waiting.values():
                with scope.part("cost"):
                    inputs = own, term.spreads(scope, bool(table.drift)), term.symmetric
            if scope.stored is None:
                summary = quasi.summarise(scope, spec.noise, net, inputs)
        for k, term in waiting.items():
            if is_quasi:
                with scope.part("cost"):
                    graph, self.quantities[CONDITIONED] = term.integrated(scope, net, summary)
                made[k] = summing.Term(term, None, graph)
            else:
                made[k] = summing.make_term(term, scope, scope.decided["suffixes"][k], True)
        return summary

    def with_strata(self, matrix: Variable) -> Variable:
        """The matrix with all of the strata's axes, or none."""
        partial = matrix.ndim > 2 and any(matrix.type.broadcastable[:-2])
        return pt.broadcast_to(matrix, self.spec.table.seen.shape) if partial else matrix

    def _of_cost(self, transport: Transport) -> dict[str, Variable]:
        whole = self.with_strata
        cost = transport.cost
        found = {"cost": whole(transport.penalised(cost.matrix)), "smoothing": transport.epsilon}
        if cost.routes is not None:
            logged = any(term.logs_lengths() for term in self.spec.terms)
            found["routes"] = whole(
                cost.routes if logged or cost.size else cost.routes * transport.epsilon
            )
        return found

    def what_if(self, change: Change, closed: np.ndarray) -> dict[str, Variable]:
        """The cost's quantities under a change, and the ``plan`` for ``new_p`` and ``new_q``."""
        table = self.spec.table
        transport = replace(self.transport, cost=summing.total(self.terms, table, change))
        p, q = (pt.tensor(shape=(None,) * (1 + len(table.strata))) for _ in "pq")
        plan = self.margins.solve_again(transport, p, q, closed)
        return self._of_cost(transport) | {"plan": plan, "new_p": p, "new_q": q}

"""Put a model together from its parts."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.model import sources
from pymc_iot.model.attributes import AXES
from pymc_iot.model.costs import terms as summing
from pymc_iot.model.costs.base import Change
from pymc_iot.model.costs.free import GeneralCost
from pymc_iot.model.costs.linear import WeightedSum
from pymc_iot.model.costs.pair_effects import CONDITIONED, SCORE
from pymc_iot.model.doubts import doubts
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.likelihood import EXPECTED, CellLikelihood
from pymc_iot.model.margins import MARGINS, Flows
from pymc_iot.model.noise.adaptive import Adaptive
from pymc_iot.model.noise.standard import Poisson
from pymc_iot.model.offsets import PairOffset
from pymc_iot.model.parameter import Parameter, named
from pymc_iot.model.partial_likelihood import SHAPE, estimated_shape, observe_ranges, observe_sums
from pymc_iot.model.priors import is_improper
from pymc_iot.model.quasi import choice, factors
from pymc_iot.model.quasi.coordinates import Held, reference_of
from pymc_iot.model.quasi.likelihood import NAME, QuasiLikelihood, fixed_values
from pymc_iot.model.quasi.linearised import CostOfParameters
from pymc_iot.model.scope import Scope
from pymc_iot.model.solvers import Sinkhorn
from pymc_iot.model.specification import Specification
from pymc_iot.model.strata import on_strata
from pymc_iot.model.table import data
from pymc_iot.model.transport import Transport, WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

FEWEST_MUTUAL, MOST_MUTUAL, MOST_MUTUAL_BESIDE_COEFFICIENTS = 4, 40, 100
"""Places. With fewer, the margins alone can stand for any effects that both directions share."""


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
            scope.check_all_used()
            if scope.stored is None:
                given = [x for x in self.model.deterministics if x.name in scope.replaced]
                own = [x for x in self.model.free_RVs + given if scope.replaced and is_improper(x)]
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
                if not spec.is_anchored:
                    label = "the log of the share of the known sums that the anchor report counts"
                    prior = named("Normal", sigma=1.5)
                    coverage += scope.make(Parameter("anchor_level", prior, label))
        with scope.part("solver"):
            epsilon = spec.solver.smoothing(None if summed else others, scope)
        net = None if others is None else others.net(table)
        net = net / epsilon if others is not None and others.size is not None else net
        scope.decide("quasi", lambda: choice.is_used(scope, noise, spec.terms, self.margins))
        self.noise_values = noise.make_variables(scope)
        if net is not None and table.attributes and table.constrained:
            a, b = (table.attributes.explained(table, dim) for dim in AXES)
            net = net - a[..., :, None] - b[..., None, :]
        self.likelihood = self._likelihood(net)
        if kinds := scope.decide("offsets", self._offsets):
            offset = PairOffset(scope, noise, self.noise_values, coverage, kinds)
        made |= {
            k: self._pair_term(k, net, offset) for k, x in enumerate(spec.terms) if x.is_per_pair
        }
        self.terms = [made[k] for k in range(len(spec.terms))]

        cost = others if len(made) == 1 and others else summing.total(self.terms, table)
        self.transport = Transport(table, spec.solver, cost, epsilon, spec.penalty, offset)
        with scope.part("margins"):
            flows = self.margins.flows(self.transport, noise, scope)
        if offset is not None and offset.bias is not None:
            coverage = coverage + offset.bias
        fitted = flows.expected if coverage is None else flows.expected.times(coverage)
        self.quantities |= self._of_cost(self.transport) | {
            "plan": flows.plan.value,
            "expected": flows.expected.value * data(noise.unit(table)),
            "fitted": fitted.value,
        }
        self._observe(flows, fitted, net)
        self._observe_partial(flows, fitted)

    def _offsets(self) -> list[str]:
        """The kinds of `PairOffset`. With the default noise, a pair's errors go together."""
        spec, table = self.spec, self.spec.table
        kinds = ["pair"] * bool(table.sources)
        is_default = type(spec.noise) is Adaptive and spec.margins == "free"
        repeats = table.seen.size > table.allowed.size
        if self.scope.stored is not None or self.scope.decided["quasi"] or not is_default:
            return kinds
        has_own = any(x.is_per_pair or isinstance(x, GeneralCost) for x in spec.terms)
        if not repeats:
            # A pair is then at most two facts, and thousands of effects would be slow to sample.
            has_coefficients = any(isinstance(x, WeightedSum) for x in spec.terms)
            most = MOST_MUTUAL_BESIDE_COEFFICIENTS if has_coefficients else MOST_MUTUAL
            is_small = FEWEST_MUTUAL <= len(table.places) <= most and table.partial is None
            return kinds + ["mutual"] * (table.same_places and is_small and not has_own)
        return kinds + ["corridor"] * bool(table.sources) + ["mutual", "lasting"] * (not has_own)

    def _is_gravity(self) -> bool:
        """Whether the margins are free and have their default priors, beside a plain cost."""
        spec, scope, table = self.spec, self.scope, self.spec.table
        return not (
            spec.margins != "free"
            or table.sources
            or table.drift
            or table.attributes
            or table.partial
            or scope.pooled
            or scope.replacements.keys() & {*factors.EFFECTS, "total", "intercept"}
            or any(
                x.is_flexible or (x.is_per_pair and not scope.decided["quasi"]) for x in spec.terms
            )
        )

    def _likelihood(self, net: Variable | None) -> CellLikelihood:
        spec, scope, table, noise = self.spec, self.scope, self.spec.table, self.spec.noise
        if not scope.decided["quasi"]:
            likelihood = CellLikelihood(noise, table)
            if type(noise) is Poisson and self._is_gravity():
                likelihood.gravity = spec, CostOfParameters(scope, net)
            return likelihood
        pairs: Any = next((term for term in spec.terms if term.is_per_pair), None)
        with scope.part("cost"):
            spreads = pairs.spreads(scope, bool(table.drift)) if pairs else []
        of_noise, of_pairs = (
            {x.name: reference_of(scope, x.name, x) for x in parameters}
            for parameters in (noise.parameters(table), spreads)
        )
        cost, symmetric = CostOfParameters(scope, net), bool(pairs and pairs.symmetric)

        def zeros() -> list[tuple[np.ndarray, bool]]:
            return [x.zeros for x in doubts(spec, scope) if x.zeros is not None]

        if scope.decide("separated", lambda: scope.stored is None and bool(zeros())):
            table.separated = zeros()
        likelihood = QuasiLikelihood(noise, table, cost, of_noise, of_pairs, symmetric)
        likelihood.gravity = (spec, cost) if self._is_gravity() else None
        return likelihood

    def _statistics(self) -> Any:
        """What the quasi-likelihood takes from the table. A saved fit needs them only for LOO."""
        if not isinstance(self.likelihood, QuasiLikelihood) or self.scope.stored is not None:
            return None
        references = self.likelihood.references
        return self.likelihood.statistics(fixed_values(self.scope.inputs(references), references))

    def _pair_term(
        self, position: int, net: Variable | None, offset: PairOffset | None
    ) -> summing.Term:
        """Pair effects are sampled or, under the quasi-likelihood, integrated out."""
        term: Any = self.spec.terms[position]
        if offset is not None and "corridor" in offset.kinds:
            evidence = offset.evidence(net)
            with self.scope.part("cost", self.scope.decided["suffixes"][position]):
                values = term.guided(self.scope, evidence)
            return summing.Term(term, values, term.make_graph(self.spec.table, values))
        if not self.scope.decided["quasi"]:
            return summing.make_term(
                term, self.scope, self.scope.decided["suffixes"][position], True
            )
        with self.scope.part("cost"):
            graph, self.quantities[CONDITIONED] = term.integrated(
                self.scope, net, self._statistics()
            )
        return summing.Term(term, None, graph)

    def _observe(self, flows: Flows, fitted: WithLog, net: Variable | None) -> None:
        """Add ``flow``. Its inputs are all that a likelihood or a faster form of it needs."""
        scope, noise, likelihood = self.scope, self.spec.noise, self.likelihood
        inputs = {EXPECTED: self.quantities["expected"]}
        if isinstance(likelihood, QuasiLikelihood):
            inputs |= scope.inputs(likelihood.references) | dict(flows.inputs)
            inputs |= {} if net is None else {factors.NET_COST: net}
            if statistics := self._statistics():
                scope.decided |= likelihood.findings(statistics)
                density = likelihood.factors(statistics, inputs)
                inputs[NAME] = scope.derive(NAME, density, (), "", "coordinate")
        elif likelihood.gravity is not None:
            inputs |= scope.inputs(scope.cost_inputs)
            inputs[factors.LOG_SIZE] = flows.inputs[factors.LOG_SIZE]
        likelihood.observe_flows(fitted, self.noise_values, inputs)
        noise.add_diagnostics(fitted, self.noise_values, scope)
        if not scope.decided["quasi"]:
            self.margins.observe(noise, self.noise_values, scope)

    def _observe_partial(self, flows: Flows, fitted: WithLog) -> None:
        """Add the ranges and the sums of blank cells."""
        noise, table, values = self.spec.noise, self.spec.table, self.noise_values
        if (partial := table.partial) is None:
            return
        true, unexplained = flows.expected, data(0.0)
        if CONDITIONED in self.quantities:  # Pair effects that were integrated out are noise here.
            log_mean, width = flows.inputs[factors.LOG_MEAN_TABLE], self.model["pair_width"]
            unexplained = pt.expm1((on_strata(width, table) if table.drift else width) ** 2)
            true = fitted = WithLog(pt.exp(log_mean), log_mean)
        if partial.has_range.any():
            observe_ranges(noise, table, partial, fitted.log, values)
        if not partial.names:
            return
        stored, statistics = self.scope.stored, self._statistics()
        shape = stored[SHAPE].values if stored is not None and SHAPE in stored else None
        if statistics and table.singles is None:
            shape = estimated_shape(noise, table, partial, statistics, unexplained)
        observe_sums(noise, table, partial, true, values, unexplained, shape)

    def log_likelihood(self, held: Held, stored_total: Variable | None) -> Variable:
        """Of each scored cell of a saved fit, laid out as ``flow`` is.

        `held` has the parameters that were fixed, and `stored_total` stands for the draws of the
        quasi-likelihood.
        """
        from pymc_iot.backend.distributions import carried_by

        flow, stored = self.model["flow"], self.scope.stored
        inputs = carried_by(flow)[1]
        if not isinstance(self.likelihood, QuasiLikelihood):
            return self.likelihood(self.model.rvs_to_values[flow], inputs)
        if stored is not None and SCORE in stored and stored_total is not None:
            return self.likelihood.by_cell(held, {NAME: stored_total}, stored[SCORE].values)
        return self.likelihood.by_cell(held, inputs)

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

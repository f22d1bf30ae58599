"""What is special about each pair of places."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.gravity.effects import without_effects
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.gravity.scaling import proportional_fit
from pymc_iot.model.conditional import Evidence, centred_pairs, normal
from pymc_iot.model.costs.base import Cost, CostGraph
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.periods import spacing
from pymc_iot.model.quasi.pair_model import STAYERS_SPREAD, lasting_weights, pinned_share
from pymc_iot.model.quasi.similarity import unlikeness
from pymc_iot.model.scope import Scope
from pymc_iot.model.strata import cost_parameter, on_strata, step_size
from pymc_iot.model.table import Table, data
from pymc_iot.model.walk import Walk

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.quasi.statistics import Statistics

PATTERNS = 8
"""How many patterns of likeness among places are sampled, where the effects are."""
CONDITIONED = "pair_conditioned"
"""A term that is 1, and is set to 0 to draw integrated-out effects from their prior."""
SCORE = "pair_score"
"""The stored log marginal density of each pair, over the number of its cells that were seen."""
_PERSISTENCE = "pair_persistence"
_SIMILARITY = Parameter(
    "similarity",
    named("HalfNormal", sigma=0.5),
    "how far similar places have similar ties",
    role="spread",
)
_STORED = ("pair_centre", "pair_width", "pair_prior_width", "pair_volatility", "pair_anchor")


def _patterns(table: Table) -> list[np.ndarray]:
    """The leading ways in which origins, and destinations, differ in where their flows go."""
    cells = table.observed.reshape(-1, *table.allowed.shape) & ~table.stayers
    seen = cells.any(axis=0)
    flows = ratio((table.counted.reshape(cells.shape) * cells).sum(axis=0), cells.sum(axis=0))
    flows = (flows + table.resolution / 2 + table.typical / 100) * seen
    rows, columns = proportional_fit(seen[None] * 1.0, margins(flows[None]), 20)
    found = []
    for apart in unlikeness(
        table, np.log(np.where(seen, flows / (rows * columns)[0], 1)), seen + 1e-3
    ):
        sizes, axes = np.linalg.eigh(np.exp(-2 * apart))
        found.append((axes * np.sqrt(sizes.clip(0)))[:, -PATTERNS:])
    return found


def _standard_normals(key: Variable, order: np.ndarray) -> Variable:
    """A table of independent normals from one random number, so that no draw need store it."""
    raw = np.random.PCG64(0).random_raw(order.size)[order]
    turns = key * data(1e4 + 1e6 * (raw >> 11) / 2.0**53)
    return np.sqrt(2) * pt.erfinv((2 * (turns - pt.floor(turns)) - 1) * (1 - 1e-7))


def _chained(normals: Variable, persistence: np.ndarray) -> Variable:
    """Standard normals along the drift, each with this correlation with the one before."""
    path = [normals[0]]
    for k, correlation in enumerate(persistence[1:], 1):
        path.append(data(correlation) * path[-1] + data(np.sqrt(1 - correlation**2)) * normals[k])
    return pt.stack(path)


@dataclass(frozen=True, eq=False)
class PairEffects(Cost):
    """An effect for each pair of places, partially pooled and shared by strata.

    Add it to any other cost, or use it alone. It learns ``pair_scale``, how far pairs stray, and
    ``reciprocity``, how alike a pair's two directions are. It also learns that similar places have
    similar ties, so it predicts pairs that were never observed. Beside it, a covariate that varies
    by stratum is identified by its changes within a pair.

    With the default noise or `QuasiPoisson`, the effects are integrated out, and `cost_matrix`
    draws them. Otherwise they are sampled, as ``pair_cost``.

    Parameters
    ----------
    symmetric : bool, default False
        Give both directions of a pair one effect.

    Examples
    --------
    >>> cost = iot.GraphCost(borders) + iot.PairEffects()
    >>> "reciprocity" in iot.build_model(flows.sel(report="receiver"), cost).named_vars
    True
    """

    symmetric: bool = False
    meaning: ClassVar = "what is special about each pair"
    takes_strata: ClassVar = True
    is_per_pair: ClassVar = True

    def _shared_cell(self, table: Table) -> np.ndarray:
        """For each cell, the flat position of the one whose effect it has."""
        own = np.arange(table.allowed.size).reshape(table.allowed.shape)
        return np.minimum(own, Pairs(table).reverse) if self.symmetric else own

    def spreads(self, scope: Scope, with_step: bool) -> list[Parameter]:
        """Make the variables that govern the effects."""
        prior, label = (
            named("LogNormal", mu=np.log(0.5), sigma=0.7),
            "how far a typical pair strays, in log flow",
        )
        caution = (
            "With the default noise or QuasiPoisson, pair_scale includes the error of predicting "
            "a pair from the others. Do not quote it as the spread of the true pair effects."
        )
        found = [Parameter("pair_scale", prior, label, link="log", role="spread", caution=caution)]
        if not self.symmetric and Pairs(scope.table).exists[:, 1].any():
            prior, label = named("Beta", alpha=2, beta=2), "how alike a pair's two directions are"
            found.append(Parameter("reciprocity", prior, label, link="logit"))
        found += [step_size("pair_step", "a typical pair's effect")] * with_step
        for parameter in found:
            scope.make(parameter)
        return found

    def _prior(self, cells: np.ndarray, scope: Scope, name: str, dims: Dims) -> Variable:
        table, model = scope.table, pm.modelcontext(None)
        scale, *reciprocity = (model[x.name + scope.suffix] for x in self.spreads(scope, False))
        # Sample the effect itself where many cells inform it, and over its scale where few do.
        each = table.observed.sum() / len(cells)
        power = data(1.5 / (each + 1.5))
        prior = named("Normal", sigma=scale ** (1 - power))
        own = scope.make(Parameter("pair_own", prior, "", dims, role="member")) * scale**power
        if reciprocity:
            reverse = np.searchsorted(cells, Pairs(table).reverse.ravel()[cells])
            alike, opposed = pt.sqrt(1 + reciprocity[0]), pt.sqrt(1 - reciprocity[0])
            mixed = ((alike + opposed) * own + (alike - opposed) * own[data(reverse, "int64")]) / 2
            own = pt.switch(data(reverse == np.arange(len(cells)), "bool"), own, mixed)
        own *= pt.switch(data(table.stayers.ravel()[cells], "bool"), STAYERS_SPREAD / scale, 1.0)

        rows, columns = _patterns(table)
        similarity = scope.make(_SIMILARITY)
        patterns = {
            "origin_pattern": range(rows.shape[1]),
            "destination_pattern": range(columns.shape[1]),
        }
        weights = scope.make(Parameter("pair_ties", named("Normal"), "", patterns, role="member"))
        ties = pt.dot(pt.dot(data(rows), weights), data(columns.T)).ravel()[data(cells, "int64")]
        return pm.Deterministic(name, own + similarity * ties, dims=dims)

    def _prior_given(self, evidence: Evidence, scope: Scope, name: str, dims: Dims) -> Variable:
        """The same distribution as `_prior`, in coordinates that follow the evidence."""
        table, model = scope.table, pm.modelcontext(None)
        scale, *reciprocity = (model[x.name + scope.suffix] for x in self.spreads(scope, False))
        alike, similarity = reciprocity[0] if reciprocity else 0.5, scope.make(_SIMILARITY)
        # The ties are turned so that the flows inform each independently of the others.
        ties = np.einsum("ik,jl->klij", *_patterns(table)).reshape(-1, *table.allowed.shape)
        shown = without_effects(ties, table.allowed)[:, table.allowed]
        turn = np.linalg.eigh(shown @ shown.T)[1].T
        shown, ties = turn @ shown, turn @ ties[:, table.allowed]
        cells = np.flatnonzero(table.allowed)
        reverse = np.searchsorted(cells, Pairs(table).reverse.ravel()[cells])
        sizes, both_ways = ((shown * x).sum(axis=1) for x in (shown, shown[:, reverse]))
        mean = evidence.precision.mean()
        variance = scale**2 * (1 + alike * data(both_ways / sizes.clip(1e-9))) + 1 / mean
        estimate = evidence.total / (evidence.precision + 1e-3 * mean)
        sums = Evidence(data(sizes) / variance, pt.dot(data(shown), estimate) / variance)
        model.add_coord("tie_pattern", range(len(ties)))
        weights = normal(scope, "pair_ties", ("tie_pattern",), similarity, sums)

        left = evidence.less(pt.dot(weights, data(shown)))
        own = centred_pairs(scope, scale * pt.sqrt(alike), scale * pt.sqrt(1 - alike), left)
        stays = data(table.stayers[table.allowed], "bool")
        own *= pt.switch(stays, STAYERS_SPREAD / scale, 1.0)
        return pm.Deterministic(name, own + pt.dot(weights, data(ties)), dims=dims)

    def guided(self, scope: Scope, evidence: Evidence) -> dict[str, Variable]:
        """As `make_variables`, where the reports' lasting errors leave each pair in some doubt."""
        (parameter,) = self.parameters(scope.table)
        # A user's prior may allow a negative reciprocity, which no shared effect gives.
        is_plain = not (self.symmetric or scope.suffix or "reciprocity" in scope.replacements)
        if scope.decide("guided", lambda: scope.stored is None and is_plain):
            parameter = replace(parameter, prior=Hierarchical(partial(self._prior_given, evidence)))
        return {parameter.name: cost_parameter(scope, parameter)}

    def parameters(self, table: Table) -> list[Parameter]:
        cells = np.unique(self._shared_cell(table)[table.allowed])
        labels = table.pair_names.ravel()[cells]
        dims = (
            {"link": ["<->".join(x.split("->", 1)) for x in labels]}
            if self.symmetric
            else {"pair": list(labels)}
        )
        prior, label = Hierarchical(partial(self._prior, cells)), "each pair's own cost"
        return [
            Parameter(
                "pair_cost",
                prior,
                label,
                dims,
                link="identity",
                role="detail",
                unit=1.0,
                varies=("drift",),
            )
        ]

    def matrix(self, table: Table, pair_cost: Variable) -> Variable:
        shared = self._shared_cell(table)
        position = np.searchsorted(np.unique(shared[table.allowed]), shared) * table.allowed
        return pair_cost[..., data(position, "int64")] * data(table.allowed)

    def integrated(
        self, scope: Scope, others: Variable | None, statistics: Statistics | None
    ) -> tuple[CostGraph, Variable]:
        """The effects given the table and the `others`' net cost, and the term `CONDITIONED`."""
        table = scope.table
        if statistics is None or statistics.moments is None:
            arrays = [scope.stored[name].values for name in _STORED]  # type: ignore[index]
            persistence = scope.stored.get(_PERSISTENCE)  # type: ignore[union-attr]
        else:
            centre, width, persistence, *rest, score = statistics.moments
            arrays = [x if table.drift else x[0] for x in (-centre, width)]
            arrays += [*rest, statistics.lasting_cost]
            pm.Data(SCORE, score, dims=("origin", "destination"))
            if table.drift:
                pm.Data(_PERSISTENCE, persistence, dims=(table.drift, "origin", "destination"))
        for name, array in zip(_STORED, arrays, strict=True):
            pm.Data(name, array, dims=(table.drift, "origin", "destination")[-array.ndim :])
        centre, width, prior_width, volatility, anchor = arrays

        centre, spread = (
            on_strata(data(x), table) if table.drift else data(x) for x in (centre, width)
        )
        if others is not None:
            # As far as the table pins down a pair's whole cost, its own effect takes up the rest.
            pinned = pinned_share(width, prior_width)
            lasting = others
            if others.ndim > 2:
                weights = data(lasting_weights(table).reshape(table.seen.shape))
                lasting = (others * weights).sum(axis=tuple(range(len(table.strata))))
            centre -= data(pinned) * (lasting - data(anchor))
        key = scope.make(Parameter("pair_key", named("Normal"), role="member"))
        order, conditioned = self._shared_cell(table), data(1.0)
        step = pm.modelcontext(None)["pair_step"] * data(volatility) if table.drift else 0.0
        if table.drift and persistence is not None:
            normals = _standard_normals(
                key, np.add.outer(order.size * np.arange(len(width)), order)
            )
            errors = on_strata(_chained(normals, np.asarray(persistence)), table)
            steps = step * data(np.sqrt(spacing(table))[:, None, None]) * normals[1:]
            prior = pt.concatenate([data(prior_width) * normals[:1], steps]).cumsum(axis=0)
            prior = on_strata(prior, table)
        else:  # Format 2 drew one error for all of a drift's periods.
            errors = _standard_normals(key, order)
            prior = data(prior_width) * errors
        matrix = conditioned * (centre + spread * errors) + (1 - conditioned) * prior
        if table.drift:
            scope.walks.append(Walk(matrix, step, symmetric=self.symmetric and table.same_places))
        return CostGraph(matrix, centred=matrix, at_means=centre - spread**2 / 2), conditioned

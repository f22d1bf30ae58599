"""What each pair's flows have beyond the cost, where the likelihood scores every cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.gravity.blocks import ratio
from pymc_iot.gravity.effects import without_effects
from pymc_iot.model.conditional import Evidence, both_ways, normal
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import data
from pymc_iot.model.walk import Walk

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

USUAL_VARIANCE = 0.03
SWEEPS = 8
SPREADS = {
    "mutual": ("mutual_spread", 0.3, "how far a pair's two directions stray together, for good"),
    "lasting": ("lasting_spread", 0.3, "how far each direction strays besides, for good"),
    "corridor": ("corridor_spread", 0.2, "how far a report strays on a corridor, for good"),
    "pair": ("pair_spread", 0.4, "how far true flows stray from what the cost explains"),
}
"""For each kind of effect, its spread's name, prior median and label."""


@dataclass
class PairOffset:
    """Normal effects on log flow, of the `kinds` in `SPREADS`.

    ``mutual`` and ``lasting`` are the same in every stratum, so that a pair which is seen again is
    no new fact. ``pair`` is each stratum's own, and all reports share it. Those three are part of
    the true flow. ``corridor`` is each report's lasting error on a pair.

    Each is sampled as `conditional.normal` is, which frees it from the noise and the margins.
    """

    scope: Scope
    noise: Noise
    noise_values: Mapping[str, Variable]
    coverage: Variable | None
    kinds: list[str]
    made: Variable | None = None
    bias: Variable | None = None
    """The corridors' effects, shaped to broadcast against the table."""

    def matrix(self, baseline: Variable | None = None) -> Variable:
        """The true flows' effects. `baseline` is the log flows without them, where it is known."""
        if self.made is None:
            pm.modelcontext(None).add_coord(
                "pair", list(self.scope.table.pair_names[self.scope.table.allowed])
            )
            self.made = self.scope.table.spread_pairs(self._effects(baseline))
        return self.made

    @cached_property
    def _spreads(self) -> dict[str, Variable]:
        return {kind: self._spread(kind) for kind in self.kinds}

    def _spread(self, kind: str) -> Variable:
        name, median, label = SPREADS[kind]
        prior, dims = (
            named("LogNormal", mu=np.log(median), sigma=0.7),
            ("report",) * (kind == "corridor"),
        )
        with self.scope.part("pairs"):
            return self.scope.make(Parameter(name, prior, label, dims, role="spread"))

    def _by_pair(self, cells: Any) -> Any:
        """From the table's shape to (reports, strata, pairs), for an array or a variable."""
        table = self.scope.table
        positions = np.arange(table.observed.size).reshape(
            max(1, len(table.sources)), -1, table.allowed.size
        )
        positions = positions[..., table.allowed.ravel()]
        return cells.ravel()[
            positions if isinstance(cells, np.ndarray) else data(positions, "int64")
        ]

    @cached_property
    def _weights(self) -> Variable:
        """How well each cell measures its log mean, with shape (reports, strata, pairs)."""
        table = self.scope.table
        variance = self.noise.log_variance(table, **self.noise_values)
        return self._by_pair(data(table.observed) / variance)

    @cached_property
    def _logs(self) -> np.ndarray:
        table = self.scope.table
        return np.log(table.counted + (self.noise.limit(table) or table.resolution) / 2)

    def evidence(self, net: Variable | None) -> Evidence:
        """What the reports say of each pair's lasting cost, beyond the other terms' `net`."""
        table, shape = self.scope.table, self.scope.table.allowed.shape
        rough = table.observed / (1 / (table.counted / table.resolution + 0.5) + USUAL_VARIANCE)
        logs, rough = (x.reshape(len(table.sources), -1, *shape) for x in (self._logs, rough))
        costs = np.zeros(logs.shape)
        # A report's margins are its own, and show better once the pairs' costs are known.
        for _ in range(SWEEPS):
            common = without_effects(
                ratio((rough * costs).sum((0, 1)), rough.sum((0, 1))), table.allowed
            )
            for at in np.ndindex(logs.shape[:2]):
                costs[at] = common - without_effects(logs[at] + common, rough[at] > 0)
        costs = data(ratio((rough * costs).sum(axis=1), rough.sum(axis=1))[:, table.allowed])
        pooled = self._weights.sum(axis=1)
        weights = pooled / (1 + pooled * self._spreads["corridor"][:, None] ** 2)
        if net is not None:
            net = net.mean(axis=tuple(range(net.ndim - 2)))
            costs -= net.ravel()[data(np.flatnonzero(table.allowed), "int64")]
        return Evidence(weights.sum(axis=0), (weights * costs).sum(axis=0))

    def _effects(self, baseline: Variable | None) -> Variable:
        scope, table = self.scope, self.scope.table
        label, dims = "how far each true log flow lies from the cost's", (*table.strata, "pair")

        def prior(scope: Scope, name: str, dims: Dims) -> Variable:
            return pm.Deterministic(name, self._sum(baseline, dims), dims=dims)

        dims = dims if "pair" in self.kinds else ("pair",)
        effect = scope.make(
            Parameter("pair_effect", Hierarchical(prior), label, dims, role="detail")
        )
        if table.drift and "pair" in self.kinds:
            step, ahead = pm.modelcontext(None)["pair_spread"], self._ahead + 0 * effect[-1]
            scope.walks.append(Walk(effect, step, ahead=ahead))
        return effect

    def _lasting(self, evidence: Evidence) -> Variable:
        scope, table, spreads = self.scope, self.scope.table, self._spreads
        if "pair" in self.kinds:
            strata = data(table.seen.size / table.allowed.size)
            evidence = evidence.blurred(spreads["pair"] ** 2 / strata)
        if (own := spreads.get("lasting")) is None:
            return both_ways(scope, spreads["mutual"], evidence)
        mutual = both_ways(scope, spreads["mutual"], evidence.blurred(own**2))
        return mutual + normal(scope, "lasting", ("pair",), own, evidence.less(mutual))

    def _sum(self, baseline: Variable | None, dims: Dims) -> Variable:
        scope, table, spreads = self.scope, self.scope.table, self._spreads
        residual = data(self._logs) - sum(x for x in (baseline, self.coverage) if x is not None)
        weights = self._weights if baseline is not None else 0 * self._weights
        cells = Evidence(weights, weights * self._by_pair(residual))
        pooled, lasting = cells.summed(1), pt.zeros(())
        bias_spread = spreads["corridor"][:, None] if "corridor" in self.kinds else 0.0
        if "mutual" in self.kinds:
            lasting = self._lasting(pooled.blurred(bias_spread**2).summed(0))
        self._ahead = lasting
        if "corridor" in self.kinds:
            own, label = ("report", "pair"), "a report's lasting log error on a corridor"
            bias = normal(scope, "corridor", own, bias_spread, pooled.less(lasting))
            bias = scope.derive("corridor_bias", bias, own, label, "detail")
            cells = cells.less(bias[:, None])
            self.bias = pt.expand_dims(
                table.spread_pairs(bias), tuple(range(1, 1 + len(table.strata)))
            )
        if "pair" not in self.kinds:
            return lasting
        sums = list(cells.less(lasting).summed(0))
        if len(table.strata) != 1:
            shape = data([*table.seen.shape[:-2], table.allowed.sum()], "int64")
            sums = [x.reshape(shape, ndim=len(dims)) if table.strata else x[0] for x in sums]
        return lasting + normal(scope, "pair", dims, spreads["pair"], Evidence(*sums))

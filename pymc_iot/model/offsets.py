"""What each pair's flows have beyond the cost, where the likelihood scores every cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.gravity.blocks import ratio
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import data
from pymc_iot.model.walk import Walk

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

USUAL_VARIANCE = 0.03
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

    Each effect is sampled in units of its approximate posterior given those before it, which
    changes no distribution and frees it from the noise and the margins.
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

    def _normal(
        self, name: str, dims: Dims, spread: Any, weight: Variable, total: Variable
    ) -> Variable:
        """Normal(0, spread). The data's precisions, and weighted residuals, have these sums."""
        width = (spread**-2 + weight) ** -0.5
        prior = named("Normal", mu=-width * total, sigma=spread / width)
        standard = self.scope.make(
            Parameter(f"{name}_standardised", prior, "", dims, role="member")
        )
        return width * (width * total + standard)

    def _lasting(self, residual: Variable, weight: Variable, spreads: dict[str, Any]) -> Variable:
        """From each report's lasting residual and its precision, with shape (reports, pairs)."""
        table, pairs = self.scope.table, Pairs(self.scope.table)
        total, weight = (weight * residual).sum(axis=0), weight.sum(axis=0)
        cells = np.flatnonzero(table.allowed)
        ends, exists = data(np.searchsorted(cells, pairs.cells), "int64"), data(pairs.exists)
        pm.modelcontext(None).add_coord("both_ways", range(pairs.count))
        share = 1 / (1 + weight * spreads["lasting"] ** 2)
        sums = (((x * share)[ends] * exists).sum(axis=1) for x in (weight, total))
        mutual = self._normal("mutual", ("both_ways",), spreads["mutual"], *sums)
        mutual = mutual[data(pairs.position(cells), "int64")]
        return mutual + self._normal(
            "lasting", ("pair",), spreads["lasting"], weight, total - weight * mutual
        )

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

    def _sum(self, baseline: Variable | None, dims: Dims) -> Variable:
        table, spreads = self.scope.table, {kind: self._spread(kind) for kind in self.kinds}
        known = table.observed & (baseline is not None)
        residual = data(np.log(table.counted + (self.noise.limit(table) or table.resolution) / 2))
        residual -= sum(x for x in (baseline, self.coverage) if x is not None)
        residual = self._by_pair(residual)
        # A rough precision serves the sums over strata, and keeps the graph quick to compile.
        rough = self._by_pair(
            known / (1 / (table.counted / table.resolution + 0.5) + USUAL_VARIANCE)
        )
        pooled = data(rough.sum(axis=1))
        mean = (data(ratio(rough, rough.sum(axis=1, keepdims=True))) * residual).sum(axis=1)
        self._ahead = lasting = pt.zeros(())
        bias_spread = spreads["corridor"][:, None] if "corridor" in self.kinds else 0.0
        if "lasting" in self.kinds:
            self._ahead = lasting = self._lasting(
                mean, pooled / (1 + pooled * bias_spread**2), spreads
            )
        if "corridor" in self.kinds:
            own, label = ("report", "pair"), "a report's lasting log error on a corridor"
            bias = self._normal("corridor", own, bias_spread, pooled, pooled * (mean - lasting))
            bias = self.scope.derive("corridor_bias", bias, own, label, "detail")
            residual = residual - bias[:, None]
            self.bias = pt.expand_dims(
                table.spread_pairs(bias), tuple(range(1, 1 + len(table.strata)))
            )
        if "pair" not in self.kinds:
            return lasting
        weight = self._by_pair(data(known) / self.noise.log_variance(table, **self.noise_values))
        sums = [x.sum(axis=0) for x in (weight, weight * (residual - lasting))]
        if len(table.strata) != 1:
            shape = data([*table.seen.shape[:-2], table.allowed.sum()], "int64")
            sums = [x.reshape(shape, ndim=len(dims)) if table.strata else x[0] for x in sums]
        return lasting + self._normal("pair", dims, spreads["pair"], *sums)

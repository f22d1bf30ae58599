"""The default noise, whose spread depends on the size of the flow, and quasi-Poisson."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.gravity.covariance import Groups
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.base import SIZE_SPREAD, Noise, Quasi
from pymc_iot.model.parameter import LINKS, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data
from pymc_iot.model.transport import WithLog
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

FEWEST_GROUPS = 3
FEWEST_FOR_POWERS = 1000
"""On a smaller table, the kernel for the shape would not repay its compilation."""
MOST_COUNTS = 1e18
"""NumPy cannot draw a Poisson count with a larger mean."""


def shape(table: Table, mean: Any, noise_slope: Any, alpha: Any = None, sigma: Any = None) -> Any:
    """The negative binomial's alpha in cells with these means, for arrays or for variables."""
    known, log = data if hasattr(mean, "owner") else float, LINKS["log"]
    alpha = sigma**-2 if alpha is None else alpha
    if known is data and table.observed.size >= FEWEST_FOR_POWERS:
        from pymc_iot.ops.counts import power_of_size

        typical = data(table.typical / table.resolution + 1) ** noise_slope
        log_counts = pt.log(mean) - data(np.log(table.resolution))
        return alpha / typical * power_of_size(log_counts, noise_slope)
    size = (mean + known(table.resolution)) / known(table.typical + table.resolution)
    return alpha * log.backward(noise_slope * log.forward(size))


@dataclass(frozen=True)
class Adaptive(Noise):
    """A negative binomial in the table's own resolution, which may be tighter for larger flows."""

    meaning: ClassVar = "skewed errors whose spread depends on the size of the flow"
    quasi: ClassVar[Quasi] = "where possible"
    is_negative_binomial: ClassVar = True

    def parameters(self, table: Table) -> list[Parameter]:
        # These are one prior, since alpha is 1 / sigma**2: the unit decides only the name.
        label, prior = (
            "how closely a typical flow keeps to its mean",
            named("LogNormal", mu=np.log(4.0), sigma=1.5),
        )
        if not table.is_counts:
            label, prior = (
                "how far a typical flow strays, as a share of its mean",
                named("LogNormal", mu=np.log(0.5), sigma=0.75),
            )
        slope = "how much more closely larger flows keep to their means"
        return [
            Parameter("alpha" if table.is_counts else "sigma", prior, label, link="log"),
            Parameter("noise_slope", named("Normal", sigma=0.25), slope, link="identity"),
        ]

    def _parameters_in(self, scope: Scope) -> list[Parameter]:
        size, slope = self.parameters(scope.table)
        if not scope.decided["quasi"]:
            # Nothing else then holds the largest cells, and a negative slope would write them off.
            # Sums of flows have nearly the variance of quasi-Poisson counts, whose slope is 1.
            spread = 0.5 if scope.table.partial and scope.table.partial.names else 0.25
            slope = replace(slope, prior=named("HalfNormal", sigma=spread), link="log")
        return [size, slope]

    def distribution(self, table: Table, mean: Variable, **values: Variable) -> Variable:
        alpha, step = shape(table, mean, **values), data(table.resolution)
        rate = pm.Gamma.dist(alpha, 1.0) * mean / (step * alpha)
        flow = step * pm.Poisson.dist(pt.minimum(rate, MOST_COUNTS))
        return pt.round(flow) if table.is_counts else flow

    def log_density(self, table: Table, flow: Variable, mean: WithLog, **values: Any) -> Variable:
        from pymc_iot.ops.counts import negative_binomial_logp

        step = data(table.resolution)
        alpha = shape(table, mean.value, **values)
        logp = negative_binomial_logp(flow / step, mean.log - pt.log(step), alpha)
        return logp - pt.log(step) * (flow > 0)

    def share_below(self, table: Table, flow: Variable, mean: Variable, **values: Any) -> Variable:
        alpha, counts = shape(table, mean, **values), flow / table.resolution
        chance = alpha / (alpha + mean / table.resolution)
        smaller = pt.switch(counts > 0, pt.betainc(alpha, counts, chance), 0.0)
        return (smaller + pt.betainc(alpha, counts + 1, chance)) / 2

    def overdispersion(self, table: Table, mean: Variable, **values: Any) -> Variable:
        return 1 / shape(table, mean, **values)

    def step(self, table: Table) -> float:
        return table.resolution

    def log_variance(self, table: Table, **values: Any) -> Variable:
        flows = table.counted + table.resolution / 2
        return data(table.resolution / flows) + 1 / shape(table, data(flows), **values)

    def is_discrete(self, table: Table) -> bool:
        return table.is_counts

    def size_spread(self, table: Table) -> float:
        """Wide enough not to pull the smallest places' totals towards the others'."""
        sums = (
            table.roughly.sum(k).reshape(-1, n).sum(0)
            for k, n in zip((-1, -2), table.allowed.shape, strict=True)
        )
        return max(SIZE_SPREAD, *(2.5 * float(np.log(x[x > 0]).std()) for x in sums))


@dataclass(frozen=True)
class QuasiPoisson(Adaptive):
    """The Poisson regression's estimate (PPML), with honest uncertainty, in any unit.

    The cost's parameters are as uncertain as they prove when each pair of places is left out in
    turn, in both directions and in every stratum: a standard error clustered by pair and corrected
    for leverage. The posterior joins that evidence to the priors. The default noise does the same
    wherever it can; this one refuses where it cannot, as with several reports or a cost with nearly
    as many parameters as the table has pairs.

    Parameters
    ----------
    cluster : {"pair", "place"} or mapping, default "pair"
        What errs together. With "place", all pairs that share a place do. A mapping or Series gives
        each place a group, such as its region, and then all pairs that share a group do.
    errors : {"jackknife", "sandwich"}, default "jackknife"
        The jackknife leaves out each cluster in turn, at either end of a pair, and is never
        narrower than by pair. The sandwich is the conventional error of regression packages, by
        origin and by destination for places or groups. It is too narrow where a few large flows
        decide the estimate.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> distance = rng.random((12, 12))
    >>> trade = 50 * np.exp(-2 * distance) * rng.gamma(20, 1 / 20, (12, 12))
    >>> cost = iot.LinearCost({"distance": distance})
    >>> "beta" in iot.build_model(trade, cost, noise=iot.QuasiPoisson()).named_vars
    True
    """

    cluster: Any = "pair"
    errors: str = "jackknife"
    meaning: ClassVar = "the Poisson regression, with clustered errors"
    quasi: ClassVar = "always"

    def __post_init__(self) -> None:
        if self.errors not in ("jackknife", "sandwich"):
            raise InputError(f"errors must be 'jackknife' or 'sandwich', not {self.errors!r}.")
        if isinstance(self.cluster, Mapping | pd.Series):
            known = {str(x): str(y) for x, y in self.cluster.items() if not pd.isna(y)}
            object.__setattr__(self, "cluster", known)
        elif not (isinstance(self.cluster, str) and self.cluster in ("pair", "place")):
            raise InputError(
                "cluster must be 'pair', 'place', or a mapping from each place to its group, not "
                f"{self.cluster!r}."
            )

    def groups(self, table: Table) -> Groups | None:
        """The clusters of places, unless the errors are clustered by pair."""
        if self.cluster == "pair":
            return None
        group = (
            dict(zip(table.places, table.places, strict=True))
            if self.cluster == "place"
            else self.cluster
        )
        if lacking := [place for place in table.places if place not in group]:
            raise InputError(f"cluster has no group for {listing(lacking)}. Give every place one.")
        number = {x: k for k, x in enumerate(dict.fromkeys(group[x] for x in table.places))}
        sides = [
            np.array([number[group[x]] for x in side])
            for side in (table.origins, table.destinations)
        ]
        if (count := min(len(set(x)) for x in sides)) < FEWEST_GROUPS:
            raise InputError(
                f"cluster has {count} groups, and their errors need at least {FEWEST_GROUPS} to be "
                "estimated. Use smaller groups, or 'place'."
            )
        return Groups(*sides)

    def check_table(self, table: Table) -> None:
        super().check_table(table)
        if table.singles is not None and self != QuasiPoisson():
            raise InputError(
                "With unmatched agents, each cell is its own cluster. Leave out cluster and errors."
            )
        self.groups(table)

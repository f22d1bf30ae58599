"""The textbook likelihoods, on the flows in their own unit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pymc_iot.errors import InputError, warn
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.parameter import Parameter, named, positive_or_none
from pymc_iot.model.table import Table, data
from pymc_iot.model.transport import WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


@dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose variance equals their mean. With a `LinearCost` this is the gravity model.

    Real flows nearly always vary more than this, and then the intervals are far too narrow:
    `QuasiPoisson` gives the same estimate with honest ones, in any unit.

    Examples
    --------
    >>> model = iot.build_model(flows, iot.GraphCost(borders), noise=iot.Poisson())
    >>> "alpha" in model.named_vars  # The mean fixes the variance.
    False
    """

    meaning: ClassVar = "counts that vary by chance alone"
    is_negative_binomial: ClassVar = True

    def distribution(self, table: Table, mean: Variable) -> Variable:
        return pm.Poisson.dist(mean)

    def overdispersion(self, table: Table, mean: Variable, **values: Any) -> Variable:
        return pt.zeros(())

    def recorded(self, table: Table, mean: Variable, **values: Any) -> Variable:
        return self.distribution(table, mean).astype("float64")  # The flows need not be whole.

    def log_density(self, table: Table, flow: Variable, mean: WithLog, **values: Any) -> Variable:
        return flow * mean.log - mean.value - pt.gammaln(flow + 1)

    def log_variance(self, table: Table, **values: Any) -> Variable:
        return data(1 / (table.counted + 0.5))

    def check_table(self, table: Table) -> None:
        if not table.is_counts:
            warn(
                "The flows are not whole numbers, and Poisson noise reads them as counts, so its "
                "estimates and intervals depend on the unit. Those of QuasiPoisson() (--noise "
                "quasi-poisson) do not."
            )


@dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Counts with variance ``mean + mean**2 / alpha``.

    It weighs small and large flows alike, so on real tables it can miss the largest badly.

    Parameters
    ----------
    alpha : float, optional
        Large flows stray from their mean by a share of about ``1 / sqrt(alpha)``. By default it is
        learned, for each report.

    Examples
    --------
    >>> model = iot.build_model(flows, iot.GraphCost(borders), noise=iot.NegativeBinomial())
    >>> "alpha" in model.named_vars
    True
    """

    alpha: float | None = None
    meaning: ClassVar = "counts that vary more than chance alone"
    is_negative_binomial: ClassVar = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", positive_or_none(self.alpha, "alpha"))

    def parameters(self, table: Table) -> list[Parameter]:
        prior = self.alpha or named("LogNormal", mu=np.log(5.0), sigma=1.5)
        return [Parameter("alpha", prior, "how closely counts keep to their means")]

    def distribution(self, table: Table, mean: Variable, alpha: Variable) -> Variable:
        return pm.NegativeBinomial.dist(mu=mean, alpha=alpha)

    def overdispersion(self, table: Table, mean: Variable, **values: Any) -> Variable:
        return 1 / values["alpha"]

    def log_density(self, table: Table, flow: Variable, mean: WithLog, **values: Any) -> Variable:
        from pymc_iot.ops.counts import negative_binomial_logp

        return negative_binomial_logp(flow, mean.log, values["alpha"])

    def log_variance(self, table: Table, **values: Any) -> Variable:
        return data(1 / (table.counted + 0.5)) + 1 / values["alpha"]


@dataclass(frozen=True)
class LogNormal(Noise):
    """Each flow is its mean times a log-normal factor, whatever the unit.

    It weighs small and large flows alike, so on real tables it can miss the largest badly.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of the log flows. By default it is learned, for each report.
    zeros : {"refuse", "censored"}, default "refuse"
        Treat a zero as an error, or read it as a flow below the smallest one recorded.

    Examples
    --------
    >>> model = iot.build_model(flows, iot.GraphCost(borders), noise=iot.LogNormal())
    >>> "sigma" in model.named_vars
    True
    """

    sigma: float | None = None
    zeros: str = "refuse"
    meaning: ClassVar = "errors in proportion to the flow"

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", positive_or_none(self.sigma, "sigma"))
        if self.zeros not in ("censored", "refuse"):
            raise InputError(f"zeros must be 'censored' or 'refuse', not {self.zeros!r}.")

    def parameters(self, table: Table) -> list[Parameter]:
        prior = self.sigma or named("LogNormal", mu=np.log(0.5), sigma=0.75)
        return [Parameter("sigma", prior, "the spread of the log flows about their means")]

    def distribution(self, table: Table, mean: Variable, sigma: Variable) -> Variable:
        return pm.LogNormal.dist(pt.log(mean) - sigma**2 / 2, sigma)

    def overdispersion(self, table: Table, mean: Variable, **values: Any) -> Variable:
        return pt.expm1(values["sigma"] ** 2)

    def log_variance(self, table: Table, **values: Any) -> Variable:
        return values["sigma"] ** 2 + data(2.0 * (table.counted == 0))

    def limit(self, table: Table) -> float:
        values = table.values[table.observed]
        return float(values[values > 0].min()) if (values == 0).any() else 0.0

    def check_table(self, table: Table) -> None:
        if self.zeros == "refuse":
            table.refuse(
                table.observed & (table.values == 0),
                "Log-normal noise cannot give a zero. Use LogNormal(zeros='censored') to read "
                "zeros as too small to record (--zeros censored), or the default noise.",
            )

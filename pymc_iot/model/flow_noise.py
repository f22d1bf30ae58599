"""Noise on the flows in their own unit, for tables whose cells differ by orders of magnitude."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy

from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.margins import TOTAL_SPREAD, Positive
from pymc_iot.model.noise import Noise
from pymc_iot.model.priors import Priors, positive_or_none
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def _never_nan(logp: Variable) -> Variable:
    """Give a failed solve zero probability."""
    return pt.switch(pt.isnan(logp), -np.inf, logp)


class FlowNoise(Noise):
    """The mean is the plan times a learned total."""

    log_prior: ClassVar[dict[str, float]]
    """The mean and spread of the log of the noise's own parameter."""

    def log_total(self, table: Table) -> Variable:
        sums, seen = (x.sum(axis=(-2, -1)) for x in (table.counted, table.observed))
        guess = sums / seen.clip(1) * table.allowed.sum()
        return data(np.log(guess.max(axis=0) if table.reports else guess))

    def expect(self, plan: Positive, table: Table, priors: Priors) -> Positive:
        centre = self.log_total(table)
        total = priors.make("total", pm.LogNormal, table.strata, mu=centre, sigma=TOTAL_SPREAD)
        return plan.times(pt.log(total)[..., None, None])

    def as_normal(self, table: Table, priors: Priors) -> tuple[np.ndarray, Variable]:
        return np.log(table.counted + 0.5), data(1 / (table.counted + 0.5))

    def parameter(self, table: Table, priors: Priors, mask: np.ndarray | None = None) -> Variable:
        """The noise's parameter: a scalar, or its report's value for each cell or marked cell."""
        (name,) = self.parameters
        priors.give(name, getattr(self, name))
        values = priors.make(
            name, pm.LogNormal, ("report",) * bool(table.reports), **self.log_prior
        )
        if not table.reports:
            return values
        report = np.indices(table.values.shape)[0]
        return values[data(report if mask is None or mask.all() else report[mask], "int64")]


def _poisson_draw(log_mean: Variable, size: Variable) -> Variable:
    return pm.Poisson.dist(pt.exp(log_mean), size=size).astype("float64")


def _poisson_logp(value: Variable, log_mean: Variable) -> Variable:
    return _never_nan(value * log_mean - pt.exp(log_mean) - pt.gammaln(value + 1))


@dataclass(frozen=True)
class Poisson(FlowNoise):
    """Counts whose variance equals their mean. With a `LinearCost` this is the gravity model.

    Real flows nearly always vary more than this, and then the intervals are far too narrow.
    Flows need not be whole numbers, but the intervals then depend on their unit.
    """

    scale: ClassVar[str] = "counts"

    def check(self, table: Table) -> None:
        if not table.is_counts:
            warnings.warn(
                "The flows are not whole numbers. Poisson noise still gives sound estimates, but "
                "its intervals depend on the unit of the flows. LogNormal noise's do not.",
                FitWarning,
                stacklevel=3,
            )

    def observe(self, mean: Positive, table: Table, priors: Priors) -> None:
        log_mean = self.cells(mean.log, table)
        pm.CustomDist(
            "flow", log_mean, dist=_poisson_draw, logp=_poisson_logp, **self.observations(table)
        )

    def distribution(self, mean: np.ndarray, parameters: Mapping[str, Any], table: Table) -> Any:
        return scipy.stats.poisson(mean)


def _negative_binomial_draw(log_mean: Variable, alpha: Variable, size: Variable) -> Variable:
    return pm.NegativeBinomial.dist(mu=pt.exp(log_mean), alpha=alpha, size=size)


def _negative_binomial_logp(value: Variable, log_mean: Variable, alpha: Variable) -> Variable:
    from pymc_iot.ops.counts import negative_binomial_logp

    return _never_nan(negative_binomial_logp(value, log_mean, alpha))


@dataclass(frozen=True)
class NegativeBinomial(FlowNoise):
    """Counts with variance ``mean + mean**2 / alpha``. The default for whole numbers.

    Parameters
    ----------
    alpha : float, optional
        Large flows stray from their mean by a share of about ``1 / sqrt(alpha)``. By default it is
        learned, for each report.
    """

    alpha: float | None = None
    scale: ClassVar[str] = "counts"
    parameters: ClassVar = ("alpha",)
    log_prior: ClassVar = {"mu": np.log(5.0), "sigma": 1.5}

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", positive_or_none(self.alpha, "alpha"))

    def check(self, table: Table) -> None:
        table.refuse(
            table.counted != np.round(table.counted),
            "Negative binomial noise needs whole numbers; use LogNormal or Poisson noise.",
        )

    def as_normal(self, table: Table, priors: Priors) -> tuple[np.ndarray, Variable]:
        value, variance = super().as_normal(table, priors)
        return value, variance + 1 / self.parameter(table, priors)

    def observe(self, mean: Positive, table: Table, priors: Priors) -> None:
        pm.CustomDist(
            "flow",
            self.cells(mean.log, table),
            self.parameter(table, priors, self.scored(table)),
            dist=_negative_binomial_draw,
            logp=_negative_binomial_logp,
            **self.observations(table),
        )

    def distribution(self, mean: np.ndarray, parameters: Mapping[str, Any], table: Table) -> Any:
        return scipy.stats.nbinom(
            parameters["alpha"], parameters["alpha"] / (parameters["alpha"] + mean)
        )


def _log_normal_draw(mu: Variable, sigma: Variable, limit: Variable, size: Variable) -> Variable:
    draw = pm.LogNormal.dist(mu, sigma, size=size)
    return pt.switch(draw < limit, 0.0, draw)


def _log_normal_logp(
    value: Variable, mu: Variable, sigma: Variable, limit: Variable, *, censored: bool
) -> Variable:
    log_value, normal = pt.log(pt.maximum(value, limit)), pm.Normal.dist(mu, sigma)
    logp = pm.logp(normal, log_value) - log_value
    if censored:
        logp = pt.switch(value > 0, logp, pm.logcdf(normal, log_value))
    return _never_nan(logp)


@dataclass(frozen=True)
class LogNormal(FlowNoise):
    """Each flow is its mean times a log-normal factor, whatever the unit.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of the log flows. By default it is learned, for each report.
    zeros : {"refuse", "censored"}, default "refuse"
        Treat a zero as an error, or read it as a flow below the smallest one recorded.
    """

    sigma: float | None = None
    zeros: str = "refuse"
    scale: ClassVar[str] = "amounts"
    parameters: ClassVar = ("sigma",)
    log_prior: ClassVar = {"mu": np.log(0.5), "sigma": 0.75}

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", positive_or_none(self.sigma, "sigma"))
        if self.zeros not in ("censored", "refuse"):
            raise InputError(f"zeros must be 'censored' or 'refuse', not {self.zeros!r}.")

    @staticmethod
    def limit(table: Table) -> float:
        """The size below which a flow is recorded as zero; 0 if the table has no zeros."""
        values = table.values[table.observed]
        return float(values[values > 0].min()) if (values == 0).any() else 0.0

    def check(self, table: Table) -> None:
        if self.zeros == "refuse":
            table.refuse(
                table.observed & (table.values == 0),
                "Log-normal noise cannot give a zero. Use LogNormal(zeros='censored') to read "
                "zeros as too small to record, or Poisson noise.",
            )

    def as_normal(self, table: Table, priors: Priors) -> tuple[np.ndarray, Variable]:
        zero = table.counted == 0
        value = np.log(np.where(zero, self.limit(table) / 2 or 1.0, table.counted))
        return value, self.parameter(table, priors) ** 2 + data(2.0 * zero)

    def observe(self, mean: Positive, table: Table, priors: Priors) -> None:
        sigma = self.parameter(table, priors, self.scored(table))
        pm.CustomDist(
            "flow",
            self.cells(mean.log, table) - sigma**2 / 2,
            sigma,
            data(self.limit(table)),
            dist=_log_normal_draw,
            logp=partial(_log_normal_logp, censored=self.limit(table) > 0),
            **self.observations(table),
        )

    def distribution(self, mean: np.ndarray, parameters: Mapping[str, Any], table: Table) -> Any:
        sigma = parameters["sigma"]
        return scipy.stats.lognorm(sigma, scale=np.maximum(mean * np.exp(-(sigma**2) / 2), 1e-300))

    def as_recorded(self, draws: np.ndarray, table: Table) -> np.ndarray:
        return np.where(draws < self.limit(table), 0.0, draws)

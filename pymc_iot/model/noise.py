"""What every noise model provides, and the paper's Gaussian."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy

from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.margins import Positive
from pymc_iot.model.part import Part
from pymc_iot.model.priors import Priors, positive_or_none
from pymc_iot.model.table import Table, data, take_cells

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


class Noise(Part):
    """Turns a plan into the likelihood of the table."""

    scale: ClassVar[str]
    """What the likelihood is a probability of. Only models on one scale can be compared."""
    paper: ClassVar[bool] = False
    """Whether it is the paper's: it allows a plan of zero, and brings the paper's defaults."""
    parameters: ClassVar[tuple[str, ...]] = ()
    """The names of its variables. Each is a scalar, or has the dim ``report``."""

    def check(self, table: Table) -> None:
        """Refuse, or warn about, a table that the noise does not suit."""

    def scored(self, table: Table) -> np.ndarray:
        """The cells that enter the likelihood."""
        return table.observed

    def unit(self, table: Table) -> np.ndarray:
        """What the flows are divided by before they are scored."""
        return np.ones(())

    def log_total(self, table: Table) -> Variable | None:
        """The centre of the prior of the table's total, if that is a parameter."""
        return None

    def as_normal(self, table: Table, priors: Priors) -> tuple[np.ndarray, Variable]:
        """Roughly, each cell as a normal measurement of its log mean: the value and variance."""
        raise NotImplementedError

    def expect(self, plan: Positive, table: Table, priors: Priors) -> Positive:
        """The mean of the true table, in the likelihood's unit."""
        raise NotImplementedError

    def observe(self, mean: Positive, table: Table, priors: Priors) -> None:
        """Add the observed variable ``flow``, given the mean of each cell of the table."""
        raise NotImplementedError

    def distribution(self, mean: np.ndarray, parameters: Mapping[str, Any], table: Table) -> Any:
        """The same noise as a frozen SciPy distribution, in the likelihood's unit."""
        raise NotImplementedError

    def as_recorded(self, draws: np.ndarray, table: Table) -> np.ndarray:
        """Draws from `distribution`, as a table would show them."""
        return draws

    def cells(self, array: Variable, table: Table) -> Variable:
        """The scored cells of an array shaped like the table, laid out as ``flow`` is."""
        scored = self.scored(table)
        return array if scored.all() else take_cells(array, scored)

    def observations(self, table: Table) -> dict[str, Any]:
        """The arguments ``observed`` and ``dims`` of the variable ``flow``."""
        values, scored = table.counted / self.unit(table), self.scored(table)
        if scored.all():
            return {"observed": values, "dims": table.flows.dims}
        pm.modelcontext(None).add_coord("cell", table.cell_names(scored))
        return {"observed": values[scored], "dims": "cell"}


@dataclass(frozen=True)
class Gaussian(Noise):
    """The paper's noise: one Gaussian on every cell of a table scaled to sum to 1.

    When stayers are left out, the diagonal is scored as an observed zero. Small flows count for
    almost nothing under this noise, so prefer `NegativeBinomial` for real counts.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation, as a share of the table's total. By default it is learned.
    """

    sigma: float | None = None
    scale: ClassVar[str] = "shares"
    paper: ClassVar[bool] = True
    parameters: ClassVar = ("sigma",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", positive_or_none(self.sigma, "sigma"))

    def check(self, table: Table) -> None:
        if table.reports:
            raise InputError(
                "Gaussian noise scales a table to sum to 1, which hides what each report misses. "
                "Use Sinkhorn with NegativeBinomial or LogNormal noise, or fit one report: "
                f"flows.sel(report={table.reports[0]!r}), or --value {table.reports[0]}."
            )
        if self.sigma and (caution := self.drowned(table, self.sigma)):
            warnings.warn(caution, FitWarning, stacklevel=3)

    def drowned(self, table: Table, sigma: float) -> str | None:
        """A message if noise of this size hides every cell of the table."""
        largest = (table.counted / self.unit(table)).max()
        if sigma <= largest:
            return None
        return (
            f"sigma is {sigma:.3g}, but the largest cell is {largest:.3g} of the total, so the "
            "fit will say almost nothing. Give a smaller sigma, or leave it to be learned."
        )

    def scored(self, table: Table) -> np.ndarray:
        return table.observed | ~table.allowed

    def unit(self, table: Table) -> np.ndarray:
        return table.counted.sum(axis=(-2, -1), keepdims=True)

    def expect(self, plan: Positive, table: Table, priors: Priors) -> Positive:
        if not table.has_gaps:
            return plan
        # The data sum to 1 over the cells that were seen, so the plan must too.
        seen = (plan.value * data(self.scored(table))).sum(axis=(-2, -1), keepdims=True)
        return plan.times(-pt.log(seen))

    def observe(self, mean: Positive, table: Table, priors: Priors) -> None:
        priors.give("sigma", self.sigma)
        sigma = priors.make("sigma", pm.LogNormal, mu=data(-np.log(table.allowed.size)), sigma=1.5)
        mu = self.cells(mean.value, table)
        # An infinite mean has zero likelihood, which is what a failed solve deserves.
        mu = pt.switch(pt.isnan(mu), np.inf, mu)
        observations = self.observations(table)
        pm.Normal("flow", mu, sigma, **observations)
        pm.Deterministic("misfit", (((data(observations["observed"]) - mu) / sigma) ** 2).sum() / 2)

    def distribution(self, mean: np.ndarray, parameters: Mapping[str, Any], table: Table) -> Any:
        return scipy.stats.norm(mean, parameters["sigma"])

    def as_recorded(self, draws: np.ndarray, table: Table) -> np.ndarray:
        return draws.clip(0)

"""The paper's noise, on a table of shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pymc_iot.errors import InputError, warn
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.parameter import Parameter, named, positive_or_none
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data
from pymc_iot.model.transport import WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


@dataclass(frozen=True)
class Gaussian(Noise):
    """The paper's noise: one Gaussian on every cell of a table scaled to sum to 1.

    When stayers are left out, the diagonal is scored as an observed zero. Small flows count for
    almost nothing under this noise, so prefer the default for real tables.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation, as a share of the table's total. By default it is learned.

    Examples
    --------
    Noise of 0.04 on the table's shares, as in the paper:

    >>> one_report = flows.sel(report="receiver")
    >>> paper = iot.build_model(one_report, iot.GraphCost(borders), iot.Exact(), iot.Gaussian(0.04))
    """

    sigma: float | None = None
    meaning: ClassVar = "errors of one size in every cell"
    on_shares: ClassVar = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", positive_or_none(self.sigma, "sigma"))

    def parameters(self, table: Table) -> list[Parameter]:
        prior = self.sigma or named("LogNormal", mu=data(-np.log(table.allowed.size)), sigma=1.5)
        return [Parameter("sigma", prior, "the size of the noise, as a share of the total")]

    def distribution(self, table: Table, mean: Variable, sigma: Variable) -> Variable:
        # An infinite mean has zero likelihood, which is what a failed solve deserves.
        return pm.Normal.dist(pt.switch(pt.isnan(mean), np.inf, mean), sigma)

    def scale(self, table: Table) -> str:
        return "shares"

    def check_table(self, table: Table) -> None:
        if table.sources:
            raise InputError(
                "Gaussian noise scales a table to sum to 1, which hides what each report misses. "
                "Use Sinkhorn with the default noise, or fit one report: "
                f"flows.sel(report={table.sources[0]!r}), or --value {table.sources[0]}."
            )
        if self.sigma and (caution := self.drowning(table, sigma=self.sigma)):
            warn(caution)

    def drowning(self, table: Table, **medians: float) -> str | None:
        largest, sigma = (table.counted / self.unit(table)).max(), medians["sigma"]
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

    def cell_likelihood(
        self, table: Table, flow: Variable, mean: WithLog, **values: Any
    ) -> Variable:
        return self.log_density(table, flow, mean, **values)

    def add_diagnostics(self, mean: WithLog, values: Mapping[str, Variable], scope: Scope) -> None:
        table, sigma = scope.table, values["sigma"]
        law = self.distribution(table, self.cells(mean.value, table), sigma)
        errors = data(self.scored_values(table)) - law.owner.op.dist_params(law.owner)[0]
        misfit = ((errors / sigma) ** 2).sum() / 2
        scope.derive("misfit", misfit, (), "the squared error over twice the variance", "detail")

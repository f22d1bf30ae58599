"""The quasi-likelihood, as the density of the observed variable ``flow``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import Rows, each_block, row_blocks
from pymc_iot.gravity.regression import NotConvergedError
from pymc_iot.model.lazy import pt, pytensor
from pymc_iot.model.likelihood import LOG_MEAN, CellLikelihood, Inputs
from pymc_iot.model.noise.adaptive import QuasiPoisson
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.quasi import dispersion, factors
from pymc_iot.model.quasi.coordinates import Coordinates, Held, Reference
from pymc_iot.model.quasi.linearised import CostOfParameters
from pymc_iot.model.quasi.statistics import ErrorOptions, PairOptions, Statistics
from pymc_iot.model.quasi.unmatched import UnmatchedStatistics
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

NAME = "quasi_likelihood"


def fixed_values(inputs: Inputs, references: Mapping[str, Reference]) -> dict[str, np.ndarray]:
    """The parameters that no random variable enters, however they came to be fixed.

    An input named like ``beta 2`` is that element of ``beta``, which was given its own prior.
    """
    from pymc_iot.backend.evaluation import evaluate, is_known

    held: dict[str, np.ndarray] = {}
    for key, variable in inputs.items():
        name, _, position = key.partition(" ")
        if name in references and (position.isdigit() or not position) and is_known(variable):
            values = held.setdefault(name, np.full(references[name].centre.shape, np.nan))
            values[int(position) if position else ...] = evaluate([variable])[0]
    return held


class QuasiLikelihood(CellLikelihood):
    """Flows are drawn from the noise, but scored through the Poisson regression's statistics.

    Those depend on the table, and on which parameters are fixed, but on no prior. A fixed
    parameter is an offset in the regression, whether ``priors=`` or `pymc.do` fixed it.
    """

    def __init__(
        self,
        noise: Noise,
        table: Table,
        cost: CostOfParameters,
        of_noise: dict[str, Reference],
        of_pairs: dict[str, Reference],
        symmetric: bool,
    ) -> None:
        super().__init__(noise, table)
        self.cost, self.of_noise, self.of_pairs = cost, of_noise, of_pairs
        self.references, self.symmetric = cost.references | of_noise | of_pairs, symmetric
        self._as_built: tuple[Held, Statistics | UnmatchedStatistics] | None = None

    def _is_as_built(self, held: Held) -> bool:
        if self._as_built is None or (built := self._as_built[0]).keys() != held.keys():
            return False
        return all(np.array_equal(built[x], held[x], equal_nan=True) for x in held)

    def _clustering(self) -> QuasiPoisson:
        """What errs together. Where places have no effects of their own, all their pairs do."""
        chosen = self.noise if isinstance(self.noise, QuasiPoisson) else QuasiPoisson()
        if self.table.constrained and chosen.cluster == "pair":
            return QuasiPoisson("place", chosen.errors)
        return chosen

    def statistics(self, held: Held) -> Statistics | UnmatchedStatistics:
        """With these parameters fixed. Those that are first asked for are kept."""
        if self._as_built is not None and self._is_as_built(held):
            return self._as_built[1]
        cost, noise = self.cost.holding(held), Coordinates(self.of_noise, held)
        pairs = PairOptions(self.symmetric, Coordinates(self.of_noise | self.of_pairs, held))
        statistics: Statistics | UnmatchedStatistics
        try:
            if self.table.singles is not None:
                statistics = UnmatchedStatistics(self.table, cost, noise)
            else:
                known, chosen = self.noise.quasi == "always", self._clustering()
                errors = ErrorOptions(chosen.groups(self.table), chosen.errors == "sandwich")
                statistics = Statistics(
                    self.table, cost, noise, pairs if self.of_pairs else None, known, errors
                )
        except NotConvergedError:
            raise InputError(
                "The Poisson regression that the noise rests on did not converge. Check that the "
                "cost is finite for all values of its parameters, or choose NegativeBinomial or "
                "LogNormal noise."
            ) from None
        self._as_built = self._as_built or (held, statistics)
        return statistics

    def held_in(self, inputs: Inputs) -> Held:
        """The parameters that are fixed in a model's graph as it now is."""
        held = fixed_values(inputs, self.references)
        if self.of_pairs and self._as_built is not None and not self._is_as_built(held):
            raise InputError(
                "This model's pair effects were integrated out with other parameters fixed, so it "
                "cannot be fitted after pm.do or pm.set_data changes those. Fix them as the model "
                "is built: build_model(..., priors={'beta': 0.0})."
            )
        return held

    def findings(self, statistics: Statistics | UnmatchedStatistics) -> dict[str, str]:
        """The kind of ``errors``, and any ``dependence`` that they miss, for a result to keep."""
        if isinstance(statistics, UnmatchedStatistics):
            return {"errors": "sandwich, by cell"}
        cluster = (chosen := self._clustering()).cluster
        by = cluster if isinstance(cluster, str) else f"{statistics.errors.groups.size} groups"  # type: ignore[union-attr]
        found = {"errors": f"{chosen.errors}, by {by}"}
        if (
            cluster == "pair"
            and statistics.fit.basis.size
            and (alike := statistics.neighbour_correlation())
        ):
            found["dependence"] = (
                f"Neighbouring pairs err alike (a correlation of {alike:.2f}), and errors "
                "clustered by pair do not allow for that, so the intervals of coefficients such as "
                "distance's may be too narrow. Cluster by region or by place: "
                "noise=QuasiPoisson(cluster=...), or --cluster."
            )
        return found

    def factors(self, statistics: Statistics | UnmatchedStatistics, inputs: Inputs) -> Variable:
        """The log quasi-likelihood, less the cells' own log densities at the noise's peak."""
        if isinstance(statistics, UnmatchedStatistics):
            return statistics.log_density(inputs)
        return factors.log_density(statistics, inputs, self.noise.size_spread(self.table))

    def _holding(
        self, held: Held, inputs: Inputs
    ) -> tuple[Statistics | UnmatchedStatistics, Variable]:
        """The statistics and the `factors`, which are the model's own unless more is held now."""
        statistics, own = self.statistics(held), inputs.get(NAME)
        if own is not None and self._is_as_built(held):
            return statistics, own
        return statistics, self.factors(statistics, inputs)

    def _sum_of_cells(self, means: np.ndarray, noise: Mapping[str, float]) -> float:
        """Of the seen cells' log densities about these means."""
        table = self.table
        means = means.reshape(table.seen.shape)

        def of_rows(at: Rows) -> float:
            flows, seen = table.counted[at], table.seen[at]
            return dispersion.log_density(table, flows[seen], means[at][seen], noise).sum()

        return sum(each_block(of_rows, row_blocks(means.shape)))

    def _joined(self, of_factors: Variable, of_cells: float) -> Variable:
        """The log quasi-likelihood, as a density in the flows' own unit."""
        table = self.table
        of_cells -= np.log(table.resolution) * np.count_nonzero(table.seen & (table.counted > 0))
        return pt.switch(pt.isnan(of_factors), -np.inf, of_factors) + data(of_cells)

    def by_cell(self, held: Held, inputs: Inputs, scores: np.ndarray | None = None) -> Variable:
        """Each cell's log density about its mean without its pair, and a share of the rest.

        They add up to the log quasi-likelihood, and are what LOO needs. With pair effects, a pair's
        cells share its marginal log density alike; `scores` has that, if a result stored it.
        """
        from pymc_iot.backend.distributions import Apportion

        table, of_factors = self.table, inputs.get(NAME)
        if scores is None:
            statistics, of_factors = self._holding(held, inputs)
            scores = statistics.moments and statistics.moments.score

        def scored(cells: np.ndarray) -> np.ndarray:
            cells = np.broadcast_to(cells, table.seen.shape)
            return cells if table.seen.all() else cells[table.seen]

        flows = scored(table.counted)
        if scores is not None:
            of_cells = scored(scores).sum()
            terms = data(scored(scores) - np.log(table.resolution) * (flows > 0))
        else:
            means = statistics.left_out_means().reshape(table.seen.shape)
            of_cells = self._sum_of_cells(means, statistics.noise_values)
            terms = super().__call__(data(flows), {**inputs, LOG_MEAN: data(np.log(scored(means)))})
        return Apportion()(self._joined(of_factors, of_cells), terms)

    def total(self, observed: Variable, inputs: Inputs) -> Variable:
        """The sum of `by_cell`, without the tables that its terms would keep."""
        statistics, of_factors = self._holding(self.held_in(inputs), inputs)
        if statistics.moments is not None:
            return super().total(observed, inputs)
        of_cells = self._sum_of_cells(statistics.left_out_means(), statistics.noise_values)
        return self._joined(of_factors, of_cells)

    def __call__(self, observed: Variable, inputs: Inputs) -> Variable:
        own = self.noise.scored_values(self.table)
        if not (
            isinstance(observed, pytensor.graph.Constant) and np.array_equal(observed.data, own)
        ):
            raise InputError(
                "This model's likelihood is built from its own table, so it cannot score other "
                "flows, as pm.observe and pm.logp ask. Build another model with those flows, or "
                "choose a noise that scores each cell, such as NegativeBinomial()."
            )
        return self.by_cell(self.held_in(inputs), inputs)

"""The likelihood of ranges and of sums, as the variables ``flow_ranges`` and ``flow_sums``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.likelihood import LOG_MEAN, NOISE, CellLikelihood, Inputs
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.partial import Partial, with_sums
from pymc_iot.model.quasi.statistics import KNOWN_TOTAL, Statistics
from pymc_iot.model.table import Table, data
from pymc_iot.model.transport import SMALLEST, WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

LEAST_OVERDISPERSION = 1e-10
LEAST_MEAN = 0.01
"""In counts, for a cell of which the regression knows nothing."""
SHAPE = "sum_shape"
"""The data variable that keeps an `estimated_shape`."""
SUM_MEAN, SUM_SHAPE = "the mean of each sum", "the shape of each sum"


def _picked(values: Variable, cells: np.ndarray) -> Variable:
    if not values.ndim:
        return values
    return pt.broadcast_to(values, cells.shape).ravel()[data(np.flatnonzero(cells), "int64")]


class RangeLikelihood(CellLikelihood):
    """Censored cells: each is observed as 1, for lying in its range, with the chance of that."""

    def __init__(self, noise: Noise, table: Table, partial: Partial) -> None:
        super().__init__(noise, table)
        self.cells = partial.has_range
        self.lower, self.upper = noise.on_grid(
            table, partial.lower[self.cells], partial.upper[self.cells]
        )

    def draw(self, inputs: Inputs, size: Variable) -> Variable:
        flows = super().draw(inputs, size)
        return ((flows >= data(self.lower)) & (flows <= data(self.upper))).astype("float64")

    def _by_terms(self, mean: WithLog, values: Inputs) -> Variable:
        """A negative binomial's chances, added up count by count."""
        from pymc_iot.ops.counts import range_logp

        step = self.noise.step(self.table)
        first, widths = data(self.lower / step), data(np.round((self.upper - self.lower) / step))
        spread = self.noise.overdispersion(self.table, mean.value, **values) + LEAST_OVERDISPERSION
        return range_logp(first, widths, mean.log - data(np.log(step)), 1 / spread)

    def _by_distribution(self, mean: WithLog, values: Inputs) -> Variable:
        noise, table, step = self.noise, self.table, self.noise.step(self.table)
        chance, floors = data(np.isinf(self.upper)), []
        for sign, ends, used in (
            (1, self.upper, self.upper < np.inf),
            (-1, self.lower, self.lower > 0),
        ):
            if not used.any():
                continue
            end = np.where(used, ends, table.typical)
            logp = noise.log_density(table, data(end), mean, **values) + data(
                np.log(step) * (end > 0)
            )
            own = pt.exp(logp) / 2 * data(noise.is_discrete(table) | (end == 0))
            chance += data(used) * (
                sign * noise.share_below(table, data(end), mean.value, **values) + own
            )
            floors.append(logp - data(1e30 * ~used + 15 * (not noise.is_discrete(table))))
        # Far in a tail the difference is lost to rounding, and the nearer end has most of it.
        return pt.stack([pt.log(pt.maximum(chance, SMALLEST)), *floors]).max(axis=0)

    def __call__(self, observed: Variable, inputs: Inputs) -> Variable:
        from pymc_iot.ops.counts import MOST_TERMS

        widest = (self.upper - self.lower).max() / self.noise.step(self.table)
        is_short = self.noise.is_negative_binomial and widest < MOST_TERMS
        logp = (self._by_terms if is_short else self._by_distribution)(*self._given(inputs))
        return pt.switch(pt.isnan(logp) | pt.neq(observed, 1), -np.inf, logp)


class SumLikelihood(CellLikelihood):
    """Each sum is negative binomial, with the mean and the variance of its cells' sum.

    Sums that share cells are taken as independent, which is a composite likelihood (Varin, Reid and
    Firth, 2011). Those that follow from the others would fit exactly and shrink the noise, so the
    density's normalising constant is taken out again for that share of them.
    """

    def __init__(self, noise: Noise, table: Table, partial: Partial) -> None:
        super().__init__(noise, table)
        self.step, overlaps = noise.step(table), (partial.members @ partial.members.T).toarray()
        self.redundant = 1 - np.linalg.matrix_rank(overlaps, hermitian=True) / len(overlaps)

    def draw(self, inputs: Inputs, size: Variable) -> Variable:
        shape, step = inputs[SUM_SHAPE], data(self.step)
        rate = pm.Gamma.dist(shape, 1.0, size=size) * inputs[SUM_MEAN] / (step * shape)
        return step * pm.Poisson.dist(pt.minimum(rate, 1e18))

    def __call__(self, observed: Variable, inputs: Inputs) -> Variable:
        from pymc_iot.ops.counts import negative_binomial_logp

        shape, step = inputs[SUM_SHAPE], data(self.step)
        logp = negative_binomial_logp(observed / step, pt.log(inputs[SUM_MEAN] / step), shape)
        logp += data(self.redundant / 2) * pt.log(step / (observed + step) + 1 / shape)
        return pt.switch(pt.isnan(logp), -np.inf, logp - pt.log(step) * (observed > 0))


def observe_ranges(
    noise: Noise, table: Table, partial: Partial, log_mean: Variable, values: Mapping[str, Variable]
) -> None:
    """`log_mean` is that of every cell of the data."""
    likelihood = RangeLikelihood(noise, table, partial)
    inputs = {LOG_MEAN: log_mean} | {NOISE + name: x for name, x in values.items()}
    count = int(likelihood.cells.sum())
    pm.modelcontext(None).add_coord("ranged_cell", length=count)
    likelihood.observe(
        "flow_ranges",
        {name: _picked(x, likelihood.cells) for name, x in inputs.items()},
        observed=np.ones(count),
        dims=("ranged_cell",),
    )


def _summed(partial: Partial, cells: Variable) -> Variable:
    sum_of, cell = (data(x, "int64") for x in partial.members.nonzero())
    return data(np.zeros(len(partial.sums)))[sum_of].inc(cells[cell]) + 1e-100


def _shape(
    noise: Noise,
    table: Table,
    partial: Partial,
    means: WithLog,
    values: Mapping[str, Variable],
    unexplained: Variable,
) -> Variable:
    """The negative binomial's alpha that gives each sum the variance of its cells."""
    mean, log_mean, overdispersion = (_picked(x, partial.in_sums) for x in (*means, unexplained))
    if table.sources:  # The true flows have no noise, and are held as closely as any known total.
        overdispersion = data(KNOWN_TOTAL**2)
    else:
        own = {name: _picked(x, partial.in_sums) for name, x in values.items()}
        overdispersion += (1 + overdispersion) * noise.overdispersion(
            table, pt.exp(log_mean), **own
        )
    variance = _summed(partial, mean**2 * overdispersion)
    return 1 / (variance / _summed(partial, mean) ** 2 + LEAST_OVERDISPERSION)


def estimated_shape(
    noise: Noise, table: Table, partial: Partial, statistics: Statistics, unexplained: Variable
) -> np.ndarray:
    """Each sum's shape at the quasi-likelihood's own noise and means, brought to the sums.

    If it followed the model's, a chain that starts far from the sums could stay there, with a large
    noise or a few huge cells to excuse the miss.
    """
    from pymc_iot.backend.evaluation import evaluate

    mean, is_seen = statistics.mean, statistics.seen.any(axis=(1, 2), keepdims=True)
    mean = np.where(is_seen, mean, mean.mean(axis=0, where=is_seen)).reshape(table.seen.shape)
    mean = mean.clip(LEAST_MEAN * table.resolution)
    mean = with_sums(table, mean[None].copy(), mean, np.ones(mean.shape))[0].clip(SMALLEST)
    values = {name: data(x) for name, x in statistics.noise_values.items()}
    means = WithLog(data(mean), data(np.log(mean)))
    return evaluate([_shape(noise, table, partial, means, values, unexplained)])[0]


def observe_sums(
    noise: Noise,
    table: Table,
    partial: Partial,
    means: WithLog,
    values: Mapping[str, Variable],
    unexplained: Variable,
    known_shape: np.ndarray | None,
) -> None:
    """`means` are the true flows', and `unexplained` their squared coefficient of variation."""
    pm.modelcontext(None).add_coord("sum", partial.names)
    if known_shape is None:
        mean = _picked(means.value, partial.in_sums)
        shape = _shape(noise, table, partial, means, values, unexplained)
    else:  # Nothing then needs the exponential of the whole table.
        mean, shape = pt.exp(_picked(means.log, partial.in_sums)), data(known_shape)
        pm.Data(SHAPE, known_shape, dims=("sum",))
    inputs = {SUM_MEAN: _summed(partial, mean), SUM_SHAPE: shape}
    SumLikelihood(noise, table, partial).observe(
        "flow_sums", inputs, observed=partial.sums, dims=("sum",)
    )

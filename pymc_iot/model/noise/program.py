"""A noise's own distribution, run with NumPy on batches of draws."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_iot.backend.evaluation import Program
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.table import Table
from pymc_iot.model.transport import WithLog

SIMULATIONS = 20
REJECTIONS, NODES = 8, 32


def _spread(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast along the last axes, since the first is that of the draws."""
    return np.broadcast_to(values.reshape(values.shape + (1,) * (len(shape) - values.ndim)), shape)


class NoiseProgram:
    """Means have a leading axis of draws and then the table's; the parameters broadcast to them."""

    def __init__(self, noise: Noise, table: Table) -> None:
        self.noise, self.table = noise, table
        self.names = [parameter.name for parameter in noise.parameters(table)]
        self.used = table.present | noise.scored(table)

    def _program(self, make: Callable[..., Any], leading: int) -> Program:
        inputs = [pt.dvector() for _ in range(leading + len(self.names))]
        values = dict(zip(self.names, inputs[leading:], strict=True))
        return Program(inputs, [make(self.table, *inputs[:leading], **values)])

    @cached_property
    def _recorded(self) -> Program:
        return self._program(self.noise.recorded, 1)

    @cached_property
    def _share_below(self) -> Program | None:
        try:
            return self._program(self.noise.share_below, 2)
        except NotImplementedError:  # PyMC has no distribution function for it.
            return None

    @cached_property
    def _log_density(self) -> Program:
        def make(table: Table, flow: Any, mean: Any, **values: Any) -> Any:
            return self.noise.log_density(table, flow, WithLog(mean, pt.log(mean)), **values)

        return self._program(make, 2)

    def _flat(
        self, mean: np.ndarray, values: Mapping[str, np.ndarray], used: Any
    ) -> list[np.ndarray]:
        safe = np.where(used, np.maximum(mean, 1e-300), self.table.typical)
        return [_spread(x, mean.shape).ravel() for x in (safe, *(values[y] for y in self.names))]

    def draw(
        self,
        mean: np.ndarray,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        used: Any = None,
    ) -> np.ndarray:
        """Flows as a table would show them, in the likelihood's unit, and zero where not `used`."""
        used = self.used if used is None else used
        (flows,) = self._recorded(*self._flat(mean, values, used), rng=rng)
        return np.where(used, flows.reshape(mean.shape), 0.0)

    def draw_cells(
        self,
        mean: np.ndarray,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        cells: np.ndarray,
    ) -> np.ndarray:
        """The same for a mask of the table's cells alone, with a column for each."""
        own = {x: _spread(y, mean.shape)[:, cells] for x, y in values.items()}
        return self.draw(mean[:, cells], own, rng, np.broadcast_to(self.used, cells.shape)[cells])

    def truncate(
        self,
        draws: np.ndarray,
        mean: np.ndarray,
        values: Mapping[str, np.ndarray],
        lower: np.ndarray,
        upper: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Draw again, in place and from the noise within the bounds, what lies outside them.

        Where rejection fails, the range is far in a tail, and the draw is among evenly spaced
        values in it. Those are all its counts, if it has no more than `NODES`.
        """
        flat, ends = draws.reshape(-1), self.noise.on_grid(self.table, lower, upper)
        lower, upper = (np.broadcast_to(x, draws.shape).ravel() for x in ends)
        given, cells = self._flat(mean, values, self.used), np.arange(flat.size)
        for attempt in range(1 + REJECTIONS):
            if attempt:
                (flat[cells],) = self._recorded(*(x[cells] for x in given), rng=rng)
            if not (
                cells := cells[(flat[cells] < lower[cells]) | (flat[cells] > upper[cells])]
            ).size:
                return
        step, low = self.noise.step(self.table), lower[cells, None]
        width = np.where(np.isinf(upper[cells, None]), low, upper[cells, None] - low)
        nodes = low + np.ceil(width / step / (NODES - 1)).clip(1) * step * np.arange(NODES)
        (logp,) = self._log_density(nodes.ravel(), *(np.repeat(x[cells], NODES) for x in given))
        logp = np.nan_to_num(logp, nan=-1e300, neginf=-1e300).reshape(nodes.shape)
        logp = np.where(nodes <= low + width, logp + rng.gumbel(size=nodes.shape), -np.inf)
        flat[cells] = np.take_along_axis(nodes, logp.argmax(axis=1)[:, None], 1)[:, 0]

    def share_below(
        self, mean: np.ndarray, values: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """The chance of a smaller flow than each observed one, plus half that of an equal one."""
        flows = np.broadcast_to(self.table.counted / self.noise.unit(self.table), mean.shape)
        if self._share_below is None:
            draws = (self.draw(mean, values, rng) for _ in range(SIMULATIONS))
            return sum(np.sign(flows - x) + 1 for x in draws) / np.array(2 * SIMULATIONS)
        return self._share_below(flows.ravel(), *self._flat(mean, values, self.used))[0].reshape(
            mean.shape
        )

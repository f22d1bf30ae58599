"""A noise's own distribution, run with NumPy on batches of draws."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_iot.backend.evaluation import Program
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.table import Table

SIMULATIONS = 20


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

    def _flat(
        self, mean: np.ndarray, values: Mapping[str, np.ndarray], used: Any
    ) -> list[np.ndarray]:
        own = (values[name] for name in self.names)
        shaped = (x.reshape(x.shape + (1,) * (mean.ndim - x.ndim)) for x in own)
        safe = np.where(used, np.maximum(mean, 1e-300), self.table.typical)
        return [np.broadcast_to(x, mean.shape).ravel() for x in (safe, *shaped)]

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

"""Any cost as a function of one vector, with its slopes, read off the model's own graph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.kernels.blocks import WHOLE, Rows, each_block, row_blocks
from pymc_iot.model.lazy import pt
from pymc_iot.model.parameter import LINKS, prior_shape
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

STEP = 1e-4


class Coordinates:
    """Variables as one vector, on which their priors are roughly standard normal.

    Elements that are fixed are left out of it.
    """

    def __init__(self, variables: Mapping[Variable, str | None], widest: float = np.inf) -> None:
        self.priors = {x: prior_shape(x, link) for x, link in variables.items()}
        self.centre = np.concatenate([[], *(x.centre.ravel() for x in self.priors.values())])
        spread = np.concatenate([[], *(x.spread.ravel() for x in self.priors.values())])
        self.free = np.flatnonzero(spread > 0)
        self.spread, self.size = spread[self.free].clip(max=widest), len(self.free)

    def values(self, points: np.ndarray) -> dict[Variable, np.ndarray]:
        """The variables at vectors along the last axis."""
        whole = np.tile(self.centre, (*points.shape[:-1], 1))
        whole[..., self.free] += points * self.spread
        found, start = {}, 0
        for variable, (link, centre, _) in self.priors.items():
            part = whole[..., start : (start := start + centre.size)]
            found[variable] = LINKS[link].backward(part.reshape(points.shape[:-1] + centre.shape))
        return found

    def symbolic(self) -> Variable:
        whole = pt.concatenate([LINKS[y.link].forward(x).ravel() for x, y in self.priors.items()])
        whole = whole if self.size == self.centre.size else whole[data(self.free, "int64")]
        return (whole - data(self.centre[self.free])) / data(self.spread)


class Linearised:
    """A net cost, with shape (strata or 1, origins, destinations)."""

    def __init__(
        self, net: Variable | None, coordinates: Coordinates, shape: tuple[int, ...]
    ) -> None:
        self.net, self.coordinates, self.shape = net, coordinates, shape
        self.size, self.is_linear = coordinates.size, False
        self._at_zero = self(np.zeros(self.size))
        self._slopes = self._evaluated(np.eye(self.size)) - self._at_zero
        probed = self(probe := np.random.default_rng(0).normal(size=self.size))

        def sizes(at: Rows) -> tuple[float, float]:
            predicted = np.tensordot(probe, self._slopes[at], 1)
            return np.abs(probed[at] - self._at_zero[at] - predicted).max(), np.abs(predicted).max()

        error, size = np.max(each_block(sizes, row_blocks(probed.shape)), axis=0)
        self.is_linear = bool(error <= 1e-7 * size < np.inf)

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        from pymc_iot.ops.evaluation import evaluate, evaluate_draws

        if self.net is None or not len(points):
            return np.zeros((len(points), 1, *self.shape[-2:]))
        given = self.coordinates.values(points)
        if len(points) > 1:
            (costs,) = evaluate_draws([self.net], given)
        else:
            costs = evaluate([self.net], {x: y[0, ...] for x, y in given.items()})[0][None]
        if costs.ndim > 3:
            costs = np.broadcast_to(costs, (len(points), *self.shape))
        return costs.reshape(len(points), -1, *self.shape[-2:])

    def __call__(self, point: np.ndarray, at: Any = WHOLE) -> np.ndarray:
        """The cost in some rows."""
        if self.is_linear:
            return self._at_zero[at] + np.einsum("k,k...->...", point, self._slopes[at])
        return self._evaluated(point[None])[0][at]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """With the coordinates on a first axis."""
        if self.is_linear:
            return self._slopes
        steps = STEP * np.eye(self.size)
        return (self._evaluated(point + steps) - self._evaluated(point - steps)) / (2 * STEP)

"""Any cost as a function of one vector, with its slopes, read off the model's own graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import WHOLE, Rows, each_block, row_blocks
from pymc_iot.model.lazy import pm, pytensor
from pymc_iot.model.quasi.coordinates import Coordinates, Held, Reference, reference_of
from pymc_iot.model.scope import Scope

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

DIFFERENCE_STEP = 1e-4


class CostOfParameters:
    """The net cost's graph, cut loose from the model at the cost's parameters.

    In a constrained model it includes the places' attributes, and their coefficients.
    """

    def __init__(self, scope: Scope, net: Variable | None) -> None:
        from pymc_iot.backend.evaluation import is_generator

        model, self.shape = pm.modelcontext(None), scope.table.seen.shape
        attributes = scope.table.attributes
        of_places = attributes.parameters() if attributes and attributes.constrained else {}
        inputs = (scope.cost_inputs | of_places).items()
        self.references = {name: reference_of(scope, name, x) for name, x in inputs}
        self.unlinked = [name for name, x in inputs if x.link is None]
        self.inputs = {name: model[name].type() for name in self.references}
        self.net = net
        if net is not None:
            self.net = pytensor.graph.clone_replace(
                net, {model[x]: y for x, y in self.inputs.items()}
            )
            if any(map(is_generator, pytensor.graph.ancestors([self.net]))):
                raise InputError(
                    "The cost uses a random variable that is not among its parameters. Declare it "
                    "as a Parameter, and give your variable in priors=."
                )

    def holding(self, held: Held) -> Linearised:
        """As a function of the parameters that are not held."""
        # A positive default prior must not bound the estimate of a parameter that acts linearly.
        plain = {
            name: Reference("identity", np.exp(x.centre), np.exp(x.centre) * x.spread)
            for name, x in self.references.items()
            if name in self.unlinked and x.link == "log"
        }
        if plain and (cost := Linearised(self, self.references | plain, held)).is_linear:
            return cost
        return Linearised(self, self.references, held)


class Linearised:
    """A `CostFunction`, which keeps its slopes if they are the same everywhere."""

    def __init__(
        self, graph: CostOfParameters, references: dict[str, Reference], held: Held
    ) -> None:
        self.graph, self.coordinates = graph, Coordinates(references, held)
        self.size, self.is_linear = self.coordinates.size, False
        self._at_zero = self(np.zeros(self.size))
        if not self._at_zero.any():  # It then need not take a table's memory.
            self._at_zero = np.broadcast_to(0.0, self._at_zero.shape)
        self._slopes = self._evaluated(np.eye(self.size)) - self._at_zero
        probed = self(probe := np.random.default_rng(0).normal(size=self.size))

        def sizes(at: Rows) -> tuple[float, float]:
            predicted = np.tensordot(probe, self._slopes[at], 1)
            return np.abs(probed[at] - self._at_zero[at] - predicted).max(), np.abs(predicted).max()

        error, size = np.max(each_block(sizes, row_blocks(probed.shape)), axis=0)
        self.is_linear = bool(error <= 1e-7 * size < np.inf)

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        from pymc_iot.backend.batches import evaluate_draws
        from pymc_iot.backend.evaluation import evaluate

        net, shape = self.graph.net, self.graph.shape
        if net is None or not len(points):
            return np.zeros((len(points), 1, *shape[-2:]))
        given = {self.graph.inputs[x]: y for x, y in self.coordinates.values(points).items()}
        if len(points) > 1:
            (costs,) = evaluate_draws([net], given)
        else:
            costs = evaluate([net], {x: y[0, ...] for x, y in given.items()})[0][None]
        if costs.ndim > 3:
            costs = np.broadcast_to(costs, (len(points), *shape))
        return costs.reshape(len(points), -1, *shape[-2:])

    def __call__(self, point: np.ndarray, at: Any = WHOLE) -> np.ndarray:
        if self.is_linear:
            return self._at_zero[at] + np.einsum("k,k...->...", point, self._slopes[at])
        return self._evaluated(point[None])[0][at]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return self._slopes
        steps = DIFFERENCE_STEP * np.eye(self.size)
        change = self._evaluated(point + steps) - self._evaluated(point - steps)
        return change / (2 * DIFFERENCE_STEP)

"""One step of a random walk, by which a forecast carries a drift on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.model.parameter import LINKS

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


@dataclass(frozen=True)
class Walk:
    """A variable whose first axis is the drift, and the spread of the next step along it."""

    variable: Variable
    step: Any
    link: str = "identity"
    zero_sum: bool = False
    symmetric: bool = False
    ahead: Variable | None = None
    """Where the next value is expected, on the link's scale, if that is not at the last."""
    spreads: Variable | None = None
    """For the margins: the spread of the first value, and of each step so far."""

    def centre(self) -> Variable:
        return LINKS[self.link].forward(self.variable[-1]) if self.ahead is None else self.ahead

    def advance(self, centre: np.ndarray, step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The next values. Both arrays have draws on their first axis."""
        shock = rng.standard_normal(centre.shape)
        if self.zero_sum:
            shock -= shock.mean(axis=-1, keepdims=True)
        if self.symmetric:
            shock = np.triu(shock) + np.triu(shock, 1).swapaxes(-2, -1)
        step = step.reshape(len(step), *[1] * (centre.ndim - step.ndim), *step.shape[1:])
        return LINKS[self.link].backward(centre + step * shock)

"""The density of the observed variable ``flow``, as an object that the model's graph carries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.table import Table
from pymc_iot.model.transport import WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.quasi.linearised import CostOfParameters
    from pymc_iot.model.specification import Specification

type Inputs = Mapping[str, Variable]

MEAN, LOG_MEAN, EXPECTED, NOISE = "the mean", "the log mean", "the expected table", "noise "
"""Names of inputs. Each has a space, so that it is no parameter's."""


class CellLikelihood:
    """Independent observations, each drawn from the noise about its mean.

    Attributes
    ----------
    gravity : tuple or None
        The specification and its cost, if it is a gravity model with the default margins, whose
        posterior has a faster form.
    """

    def __init__(self, noise: Noise, table: Table) -> None:
        self.noise, self.table = noise, table
        self.gravity: tuple[Specification, CostOfParameters] | None = None

    def _given(self, inputs: Inputs) -> tuple[WithLog, dict[str, Variable]]:
        """The mean, and the noise's parameters."""
        values = {x.removeprefix(NOISE): y for x, y in inputs.items() if x.startswith(NOISE)}
        if MEAN in inputs:
            return WithLog(inputs[MEAN], pt.log(inputs[MEAN])), values
        return WithLog(pt.exp(inputs[LOG_MEAN]), inputs[LOG_MEAN]), values

    def draw(self, inputs: Inputs, size: Variable) -> Variable:
        mean, values = self._given(inputs)
        # Gaussian draws may be negative, as their density says.
        draw = self.noise.distribution if self.noise.on_shares else self.noise.recorded
        return draw(self.table, pt.broadcast_to(mean.value, size), **values)

    def __call__(self, observed: Variable, inputs: Inputs) -> Variable:
        mean, values = self._given(inputs)
        return self.noise.cell_likelihood(self.table, observed, mean, **values)

    def total(self, observed: Variable, inputs: Inputs) -> Variable:
        """The log-likelihood of the model's own observations."""
        return self(observed, inputs).sum()

    def observe(self, name: str, inputs: Inputs, **observations: Any) -> Variable:
        """Add the variable. `observations` has its ``observed`` values and their ``dims``."""
        from pymc_iot.backend.distributions import add_variable

        label = type(self.noise).__name__
        return add_variable(name, inputs, self.draw, self, label=label, **observations)

    def observe_flows(self, mean: WithLog, values: Inputs, others: Inputs) -> Variable:
        """Add ``flow``, given the mean of each cell of the table and the noise's parameters."""
        noise, table = self.noise, self.table
        inputs = {MEAN: mean.value} if noise.on_shares else {LOG_MEAN: mean.log}
        inputs |= {NOISE + name: x for name, x in values.items()}
        inputs = {name: noise.cells(x, table) for name, x in inputs.items()}
        return self.observe("flow", inputs | dict(others), **noise.observations(table))


def expected(model: pm.Model) -> Variable:
    """The expected table of a model from `build_model`, as a tensor for further likelihoods.

    Parameters
    ----------
    model : pymc.Model
        What `build_model` returned, with or without ``name``.

    Returns
    -------
    TensorVariable
        The mean of the true flows in the data's units, with shape ([strata], origins,
        destinations), in the order of the model's coordinates. Cells outside the model, such as an
        excluded diagonal, are zero.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as whole:
    ...     part = iot.build_model(flows, iot.GraphCost(borders), name="europe")
    ...     count = pm.Normal("count", iot.expected(part)[0, 1], 50, observed=400)
    >>> whole.observed_RVs
    [europe::flow, count]
    """
    from pymc_iot.backend.distributions import carried_by
    from pymc_iot.errors import InputError

    flow = model.named_vars.get(model.name_for("flow")) if isinstance(model, pm.Model) else None
    if EXPECTED not in (inputs := carried_by(flow)[1]):
        raise InputError(
            "expected needs the model that build_model returned. For a part of a larger model, "
            "give the part, and not the model that encloses it."
        )
    return inputs[EXPECTED]

"""What every noise model provides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.component import Component, is_shipped
from pymc_iot.model.lazy import pm, pt, pytensor
from pymc_iot.model.parameter import Parameter
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, data
from pymc_iot.model.transport import WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

type Quasi = Literal["never", "where possible", "always"]

SIZE_SPREAD = 2.0
"""The prior's spread for a place's log size: a factor of 50 either way is two deviations."""


class Noise(Component):
    """The base class of noise models: write `distribution`, and declare its `parameters`.

    With several reports, each has its own value of each parameter. Attributes are saved as those
    of a `Cost` are.

    Examples
    --------
    >>> import pymc as pm
    >>> class Geometric(iot.Noise):
    ...     def distribution(self, table, mean):
    ...         return pm.NegativeBinomial.dist(mu=mean, alpha=1)
    >>> iot.build_model(flows, iot.GraphCost(borders), noise=Geometric()).observed_RVs
    [flow]
    """

    on_shares: ClassVar[bool] = False
    """Whether it scores shares, as the paper does. It then allows a plan of zero."""
    quasi: ClassVar[Quasi] = "never"
    """When the quasi-likelihood stands in for that of the cells."""
    is_negative_binomial: ClassVar[bool] = False
    """Whether it is one, or a Poisson, in counts of `step`."""

    def parameters(self, table: Table) -> Sequence[Parameter]:
        """What the noise learns: a list of `Parameter`. By default nothing."""
        return ()

    def distribution(self, table: Table, mean: Any, *args: Any, **parameters: Any) -> Any:
        """A PyMC distribution's ``.dist(...)`` for cells with these means, in the data's units.

        Each parameter comes by name, and broadcasts against `mean`. One with dims of the table has
        each cell's own value, so it is used as it is, and not indexed.
        """
        raise InputError(f"{type(self).__name__} needs a method distribution(self, table, mean).")

    # The rest has defaults that suit any noise.

    def log_density(self, table: Table, flow: Variable, mean: WithLog, **values: Any) -> Variable:
        """What `distribution` implies. A faster form must give the same."""
        law = self.distribution(table, mean.value, **values)
        if not (limit := self.limit(table)):
            return pm.logp(law, flow, warn_rvs=False)
        flow, zero = pt.maximum(flow, data(limit)), pt.eq(flow, 0)
        return pt.switch(
            zero, pm.logcdf(law, flow, warn_rvs=False), pm.logp(law, flow, warn_rvs=False)
        )

    def share_below(self, table: Table, flow: Variable, mean: Variable, **values: Any) -> Variable:
        """The chance of a smaller flow, plus half that of an equal one."""
        law, limit = self.distribution(table, mean, **values), self.limit(table)
        below = pt.exp(pm.logcdf(law, pt.maximum(flow, limit) if limit else flow, warn_rvs=False))
        if self.is_discrete(table):
            return below - pt.exp(pm.logp(law, flow, warn_rvs=False)) / 2
        return pt.switch(flow < limit, below / 2, below) if limit else below

    def recorded(self, table: Table, mean: Variable, **values: Any) -> Variable:
        """A draw, as a table would show it."""
        draw = self.distribution(table, mean, **values)
        if self.is_discrete(table):
            return draw
        return pt.switch(draw < data(self.limit(table)), 0.0, draw)

    def overdispersion(self, table: Table, mean: Variable, **values: Any) -> Variable:
        """The c in a cell's variance ``mean * (step + c * mean)``. Known sums need it."""
        raise InputError(
            f"{type(self).__name__} noise does not say how far a sum of cells strays. Use the "
            "default noise, or give it a method overdispersion(self, table, mean, ...)."
        )

    def step(self, table: Table) -> float:
        """The least difference between two recorded flows."""
        return 1.0 if self.is_discrete(table) else table.resolution

    def on_grid(
        self, table: Table, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest flow within these bounds that could be recorded."""
        if not self.is_discrete(table):
            return lower, upper
        step = self.step(table)
        lower, upper = np.ceil(lower / step - 1e-9) * step, np.floor(upper / step + 1e-9) * step
        return np.minimum(lower, upper), upper

    def log_variance(self, table: Table, **values: Any) -> Variable:
        """Roughly how well each cell measures its log mean. It only guides the sampler."""
        return data(1 / (table.counted / table.resolution + 0.5) + 0.1)

    def limit(self, table: Table) -> float:
        """The size below which a flow is recorded as zero."""
        return 0.0

    def is_discrete(self, table: Table) -> bool:
        def dtype() -> str:
            values = {x.name: pt.dvector() for x in self.parameters(table)}
            return self.distribution(table, pt.dvector(), **values).dtype

        return table.once((id(self), "dtype"), dtype).startswith("int")

    def scale(self, table: Table) -> str:
        """What the likelihood is a probability of. Only models on one scale can be compared."""
        return "counts" if self.is_discrete(table) else "amounts"

    def check_table(self, table: Table) -> None:
        """Refuse, or warn about, a table that the noise does not suit."""
        if not table.is_counts and self.is_discrete(table):
            table.refuse(
                table.counted != np.round(table.counted),
                f"{type(self).__name__} noise needs whole numbers. Leave out noise= (--noise).",
            )

    def drowning(self, table: Table, **medians: float) -> str | None:
        """A message if noise of this size hides every cell of the table."""
        return None

    def scored(self, table: Table) -> np.ndarray:
        """The cells that enter the likelihood."""
        return table.observed

    def unit(self, table: Table) -> np.ndarray:
        """What the flows are divided by before they are scored."""
        return np.ones(())

    def size_spread(self, table: Table) -> float:
        return SIZE_SPREAD

    def log_total(self, table: Table) -> Variable:
        """The centre of the prior of each stratum's total."""
        known = table.observed if table.sources else table.informed
        sums, seen = (x.sum(axis=(-2, -1)) for x in (table.roughly, known))
        guess = sums / seen.clip(1) * table.present.sum(axis=(-2, -1))
        guess = guess.max(axis=0) if table.sources else guess
        return data(np.log(np.where(guess > 0, guess, guess.mean())))

    def _parameters_in(self, scope: Scope) -> Sequence[Parameter]:
        return self.parameters(scope.table)

    def make_variables(self, scope: Scope) -> dict[str, Variable]:
        """Each parameter, shaped to broadcast against the table."""
        table, values = scope.table, {}
        for parameter in self._parameters_in(scope):
            if isinstance(parameter.dims, Mapping) or set(parameter.dims) - set(table.flows.dims):
                raise InputError(f"The dims of {parameter.name} must be among the table's.")
            dims = tuple(dict.fromkeys(["report"] * bool(table.sources) + list(parameter.dims)))
            with scope.part("noise"):
                variable = scope.make(replace(parameter, dims=dims))
            values[parameter.name] = table.by_cell(variable, dims)
        if not is_shipped(type(self)):
            self._check_cell_by_cell(table, list(values))
        return values

    def _check_cell_by_cell(self, table: Table, names: list[str]) -> None:
        """Refuse a `distribution` that picks among its arguments, which are laid out by cell."""
        from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

        given = {name: pt.dvector(name) for name in ("mean", *names)}
        law = self.distribution(table, given["mean"], **{x: given[x] for x in names})
        for node in pytensor.graph.traversal.toposort([law]):
            if (
                isinstance(node.op, Subtensor | AdvancedSubtensor)
                and node.inputs[0] in given.values()
            ):
                raise InputError(
                    f"{type(self).__name__}.distribution indexes {node.inputs[0].name}, which "
                    "already has one value for each cell: a parameter with dims=('origin',) comes "
                    "as that of each cell's origin. Use it as it is."
                )

    def cells(self, array: Variable, table: Table) -> Variable:
        """The scored cells of an array that broadcasts against the table, laid out as ``flow``."""
        scored = self.scored(table)
        if scored.all() or not array.ndim:
            return array
        if table.is_large:  # Positions would take eight times the room of a mask.
            return pt.broadcast_to(array, scored.shape)[data(scored, "bool")]
        lengths = [
            1 if one else n for one, n in zip(array.type.broadcastable, scored.shape, strict=True)
        ]
        position = np.arange(np.prod(lengths)).reshape(lengths)
        return array.ravel()[data(np.broadcast_to(position, scored.shape)[scored], "int64")]

    def scored_values(self, table: Table) -> np.ndarray:
        """The flows in the likelihood's unit, laid out as ``flow``."""
        unit, scored = self.unit(table), self.scored(table)
        values = table.counted if (unit == 1).all() else table.counted / unit
        return values if scored.all() else values[scored]

    def observations(self, table: Table) -> dict[str, Any]:
        """The arguments ``observed`` and ``dims`` of the variable ``flow``."""
        if (scored := self.scored(table)).all():
            return {"observed": self.scored_values(table), "dims": table.flows.dims}
        if table.is_large:  # Their labels would take gigabytes.
            pm.modelcontext(None).add_coord("cell", length=int(scored.sum()))
        else:
            pm.modelcontext(None).add_coord("cell", table.cell_names(scored))
        return {"observed": self.scored_values(table), "dims": ("cell",)}

    def cell_likelihood(
        self, table: Table, flow: Variable, mean: WithLog, **values: Any
    ) -> Variable:
        """The log density of the scored cells. A failed solve has zero probability."""
        logp = self.log_density(table, flow, mean, **values)
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    def add_diagnostics(self, mean: WithLog, values: Mapping[str, Variable], scope: Scope) -> None:
        """Record anything that each draw should show about its fit to the table."""

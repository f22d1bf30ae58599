"""A cost that is a weighted sum of covariates."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError, warn
from pymc_iot.gravity.effects import without_effects
from pymc_iot.model.costs import covariate_checks, level
from pymc_iot.model.costs.base import (
    EFFECT_SIZE,
    NO_CHANGE,
    Change,
    Cost,
    CostGraph,
    Doubt,
    scaled_pairs,
)
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.scope import Scope
from pymc_iot.model.table import Table, check_room, data
from pymc_iot.tables.labelled import cell_name, labelled
from pymc_iot.tables.messages import listing
from pymc_iot.tables.terms.dummies import category_recipes
from pymc_iot.tables.terms.recipe import Covariates, Recipe

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

logger = logging.getLogger(__name__)


def _combined(beta: Variable, covariates: np.ndarray) -> Variable:
    if beta.ndim == 1:
        return pt.tensordot(beta, data(covariates), axes=1)
    return (beta[..., None, None] * data(np.moveaxis(covariates, 0, -3))).sum(axis=-3)


class WeightedSum(Cost):
    """What the costs that are ``beta`` times their `covariate_tables` share."""

    sparse: bool = False
    prior: Any = None
    takes_strata: ClassVar = True

    def _names(self, table: Table) -> list[str]:
        return self._prepared(table)[0]

    def _stacks(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The covariates along a first axis, with and without origin and destination effects."""
        return self._prepared(table)[1:]

    def _prepared(self, table: Table) -> tuple[list[str], np.ndarray, np.ndarray]:
        def prepare() -> tuple[list[str], np.ndarray, np.ndarray]:
            tables = self.covariate_tables(table)
            check_room(table.values.size, len(tables))
            arrays = [table.align(x, f"The covariate {name}") for name, x in tables.items()]
            raw = arrays[0][None] if len(arrays) == 1 else np.array(np.broadcast_arrays(*arrays))
            names = list(tables)
            del tables, arrays
            raw *= table.allowed
            if table.singles is not None:
                return names, raw, raw
            centred = without_effects(raw, table.allowed)
            centred *= table.allowed
            return names, raw, centred

        return table.once((self, "stacks"), prepare)

    def _checks(self, table: Table) -> covariate_checks.Checks:
        names, values = self._names(table), self._stacks(table)[0]
        return table.once((self, "checks"), lambda: covariate_checks.Checks(names, values, table))

    def check_table(self, table: Table, replaced: Sequence[str]) -> None:
        if message := self._checks(table).absorbed():
            raise InputError(message)
        if message := self._checks(table).collinear():
            own = [x for x in replaced if x.partition("[")[0] in ("beta", *self._names(table))]
            if not (self.sparse or self.prior is not None or own):
                raise InputError(message)
            warn(message)

    def find_doubts(self, table: Table) -> list[Doubt]:
        return self._checks(table).doubts

    def parameters(self, table: Table) -> list[Parameter]:
        raw, centred = self._stacks(table)
        flat = centred.reshape(len(raw), -1)  # Its mean is zero, as are the cells left out.
        unit = np.sqrt(flat.shape[1] * table.allowed.mean() / np.vecdot(flat, flat))
        if table.singles is not None:
            unit = level.units(raw[..., table.allowed].reshape(len(raw), -1))[0]

        def prior(scope: Scope, name: str, dims: Dims) -> Variable:
            return pm.Deterministic(name, self._scaled_beta(scope, dims) * data(unit), dims=dims)

        dims, label = {"covariate": self._names(table)}, "the effects of covariates"
        return [
            Parameter(
                "beta", Hierarchical(prior), label, dims, link="identity", unit=unit, covariates=raw
            )
        ]

    def _scaled_beta(self, scope: Scope, dims: Dims) -> Variable:
        def coordinate(name: str, kind: str, **arguments: Any) -> Variable:
            return scope.make(
                Parameter(name, named(kind, **arguments), "", dims, role="coordinate")
            )

        if not self.sparse:
            return coordinate("beta_scaled", "Normal", sigma=EFFECT_SIZE)
        # The regularised horseshoe of Piironen and Vehtari (2017), with a fixed slab.
        prior, label = named("HalfNormal", sigma=0.2), "the size of a typical effect"
        overall = scope.make(Parameter("shrinkage", prior, label, role="detail"))
        local = overall * coordinate("local_shrinkage", "HalfStudentT", nu=3, sigma=1)
        spread = EFFECT_SIZE * local / pt.sqrt(EFFECT_SIZE**2 + local**2)
        return spread * coordinate("beta_unshrunk", "Normal")

    def matrix(self, table: Table, beta: Variable) -> Variable:
        return _combined(beta, self._stacks(table)[0])

    def make_graph(
        self,
        table: Table,
        values: Mapping[str, Variable],
        change: Change = NO_CHANGE,
        before: CostGraph | None = None,
    ) -> CostGraph:
        cost = self.with_covariates(change.covariates) if change.covariates else self
        assert isinstance(cost, WeightedSum)
        raw, stack = cost._stacks(table)
        first = (slice(None), *[slice(1)] * (raw.ndim - 3))
        # A list of pairs repeats a distance in every stratum, and one table can serve them all.
        if raw.ndim > 3 and (raw == raw[first]).all():
            stack = stack[first].reshape(len(raw), *table.allowed.shape)
        centred = _combined(values["beta"], stack)
        return scaled_pairs(CostGraph(cost.matrix(table, **values), centred=centred), change)


@dataclass(frozen=True, eq=False)
class LinearCost(WeightedSum):
    """The cost is a weighted sum of covariates: the plan is proportional to exp(-beta . X).

    The parameter is ``beta``, with one entry for each ``covariate``, per unit of that covariate.
    It is a cost, so distance gets a positive one. Epsilon cannot be told from the size of
    ``beta``, and is not learned.

    Parameters
    ----------
    covariates : mapping of str to table
        Each is a DataArray, DataFrame or matrix, in its own units, and may vary by stratum.
    sparse : bool, default False
        Use a horseshoe prior, which shrinks the coefficients that the data do not ask for.
    prior : optional
        The prior of ``beta`` in the covariates' own units, in any form that `build_model` takes.
        By default it is normal, with a spread of 2 for each standard deviation of the covariate.
        A mapping gives priors to some covariates by name, and leaves the rest their default.

    Notes
    -----
    A covariate that the margins absorb is refused. So are collinear ones, unless `sparse` or
    `prior` is given, when they bring a warning, as does one that separates the zero flows.
    A pair that has neither a flow nor a covariate in some stratum is left out of that stratum.

    Examples
    --------
    >>> import networkx as nx
    >>> cost = iot.LinearCost({"neighbours": nx.to_pandas_adjacency(borders)})
    >>> iot.build_model(flows, cost).coords["covariate"]
    ('neighbours',)
    """

    covariates: Mapping[str, Any]
    sparse: bool = False
    prior: Any = None
    meaning: ClassVar = "a weighted sum of covariates"

    def __post_init__(self) -> None:
        if not isinstance(self.covariates, Mapping) or not self.covariates:
            raise InputError("LinearCost needs named tables, such as {'distance': table}.")
        if self.sparse and self.prior is not None:
            raise InputError("Give either sparse=True or prior=, not both.")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        origin: str | None = None,
        destination: str | None = None,
        by: str | Sequence[str] | None = None,
        sparse: bool = False,
        prior: Any = None,
    ) -> LinearCost:
        """Make the covariates from a formula, such as ``"log(distance) + border + C(bloc)"``.

        Parameters
        ----------
        formula : str
            The right-hand side, as in R. The margins hold the intercept. ``lag(x, 1:2)`` and
            ``lead(x)`` stay within a pair. A what-if may change any column that it uses.
        data : pandas.DataFrame
            One row for each pair, or for each pair in each stratum.
        origin, destination, by : str, optional
            The columns of places and of strata, where they cannot be told from the data.
        sparse, prior
            As for `LinearCost`.

        Returns
        -------
        LinearCost
        """
        from pymc_iot.tables.formulas import formula_covariates

        tables = formula_covariates(formula, data, origin=origin, destination=destination, by=by)
        return cls(tables, sparse, prior)

    def places(self) -> list[str]:
        name, first = next(iter(self.covariates.items()))
        return list(labelled(first, f"The covariate {name}")["origin"].values)

    @property
    def recipes(self) -> list[Recipe]:
        """How covariates were made from columns, where that is known."""
        recipes = list(getattr(self.covariates, "recipes", ()))
        made = {name for recipe in recipes for name in recipe.terms}
        return [
            *recipes,
            *category_recipes({x: y for x, y in self.covariates.items() if x not in made}),
        ]

    def saved_fields(self) -> dict[str, Any]:
        saved = {name: x for name, x in super().saved_fields().items() if name != "covariates"}
        return saved | (
            {"recipes": [x.saved() for x in recipes]} if (recipes := self.recipes) else {}
        )

    @classmethod
    def from_saved(cls, saved: dict[str, Any], stored: xr.Dataset) -> LinearCost:
        stack = stored["covariates"]
        tables = {str(x): stack.sel(covariate=x) for x in stack["covariate"].values}
        covariates = Covariates(tables, map(Recipe.from_saved, saved.get("recipes", ())))
        own = {name: x for name, x in saved.items() if name != "recipes"}
        return super().from_saved(own | {"covariates": covariates}, stored)

    def _lagged(self) -> list[str]:
        recipes = getattr(self.covariates, "recipes", ())
        return [x for y in recipes for x in y.terms if x in self.covariates and y.follows_time(x)]

    def with_history(self, flows: xr.DataArray) -> xr.DataArray:
        """The flows, less those that lack a lag or a lead, as R and Stata would leave them out."""
        for name in self._lagged():
            known = labelled(self.covariates[name], f"The covariate {name}").notnull()
            if not set(known.dims) <= set(flows.dims):
                continue
            # A label that the covariate lacks is left for the check that names it.
            known = known.reindex(
                {x: flows[x].values.astype(str) for x in known.dims}, fill_value=True
            )
            known = known.assign_coords({x: flows[x] for x in known.dims})
            for dim in known.dims[:-2]:
                kept = known.any([x for x in known.dims if x != dim]).values
                if kept.any() and not kept.all():
                    left = listing(flows[dim].values[~kept])
                    logger.warning("Leaving out %s %s, where %s has no value.", dim, left, name)
                    flows, known = flows.isel({dim: kept}), known.isel({dim: kept})
            # A pair that never has the covariate is not a matter of its history.
            lacking = ~known & known.any(known.dims[:-2]) & flows.notnull()
            if lacking.any():
                logger.warning(
                    "Leaving out %d flows for which %s has no value.", lacking.sum(), name
                )
                flows = flows.where(~lacking)
        return flows

    def check_table(self, table: Table, replaced: Sequence[str]) -> None:
        for name in self._lagged():
            values = table.like_plan(table.matched(self.covariates[name], f"The covariate {name}"))
            if (lacking := np.isnan(values.values) & table.present).any():
                raise InputError(
                    f"{name} is missing for {cell_name(values, np.argwhere(lacking)[0])}: the data "
                    "lack that pair in the period that the lag looks to. Add those rows, leave "
                    "these flows out, or give a value for beyond the ends, as in lag(x, fill=0)."
                )
        super().check_table(table, replaced)

    def in_stratum(self, dim: str, label: Any) -> LinearCost:
        """The cost for a fit of one stratum alone."""
        tables = {
            name: x.sel({dim: label}, drop=True)
            if label in getattr(x, "indexes", {}).get(dim, ())
            else x
            for name, x in self.covariates.items()
        }
        recipes = [replace(x, at={**x.at, dim: str(label)}) for x in self.recipes]
        return replace(self, covariates=Covariates(tables, recipes))

    def covariate_tables(self, table: Table) -> dict[str, xr.DataArray]:
        return {str(x): table.matched(y, f"The covariate {x}") for x, y in self.covariates.items()}

    def with_covariates(self, tables: Mapping[str, xr.DataArray]) -> LinearCost:
        return replace(
            self, covariates={x: tables.get(str(x), y) for x, y in self.covariates.items()}
        )

    def make_variables(self, scope: Scope) -> dict[str, Variable]:
        values, raw = super().make_variables(scope), self._stacks(scope.table)[0]
        dims = ("covariate" + scope.suffix, *scope.table.plan_dims[1 - raw.ndim :])
        pm.Data("covariates" + scope.suffix, raw, dims=dims).set_value(
            raw, borrow=scope.table.is_large
        )
        return values

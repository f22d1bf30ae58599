"""A cost that is a weighted sum of covariates."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model import covariate_checks
from pymc_iot.model.centring import without_effects
from pymc_iot.model.costs import WIDE_PENALTY, Cost, CostTerms
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.priors import Dims, Priors
from pymc_iot.model.table import Table, data
from pymc_iot.tables.labelled import cell_name, labelled
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

EFFECT_SIZE = 2.0
"""The prior's spread for the change in log flow that one standard deviation brings."""


def aligned(covariate: Any, name: str, table: Table) -> xr.DataArray:
    """A covariate on the table's labels, finite on every allowed cell and zero elsewhere."""
    what = f"The covariate {name}"
    array = labelled(covariate, what)
    if extra := [dim for dim in array.dims if dim not in table.plan_dims]:
        raise InputError(f"{what} varies by {listing(extra)}, which is not a stratum of the flows.")
    for dim in array.dims:
        position = {str(label): k for k, label in enumerate(array[dim].values)}
        wanted = table.flows[dim].values
        if lacking := [label for label in wanted if str(label) not in position]:
            raise InputError(
                f"{what} lacks the {dim} {listing(lacking)}; it has {listing(position)}. "
                "Tables are matched by label, so give it the labels of the flows."
            )
        array = array.isel({dim: [position[str(label)] for label in wanted]})
        array = array.assign_coords({dim: wanted})
    array = array.copy(data=np.where(table.allowed, array.values, 0.0))
    for index in np.argwhere(~np.isfinite(array.values))[:1]:
        raise InputError(
            f"{what} has no finite value for {cell_name(array, index)}. Every pair needs one, "
            "observed or not: fill it in, or drop the place."
        )
    return array


@dataclass(frozen=True, eq=False)
class LinearCost(Cost):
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

    Notes
    -----
    A covariate that the margins absorb is refused. So are collinear ones, unless `sparse` or
    `prior` is given, when they bring a warning, as does one that separates the zero flows.
    """

    covariates: Mapping[str, Any]
    sparse: bool = False
    prior: Any = None
    parameter: ClassVar[str] = "beta"

    def __post_init__(self) -> None:
        if not isinstance(self.covariates, Mapping) or not self.covariates:
            raise InputError("LinearCost needs named tables, such as {'distance': table}.")
        if self.sparse and self.prior is not None:
            raise InputError("Give either sparse=True or prior=, not both.")

    def places(self) -> list[str]:
        name, first = next(iter(self.covariates.items()))
        return list(labelled(first, f"The covariate {name}")["origin"].values)

    def settings(self) -> dict[str, Any]:
        return {"sparse": self.sparse}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], stored: xr.Dataset) -> LinearCost:
        stack = stored["covariates"]
        return cls({str(x): stack.sel(covariate=x) for x in stack["covariate"].values}, **settings)

    def stacked(self, table: Table) -> xr.DataArray:
        """The covariates, with dims (covariate, [strata], origin, destination)."""
        arrays = [aligned(x, name, table) for name, x in self.covariates.items()]
        if any(array.ndim > 2 for array in arrays):
            like = table.flows.isel(report=0, drop=True) if table.reports else table.flows
            arrays = [array.broadcast_like(like).transpose(*table.plan_dims) for array in arrays]
        names = [str(name) for name in self.covariates]
        return xr.concat(arrays, "covariate").assign_coords(covariate=names)

    def check(self, table: Table, priors: Priors) -> None:
        stack = self.stacked(table)
        arguments = (stack["covariate"].values.tolist(), stack.values, table)
        if message := covariate_checks.absorbed(*arguments):
            raise InputError(message)
        message = covariate_checks.collinear(*arguments)
        if message and not (self.sparse or "beta" in priors.replacements):
            raise InputError(message)
        for caution in filter(None, [message, covariate_checks.separating(*arguments)]):
            warnings.warn(caution, FitWarning, stacklevel=3)

    def _scaled_beta(self, priors: Priors) -> Variable:
        dims = ("covariate",)
        if not self.sparse:
            return priors.make("beta_scaled", pm.Normal, dims, sigma=EFFECT_SIZE)
        # The regularised horseshoe of Piironen and Vehtari (2017), with a fixed slab.
        overall = priors.make("shrinkage", pm.HalfNormal, sigma=0.2)
        local = overall * priors.make("local_shrinkage", pm.HalfStudentT, dims, nu=3, sigma=1)
        spread = EFFECT_SIZE * local / pt.sqrt(EFFECT_SIZE**2 + local**2)
        return spread * priors.make("beta_unshrunk", pm.Normal, dims)

    def build(self, table: Table, priors: Priors, *, pooled: bool, paper: bool) -> CostTerms:
        stack = self.stacked(table)
        pm.modelcontext(None).add_coord("covariate", stack["covariate"].values.tolist())
        raw = pm.Data("covariates", stack.values, dims=stack.dims)
        centred = without_effects(stack.values, table.allowed) * table.allowed
        spread = data(centred[..., table.allowed].reshape(len(stack), -1).std(axis=1))

        def in_own_units(name: str, dims: Dims) -> Variable:
            return pm.Deterministic(name, self._scaled_beta(priors) / spread, dims=dims)

        beta = priors.make("beta", in_own_units, ("covariate",))
        if pooled:
            dims = (*table.strata, "covariate")
            between = priors.make("stratum_spread", pm.HalfNormal, ("covariate",), sigma=0.5)
            effect = priors.make("stratum_effect", pm.Normal, dims)
            beta = pm.Deterministic("beta_stratum", beta + between * effect / spread, dims=dims)

        def combine(covariates: Variable) -> Variable:
            if not pooled:
                return pt.tensordot(beta, covariates, axes=1)
            return (beta[..., None, None] * pt.moveaxis(covariates, 0, -3)).sum(axis=-3)

        return CostTerms(combine(raw), WIDE_PENALTY, None, centred=combine(data(centred)))

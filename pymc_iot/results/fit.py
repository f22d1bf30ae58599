"""A result joined to its model again, to compute what was too large to store."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_iot.backend.batches import evaluate_batches
from pymc_iot.backend.distributions import summed
from pymc_iot.errors import InputError
from pymc_iot.formats import SAMPLE_DIMS, check_format
from pymc_iot.model.assembly import Assembly
from pymc_iot.model.costs.base import Change
from pymc_iot.model.noise.program import NoiseProgram
from pymc_iot.model.quasi.likelihood import NAME
from pymc_iot.model.scope import Scope
from pymc_iot.model.specification import Specification, recorded_settings
from pymc_iot.resources import check_tables
from pymc_iot.results.parts import sole_part
from pymc_iot.tables.messages import listing

type Result = xr.DataTree | Fit
"""A result of sampling. Inside the package a `Fit` stands for it, to build its model once."""


def is_transport_fit(idata: Any) -> bool:
    """Whether this is a result of a model from `build_model`, and not of one with several parts."""
    return (
        isinstance(idata, xr.DataTree)
        and "constant_data" in idata.children
        and "flow_table" in idata["constant_data"]
    )


class Fit:
    """The draws of one group of a result, with the table and the choices that made them.

    The model is built again with its default priors, and cut wherever the result holds a value,
    so results with replaced priors work too. Its `terms` are the quantities of `Assembly`.
    """

    note = ""
    """Which cells it covers, if not all."""

    def __init__(self, result: Result, max_draws: int | None = None) -> None:
        idata = result.idata if isinstance(result, Fit) else sole_part(result)
        if not is_transport_fit(idata):
            raise InputError("This needs the result of sampling a model made by build_model.")
        check_format(idata.attrs.get("format_version", 0), "This result")
        if "posterior" not in idata.children:
            raise InputError("This result has no posterior group.")
        self.idata: xr.DataTree = idata
        self.stored = idata["constant_data"].to_dataset()
        self.settings = recorded_settings(self.stored)
        if isinstance(result, Fit):
            self.assembly: Assembly = result.assembly
        else:
            spec = Specification.restore(self.stored)
            scope = Scope(spec.table, decided=self.settings["decided"], stored=self.stored)
            self.assembly = Assembly(spec, scope)
        self.spec, self.table, scope = (
            self.assembly.spec,
            self.assembly.spec.table,
            self.assembly.scope,
        )
        self.model, self.terms = self.assembly.model, dict(self.assembly.quantities)
        self.terms |= {f"noise {name}": x for name, x in self.assembly.noise_values.items()}
        self.declared, self.hidden = scope.declared, scope.hidden() | set(self.settings["hidden"])
        self.held: dict[str, Any] = {}
        """Terms that have one value in every draw, in place of their own."""
        if not isinstance(result, Fit):
            self._check_observed()
        self.use(thinned(idata["posterior"].to_dataset(), max_draws))

    def use(self, draws: xr.Dataset) -> None:
        self.draws = draws
        self.shape = tuple(self.draws.sizes[dim] for dim in SAMPLE_DIMS)
        self.count = self.shape[0] * self.shape[1]

    def _check_observed(self) -> None:
        if "observed_data" in self.idata.children and "flow" in self.idata["observed_data"]:
            own = (constant := self.model.rvs_to_values[self.model["flow"]]).data
            found = self.idata["observed_data"].to_dataset()["flow"].values
            if self.table.is_large and np.array_equal(found, own):
                constant.data = found.astype(own.dtype, copy=False)  # One copy is enough.
                return
            if found.shape != own.shape or not np.allclose(found, own, rtol=1e-9, atol=0):
                raise InputError(
                    "The flows were changed after the model was built, as by pm.observe, so its "
                    "table is not the one that was fitted. Build another model with the new flows."
                )

    def changed(self, change: Change, closed: np.ndarray) -> "Fit":
        """The same draws, with the terms of `Assembly.what_if`."""
        other = copy(self)
        other.terms = self.terms | self.assembly.what_if(change, closed)
        return other

    def values(self, name: str) -> np.ndarray:
        """A variable of the model, learned or fixed, with chains and draws on one leading axis."""
        dims = self.model.named_vars_to_dims.get(name, ())
        if name in self.draws:
            array = self.draws[name].transpose(*SAMPLE_DIMS, *dims).values
            return array.reshape(-1, *array.shape[2:])
        array = self.stored[name].values if dims else self.stored[name].values.reshape(())
        return np.broadcast_to(array, (self.count, *array.shape))

    def batches(
        self, *names: str, given: Mapping[str, np.ndarray | None] | None = None
    ) -> Iterator[list[np.ndarray]]:
        """Terms or variables, a few draws at a time.

        `given` overrides terms or variables; with None, a stored variable is computed again.
        """
        everything = dict(self.model.named_vars) | self.terms
        given = dict(given or {})
        fixed = set(self.stored) - ({x.name for x in self.model.data_vars} - self.declared.keys())
        known = {
            everything[name]: self.values(name)
            for name in self.model.named_vars.keys() & (fixed | set(self.draws)) - given.keys()
        } | {everything[name]: values for name, values in given.items() if values is not None}
        outputs = [everything[name] for name in names]
        held = {everything[name]: np.asarray(x) for name, x in self.held.items()}
        needed = set(ancestors(outputs, blockers=[*known, *held])) - {*known, *held}
        if lacking := [x.name for x in self.model.free_RVs if x in needed]:
            raise InputError(f"This result lacks {listing(lacking)}. Keep every variable in it.")
        return evaluate_batches(outputs, known, held)

    def compute(self, name: str) -> xr.DataArray:
        """One term for every draw, with its labels."""
        values = joined((batch for (batch,) in self.batches(name)), self.count)
        dims = self.table.flows.dims
        return self.label(values, dims[len(dims) + 1 - values.ndim :]).rename(name)

    def log_likelihood(self, by_cell: bool = True) -> Iterator[np.ndarray]:
        """Of each scored cell, laid out as ``flow`` is, or their sum; a few draws at a time."""
        held, total = {}, pt.dscalar()
        for name in getattr(self.assembly.likelihood, "references", ()):
            values = self.values(name)
            held[name] = np.where(np.ptp(values, axis=0) == 0, values[0], np.nan)
        given = {"total density": self.values(NAME)} if NAME in self.draws else {}
        other = copy(self)
        term = self.assembly.log_likelihood(held, total if given else None)
        term = term if by_cell else summed(term)
        other.terms = self.terms | {"log likelihood": term, "total density": total}
        return (batch for (batch,) in other.batches("log likelihood", given=given))

    def label(self, values: np.ndarray, dims: tuple[Any, ...]) -> xr.DataArray:
        """Values with one leading axis of draws, as a DataArray over chain, draw and `dims`."""
        coords = {dim: self.draws[dim].values for dim in SAMPLE_DIMS}
        labels = {**self.model.coords, "origin": self.table.origins}
        labels["destination"] = self.table.destinations
        coords |= {dim: list(labels[dim]) for dim in dims if labels[dim] is not None}
        return xr.DataArray(
            values.reshape(*self.shape, *values.shape[1:]), coords, (*SAMPLE_DIMS, *dims)
        )

    @cached_property
    def noise(self) -> NoiseProgram:
        return NoiseProgram(self.spec.noise, self.table)

    def noise_batches(
        self, given: Mapping[str, np.ndarray | None] | None = None
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The mean of every cell of the data, and the noise's parameters, a few draws at a time."""
        names = list(self.assembly.noise_values)
        for mean, *values in self.batches("fitted", *(f"noise {x}" for x in names), given=given):
            yield mean, dict(zip(names, values, strict=True))

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """One posterior predictive table for each draw, gaps included, in the data's units."""
        unit = self.spec.noise.unit(self.table)
        return joined((self.noise.draw(*x, rng) * unit for x in self.noise_batches()), self.count)


def joined(batches: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Batches of draws as one array, without holding them twice."""
    whole, start = np.empty(0), 0
    for batch in batches:
        if not start:
            check_tables(count, batch[0].size, "Use fewer draws, with max_draws if there is one.")
            whole = np.empty((count, *batch.shape[1:]))
        whole[start : start + len(batch)] = batch
        start += len(batch)
    return whole


def thinned(draws: xr.Dataset, max_draws: int | None) -> xr.Dataset:
    """At most about `max_draws` draws over all chains, evenly spaced."""
    if max_draws is None:
        return draws
    if max_draws < 1:
        raise InputError(f"max_draws must be at least 1, not {max_draws}.")
    step = -(-draws.sizes["chain"] * draws.sizes["draw"] // max_draws)
    return draws.isel(draw=slice(None, None, step))


def cost_matrix(
    idata: xr.DataTree, max_draws: int | None = None, *, term: int | None = None
) -> xr.DataArray:
    """The cost matrix of each draw, with the penalty on an excluded diagonal.

    The flows cannot tell C_ij from C_ij + a_i + b_j, so see `identifiability` before reading
    single entries.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    max_draws : int, optional
        Thin the chains to about this many draws. All 4,000 at 200 places take 1.3 GB.
    term : int, optional
        Of a sum, give only the term at this position, counted from 0, with no penalty.

    Returns
    -------
    xarray.DataArray
        With dims (chain, draw, origin, destination), and the strata if the cost varies by them.

    Examples
    --------
    >>> iot.cost_matrix(idata, max_draws=100).dims
    ('chain', 'draw', 'origin', 'destination')
    """
    fit = Fit(idata, max_draws=max_draws)
    if term is not None:
        if term not in range(-len(terms := fit.assembly.terms), len(terms)):
            raise InputError(f"term must be from 0 to {len(terms) - 1}, not {term!r}.")
        fit.terms["cost"] = fit.assembly.with_strata(terms[term].changed(fit.table).matrix)
    return fit.compute("cost")


def plan(idata: xr.DataTree, max_draws: int | None = None) -> xr.DataArray:
    """The transport plan of each draw: each pair's share of all moves.

    Parameters
    ----------
    idata, max_draws
        As for `cost_matrix`.

    Returns
    -------
    xarray.DataArray
        With dims (chain, draw, [strata], origin, destination). It sums to 1 in each stratum.

    Examples
    --------
    >>> shares = iot.plan(idata, max_draws=100).mean(["chain", "draw"])
    >>> shares.to_series().idxmax(), round(float(shares.sum()), 6)
    (('PL', 'DE'), 1.0)
    """
    return Fit(idata, max_draws=max_draws).compute("plan")

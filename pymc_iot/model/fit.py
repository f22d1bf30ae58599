"""A result joined to its model again, to compute what was too large to store."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_iot.errors import InputError
from pymc_iot.model import flow_noise, graph_cost, linear_cost  # noqa: F401  (registers the kinds)
from pymc_iot.model.priors import Priors
from pymc_iot.model.specification import Specification, check_format, recorded_settings
from pymc_iot.ops.evaluation import evaluate_batches
from pymc_iot.tables.messages import listing

SAMPLE_DIMS = ("chain", "draw")
MOST_TOTAL_ERROR = 2.0
"""A fit whose total is further than this factor from the table's is not to be believed."""


def is_transport_fit(idata: Any) -> bool:
    """Whether this is a result of a model from `build_model`."""
    return (
        isinstance(idata, xr.DataTree)
        and "constant_data" in idata.children
        and "flow_table" in idata["constant_data"]
    )


class Fit:
    """The draws of one group of a result, with the table and the choices that made them.

    The model is built again with its default priors, and cut wherever the result holds a value,
    so results with replaced priors work too. Its terms are:

    ``cost``
        The matrix that the solver sees, with the penalty for staying.
    ``normaliser``
        What raw costs were divided by, if they were.
    ``smoothing``
        Epsilon, learned or not; 1 for the exact solver.
    ``pair_offset``
        With several reports: what each pair adds to the log of the kernel.
    ``plan``, ``expected``
        The true table's mean, as shares and in the data's units.
    ``fitted``
        The mean of each cell of the data, reports included, in the likelihood's unit.
    ``log_likelihood``
        Of each scored cell, laid out as the variable ``flow`` is.
    """

    def __init__(
        self, idata: xr.DataTree, group: str = "posterior", max_draws: int | None = None
    ) -> None:
        if not is_transport_fit(idata):
            raise InputError("This needs the result of sampling a model made by build_model.")
        check_format(idata.attrs.get("format_version", 0), "This result")
        if group not in idata.children:
            raise InputError(f"This result has no {group} group.")
        self.idata = idata
        self.stored = idata["constant_data"].to_dataset()
        self.settings = recorded_settings(self.stored)
        self.spec = Specification.restore(self.stored)
        self.table = self.spec.table
        self.model, self.terms = self.spec.assemble(Priors())
        flow = self.model["flow"]
        self.terms["log_likelihood"] = pm.logp(flow, self.model.rvs_to_values[flow], warn_rvs=False)
        self.draws = thinned(idata[group].to_dataset(), max_draws)
        self.shape = tuple(self.draws.sizes[dim] for dim in SAMPLE_DIMS)
        self.count = self.shape[0] * self.shape[1]

    def values(self, name: str) -> np.ndarray:
        """A variable of the model, learned or fixed, with chains and draws on one leading axis."""
        dims = self.model.named_vars_to_dims.get(name, ())
        if name in self.draws:
            array = self.draws[name].transpose(*SAMPLE_DIMS, *dims).values
            return array.reshape(-1, *array.shape[2:])
        array = self.stored[name].values if dims else self.stored[name].values.reshape(())
        return np.broadcast_to(array, (self.count, *array.shape))

    def batches(
        self, *names: str, given: Mapping[str, np.ndarray] | None = None
    ) -> Iterator[list[np.ndarray]]:
        """Terms or variables, a few draws at a time. `given` overrides terms or variables."""
        everything = dict(self.model.named_vars) | self.terms
        given = dict(given or {})
        fixed = {str(name) for name in self.stored} - {x.name for x in self.model.data_vars}
        fixed |= set(self.settings["replaced_priors"]) & set(self.stored)
        known = {
            everything[name]: self.values(name)
            for name in self.model.named_vars.keys() & (fixed | set(self.draws)) - given.keys()
        } | {everything[name]: values for name, values in given.items()}
        outputs = [everything[name] for name in names]
        needed = set(ancestors(outputs, blockers=list(known))) - known.keys()
        if lacking := [x.name for x in self.model.free_RVs if x in needed]:
            raise InputError(f"This result lacks {listing(lacking)}. Keep every variable in it.")
        return evaluate_batches(outputs, known)

    def compute(self, name: str, given: Mapping[str, np.ndarray] | None = None) -> xr.DataArray:
        """One term for every draw, with its labels."""
        values, start = np.empty(0), 0
        for (batch,) in self.batches(name, given=given):
            values = values if start else np.empty((self.count, *batch.shape[1:]))
            values[start : start + len(batch)] = batch
            start += len(batch)
        dims = self.table.strata if name == "normaliser" else self.table.flows.dims
        dims = self.model.named_vars_to_dims["flow"] if name == "log_likelihood" else dims
        return self.label(values, dims[len(dims) + 1 - values.ndim :]).rename(name)

    def label(self, values: np.ndarray, dims: tuple[Any, ...]) -> xr.DataArray:
        """Values with one leading axis of draws, as a DataArray over chain, draw and `dims`."""
        coords = {dim: self.draws[dim].values for dim in SAMPLE_DIMS}
        coords |= {dim: list(self.model.coords[dim]) for dim in dims}
        return xr.DataArray(values.reshape(*self.shape, *values.shape[1:]), coords, list(coords))

    def noise_batches(self) -> Iterator[Any]:
        """The SciPy distribution of every cell of the data, a few draws at a time."""
        noise = self.spec.noise
        for mean, *values in self.batches("fitted", *noise.parameters):
            parameters = {
                name: value.reshape(value.shape + (1,) * (mean.ndim - value.ndim))
                for name, value in zip(noise.parameters, values, strict=True)
            }
            yield noise.distribution(mean, parameters, self.table)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """One posterior predictive table for each draw, gaps included, in the data's units."""
        noise = self.spec.noise
        tables = np.empty((self.count, *self.table.values.shape))
        start = 0
        for distribution in self.noise_batches():
            batch = distribution.rvs(random_state=rng).reshape(-1, *tables.shape[1:])
            batch = noise.as_recorded(batch, self.table) * noise.unit(self.table)
            tables[start : start + len(batch)] = batch
            start += len(batch)
        return tables


def thinned(draws: xr.Dataset, max_draws: int | None) -> xr.Dataset:
    """At most about `max_draws` draws over all chains, evenly spaced."""
    if max_draws is None:
        return draws
    if max_draws < 1:
        raise InputError(f"max_draws must be at least 1, not {max_draws}.")
    step = -(-draws.sizes["chain"] * draws.sizes["draw"] // max_draws)
    return draws.isel(draw=slice(None, None, step))


def cost_matrix(idata: xr.DataTree, max_draws: int | None = None) -> xr.DataArray:
    """The cost matrix of each draw, with the penalty on an excluded diagonal.

    The flows cannot tell C_ij from C_ij + a_i + b_j, so see `identifiability` before reading
    single entries.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`.
    max_draws : int, optional
        Thin the chains to about this many draws. All 4,000 at 200 places take 1.3 GB.

    Returns
    -------
    xarray.DataArray
        With dims (chain, draw, origin, destination), and the strata if the cost varies by them.
    """
    return Fit(idata, max_draws=max_draws).compute("cost")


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
    """
    return Fit(idata, max_draws=max_draws).compute("plan")


def total_misfit(idata: xr.DataTree) -> float | None:
    """The median draw's fitted total over the observed one, if that is too far from 1."""
    fit = Fit(idata, max_draws=50)
    table = fit.table
    weights = table.observed * fit.spec.noise.unit(table) / table.counted.sum()
    batches = (x.reshape(len(x), -1) @ weights.ravel() for (x,) in fit.batches("fitted"))
    ratio = float(np.median(np.concatenate(list(batches))))
    return None if 1 / MOST_TOTAL_ERROR <= ratio <= MOST_TOTAL_ERROR else ratio

"""Tables with known costs, for trying a model out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.backend.forward import draw_forward
from pymc_iot.errors import InputError
from pymc_iot.model.assembly import Assembly
from pymc_iot.model.build import check_terms, specify
from pymc_iot.model.costs.base import Cost
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.noise.gaussian import Gaussian
from pymc_iot.model.noise.program import NoiseProgram
from pymc_iot.model.partial import CARRIED, Partial, with_sums
from pymc_iot.model.priors import by_label
from pymc_iot.model.scope import Scope
from pymc_iot.model.solvers import Exact, Sinkhorn, Solver
from pymc_iot.model.table import Table
from pymc_iot.tables.labelled import PLACE_DIMS
from pymc_iot.tables.messages import listing

PAPER_SIGMA = 0.04
TYPICAL_FLOW = 1000.0


def _blank_table(cost: Cost, places: Any) -> xr.DataArray:
    if isinstance(places, xr.DataArray):
        return places
    if isinstance(places, int | np.integer):
        places = range(places)
    places = cost.places() if places is None and isinstance(cost, Cost) else places
    if places is None:
        raise InputError("This cost names no places. Give their number or labels, as places=5.")
    coords = {dim: list(places) for dim in PLACE_DIMS}
    return xr.DataArray(np.full((len(places),) * 2, TYPICAL_FLOW), coords, PLACE_DIMS)


def simulate(
    cost: Cost,
    places: int | Sequence[Any] | xr.DataArray | None = None,
    *,
    solver: Solver | None = None,
    noise: Noise | None = None,
    values: Mapping[str, Any] | None = None,
    random_seed: int | np.random.Generator | None = None,
    **options: Any,
) -> xr.Dataset:
    """Draw parameters from the prior, and a table of flows from them.

    With Gaussian noise this is the paper's recipe: solve for the plan, add noise to every cell,
    set negative cells to zero, and scale the table to sum to 1.

    Parameters
    ----------
    cost : Cost
    places : int, sequence or DataArray, optional
        How many places, or their labels, or a table whose labels, strata, reports and size are
        imitated. A graph or covariates give their own.
    solver : Exact or Sinkhorn, optional
        By default exact with Gaussian noise, and otherwise Sinkhorn.
    noise : optional
        By default ``Gaussian(0.04)``, as in the paper.
    values : mapping, optional
        Parameters to set instead of drawing them, such as ``{"beta": [0.8], "total": 1e5}``.
    random_seed : int or numpy.random.Generator, optional
    **options
        Other arguments of `build_model`. The table is brought to any ``outflows``, ``inflows`` and
        ``blocks``, so its cells need not be whole. Cells within any ``bounds`` are left blank, as
        an office would suppress them, and ``complete`` then has the table before that.

    Returns
    -------
    xarray.Dataset
        The table ``flow``, and the truth behind it: ``plan``, ``expected`` (the mean flows),
        ``cost`` and every parameter.

    Examples
    --------
    >>> import pymc_iot as iot
    >>> truth = iot.simulate(iot.ToeplitzCost(), 5, random_seed=1)
    >>> round(float(truth["flow"].sum()), 9), truth["f"].sizes["offset"]
    (1.0, 8)
    """
    noise = Gaussian(PAPER_SIGMA) if noise is None else noise
    if solver is None:
        solver = Exact() if getattr(noise, "on_shares", False) else Sinkhorn()
    priors = options.pop("priors", None)
    known = {name: options.pop(name, None) for name in ("outflows", "inflows", "blocks")}
    bounds, like = options.pop("bounds", None), _blank_table(cost, places)
    spec = specify(like.drop_vars(CARRIED, errors="ignore"), cost, solver, noise, **options)
    table, scope = spec.table, Scope(spec.table, priors, {"quasi": False})
    if noise.on_shares and any(x is not None for x in (bounds, *known.values())):
        raise InputError("Bounds, totals and blocks need counts or amounts. Give noise=Poisson().")
    unseen = Table(table.flows * np.nan, spec.diagonal, table.drift, ~table.present)
    unseen.partial = Partial.given(unseen, {}, None, **known)
    if unseen.partial is not None and table.sources:
        raise InputError("Reports cannot be simulated to given sums. Leave those out.")
    check_terms(spec, priors)
    assembly = Assembly(spec, scope)
    model = assembly.model

    names = [x.name for x in model.free_RVs + model.deterministics]
    names = [name for name in dict.fromkeys([*names, *scope.declared]) if name != "misfit"]
    dims = {name: model.named_vars_to_dims.get(name, ()) for name in names}
    given = {}
    for name, value in (values or {}).items():
        if name not in names:
            raise InputError(f"This model has no parameter {name}. It has {listing(names, 20)}.")
        shape = tuple(len(model.coords[dim]) for dim in dims[name])
        if isinstance(value, pd.Series | pd.DataFrame | xr.DataArray):
            with model:
                value = np.broadcast_to(by_label(value, name, dims[name]), shape)
        if np.shape(value) not in ((), shape):
            raise InputError(f"values[{name!r}] must have the shape {shape}.")
        given[model[name]] = np.broadcast_to(np.asarray(value, float), shape)

    rng = np.random.default_rng(random_seed)
    outputs = {name: model[name] for name in names}
    outputs |= {name: assembly.quantities[name] for name in ("cost", "plan", "expected", "fitted")}
    outputs |= {f"noise {name}": x for name, x in assembly.noise_values.items()}
    try:
        drawn = draw_forward(list(outputs.values()), 1, rng, given)
    except NotImplementedError:
        raise InputError("An improper prior cannot be drawn from. Set it with values=.") from None
    truth = {name: x[0] for name, x in zip(outputs, drawn, strict=True)}
    mean = truth.pop("fitted")
    if np.isnan(mean).any():
        raise InputError("No plan could be found for these values. Check that they are positive.")
    own = {name: truth.pop(f"noise {name}")[None] for name in assembly.noise_values}
    flow = NoiseProgram(noise, table).draw(mean[None], own, rng)[0]
    if noise.on_shares:
        flow, truth["expected"] = flow / flow.sum(axis=(-2, -1), keepdims=True), truth["plan"]
    else:
        with_sums(unseen, flow[None], mean, np.ones(mean.shape))
        flow = np.where(table.present, flow, np.nan)
    if ranges := Partial.given(unseen, {}, bounds, None, None, None):
        is_hidden = ranges.has_range & (ranges.lower <= flow) & (flow <= ranges.upper)
        truth["complete"], flow = flow, np.where(is_hidden, np.nan, flow)
    truth["flow"] = flow
    variables = {
        name: (dims.get(name, table.flows.dims[-np.ndim(x) :]), x) for name, x in truth.items()
    }
    used = {dim for names, _ in variables.values() for dim in names}
    return xr.Dataset(variables, {d: list(x) for d, x in model.coords.items() if d in used})

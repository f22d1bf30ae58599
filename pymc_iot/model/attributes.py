"""What makes a place send and attract: its attributes, as the mean of its effects.

The models are those of Wilson (1971), "A family of spatial interaction models, and associated
developments", and a multilevel one in which each place keeps an effect of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import ratio
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.table import Table, data
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.likelihood import Inputs
    from pymc_iot.model.scope import Scope

COEFFICIENTS = {"origin": "push", "destination": "pull"}
CONSTRAINTS = ("origin", "destination", "neither")
AXES = {"origin": -1, "destination": -2}
"""What is summed over to get each place's total."""
COEFFICIENT_SPREAD = 2.0
"""The prior's spread for the change in log flow that one standard deviation brings."""
LEAST_PASSING = 0.05
"""Totals are held no closer than this, so a smaller spread could not be seen, or sampled."""


def _as_frame(given: Any, name: str, table: Table) -> pd.DataFrame:
    if isinstance(given, str | Path):
        from pymc_iot.tables.attributes import read_attributes

        return read_attributes(given, by=table.strata or None)
    if isinstance(given, xr.Dataset):
        return given.to_dataframe()
    given = given.to_series() if isinstance(given, xr.DataArray) else given
    if isinstance(given, pd.Series):
        return given.to_frame(name if given.name is None else given.name)
    if isinstance(given, dict) and all(isinstance(x, pd.Series | dict) for x in given.values()):
        return pd.DataFrame(given)
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{name} must be a DataFrame with a row for each place and a column for each "
            f"attribute, or the path of such a file, not {type(given).__name__}."
        )
    return given


def _aligned(given: Any, dim: str, table: Table) -> xr.DataArray:
    """The attributes in the table's order, with dims (attribute, strata..., place)."""
    name = COEFFICIENTS[dim]
    frame = _as_frame(given, name, table)
    if frame.index.names == [None] and (keys := [x for x in ("place", dim) if x in frame][:1]):
        frame = frame.set_index([*(x for x in table.strata if x in frame), *keys])
    text = [x for x, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if text or frame.columns.empty or frame.columns.has_duplicates:
        raise InputError(
            f"{name} needs columns of numbers, each with its own name"
            f"{f', and {listing(text)} holds text' if text else ''}. Put the places in the index, "
            "and code any category as columns of 0 and 1."
        )
    columns = [table.by_place(frame[x], dim, f"{x} in {name}") for x in frame]
    labels = {f"{name}_attribute": list(map(str, frame))}
    labels |= {x: table.flows[x].values.tolist() for x in (*table.strata, dim)}
    values = xr.DataArray(np.array(columns, float), labels, list(labels))
    for index in np.argwhere(~np.isfinite(values.values)):
        column, *at = (str(x[k]) for x, k in zip(labels.values(), index, strict=True))
        raise InputError(
            f"{name} has no finite {column} for {', '.join(at)}. Rows are matched by label, and it "
            f"has {listing(frame.index.get_level_values(-1).unique())}. Fill it in, or drop the "
            "place."
        )
    return values


def _centred(values: np.ndarray, places: np.ndarray | bool = True) -> np.ndarray:
    """Less each stratum's mean over these places, and zero for the others."""
    weights = np.broadcast_to(places, values.shape[1:]) * 1.0
    means = ratio((values * weights).sum(-1, keepdims=True), weights.sum(-1, keepdims=True))
    return (values - means) * weights


def own_log_density(own: Variable, spreads: Variable) -> Variable:
    """Of places' own effects, which sum to zero in each stratum, up to a constant.

    Each is a lasting part with the spread ``spreads[0]`` and, with strata, a passing part with the
    spread ``spreads[1]``. So a place that is seen again is no new fact.
    """
    free = own.shape[-1].astype("float64") - 1
    if own.ndim == 1:
        return -(own**2).sum() / (2 * spreads[0] ** 2) - free * pt.log(spreads[0])
    own = own.reshape((-1, own.shape[-1]))
    count, mean = own.shape[0].astype("float64"), own.mean(axis=0)
    lasting, passing = count * spreads[0] ** 2 + spreads[1] ** 2, spreads[1] ** 2
    squares = count * (mean**2).sum() / lasting + ((own - mean) ** 2).sum() / passing
    return -(squares + free * (pt.log(lasting) + (count - 1) * pt.log(passing))) / 2


def _pooled_logp(effects: Variable, inputs: Inputs) -> Variable:
    free = effects.size - effects.size // effects.shape[-1]
    constant = free.astype("float64") * np.log(2 * np.pi) / 2
    logp = own_log_density(effects - inputs["mean"], inputs["spreads"]) - constant
    return pt.full_like(effects, logp / effects.size)  # The transform needs it by element.


def _pooled_draw(inputs: Inputs, size: Variable) -> Variable:
    mean, spreads = inputs["mean"], inputs["spreads"]
    own = pm.Normal.dist(0, spreads[0], size=size[-1:])
    own = own if mean.ndim == 1 else own + pm.Normal.dist(0, spreads[1], size=size)
    return mean + own - own.mean(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Attributes:
    """The arguments ``push``, ``pull`` and ``constrained`` of `build_model`.

    `values` has ``push``, ``pull`` or both, each with dims (attribute, strata..., place).
    """

    values: dict[str, xr.DataArray]
    constrained: str | None

    @classmethod
    def given(cls, table: Table, push: Any, pull: Any, constrained: Any) -> Attributes | None:
        constrained = {"both": None, "none": "neither"}.get(str(constrained), constrained)
        if constrained not in (None, *CONSTRAINTS):
            raise InputError(
                f"constrained must be 'origin', 'destination' or 'neither', not {constrained!r}. "
                "Leave it out to give every place an effect of its own at both ends."
            )
        frames = {x: y for x, y in zip(COEFFICIENTS, (push, pull), strict=True) if y is not None}
        if constrained in frames:
            raise InputError(
                f"With constrained={constrained!r} each {constrained}'s total is the table's, so "
                f"{COEFFICIENTS[constrained]} could explain nothing. Leave out one of the two."
            )
        values = {COEFFICIENTS[dim]: _aligned(x, dim, table) for dim, x in frames.items()}
        found = cls(values, constrained)
        for dim in frames:
            found._check_rank(table, dim)
        return found if values or constrained else None

    def _check_rank(self, table: Table, dim: str) -> None:
        array = self.values[name := COEFFICIENTS[dim]]
        centred = _centred(array.values, table.informed.any(AXES[dim])).reshape(len(array), -1)
        sizes = np.abs(array.values).reshape(centred.shape).max(axis=1, keepdims=True)
        axes, lengths, _ = np.linalg.svd((own := ratio(centred, sizes)) @ own.T)
        if (tangled := (np.abs(axes[:, lengths < 1e-13 * own.shape[1]]) > 1e-4).any(axis=1)).any():
            raise InputError(
                f"{listing(array[array.dims[0]].values[tangled])} in {name}: the same for every "
                f"{dim} with observed flows, or made from other columns, so the flows cannot show "
                "its coefficient. Leave one out."
            )

    def record(self) -> None:
        for name, array in self.values.items():
            pm.Data(f"{name}_attributes", array.values, dims=array.dims)

    @classmethod
    def restore(cls, stored: xr.Dataset, constrained: str | None) -> Attributes | None:
        names = [x for x in COEFFICIENTS.values() if f"{x}_attributes" in stored]
        values = {name: stored[f"{name}_attributes"] for name in names}
        return cls(values, constrained) if values or constrained else None

    def effect_kind(self, dim: str) -> Literal["free", "pooled", "explained"]:
        """Whether a side's effects are free, pooled about its attributes, or wholly those."""
        if self.constrained is not None:
            return "free" if self.constrained == dim else "explained"
        return "pooled" if COEFFICIENTS[dim] in self.values else "free"

    def parameters(self) -> dict[str, Parameter]:
        found, verbs = {}, {"push": "send", "pull": "attract"}
        for name, array in self.values.items():
            unit = 1 / _centred(array.values).reshape(len(array), -1).std(axis=1)
            prior = named("Normal", sigma=data(COEFFICIENT_SPREAD * unit))
            dims = {str(array.dims[0]): array[array.dims[0]].values.tolist()}
            label = f"what makes a place {verbs[name]}"
            found[name] = Parameter(name, prior, label, dims, link="identity", unit=unit)
        return found

    def explained(self, table: Table, dim: str) -> Variable:
        """The part of each place's effect that its attributes give, less its mean."""
        if (name := COEFFICIENTS[dim]) not in self.values:
            return data(np.zeros(table.seen.any(AXES[dim]).shape))
        values = np.moveaxis(_centred(self.values[name].values), 0, -1)
        return (data(values) * pm.modelcontext(None)[name]).sum(axis=-1)

    def unexplained(self, slopes: np.ndarray, table: Table, dim: str) -> np.ndarray:
        """What least squares on the attributes leaves of each of a stack of effects."""
        seen = table.seen.any(AXES[dim])
        values = _centred(self.values[COEFFICIENTS[dim]].values, seen).reshape(-1, seen.size)
        own = _centred(slopes.reshape(-1, *seen.shape), seen).reshape(-1, seen.size)
        return (own - own @ np.linalg.pinv(values) @ values).reshape(slopes.shape)

    def pooled_effect(self, scope: Scope, dim: str, label: str) -> Variable:
        """``effect ~ Normal(coefficients . attributes, spread)``, summing to zero."""
        from pymc_iot.backend.distributions import add_variable

        table = scope.table
        what = f"how far {dim}s stray from their attributes"
        lasting = named("LogNormal", mu=np.log(0.5), sigma=1.0)
        passing = named("TruncatedNormal", mu=0, sigma=0.3, lower=LEAST_PASSING)
        parameters = [
            Parameter(f"{dim}_spread", lasting, what, role="spread"),
            Parameter(f"{dim}_passing_spread", passing, f"{what}, in one stratum", role="spread"),
        ]
        spreads = list(map(scope.make, parameters[: 1 + bool(table.strata)]))
        inputs = {"mean": self.explained(table, dim), "spreads": pt.stack(spreads)}

        def prior(scope: Scope, name: str, dims: Dims) -> Variable:
            return add_variable(
                name,
                inputs,
                _pooled_draw,
                _pooled_logp,
                dims,
                label="ZeroSumNormal",
                default_transform=pm.distributions.transforms.ZeroSumTransform([-1]),
            )

        dims = (*table.strata, dim)
        return scope.make(
            Parameter(f"{dim}_effect", Hierarchical(prior), label, dims, role="detail")
        )

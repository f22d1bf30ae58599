"""A what-if's attributes of places: the arguments ``push`` and ``pull`` of `predict`."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.contraction import robust_contraction
from pymc_iot.analysis.prior import has_prior, prior_fit
from pymc_iot.errors import InputError
from pymc_iot.model.attributes import COEFFICIENTS
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit
from pymc_iot.tables.attributes import read_attributes
from pymc_iot.tables.messages import listing

_FUNCTIONS = {x: getattr(np, x) for x in ("log", "log2", "log10", "log1p", "sqrt")}


def _made_from(attribute: str, column: str) -> Any:
    """The function that gives an attribute such as ``log(jobs)`` from its column, or None."""
    if attribute == column:
        return np.positive
    parts = re.fullmatch(r"(\w+)\(`?(.+?)`?\)", attribute)
    return _FUNCTIONS.get(parts[1]) if parts and parts[2] == column else None


class NewAttributes:
    """Each list holds the origins' array and then the destinations'.

    Attributes
    ----------
    names : list of list of str
        The fit's attributes.
    old, given : list of ndarray, shape (attributes, [strata], places)
        With NaN for an added place, and where no value was given.
    shifts : list of ndarray, of the same shape
        What `compare` finds: the change, or for an added place its distance from the mean.
    """

    def __init__(self, fitted: Table, table: Table, push: Any, pull: Any) -> None:
        self.table, self.cautions, self.described = table, list[str](), list[str]()
        self.names: list[list[str]] = []
        self.old: list[np.ndarray] = []
        self.given: list[np.ndarray] = []
        self.shifts: list[np.ndarray] = []
        values = fitted.attributes.values if fitted.attributes else {}
        for (dim, side), given in zip(COEFFICIENTS.items(), (push, pull), strict=True):
            own = values.get(side)
            self.names.append([] if own is None else own[own.dims[0]].values.astype(str).tolist())
            shape = (len(self.names[-1]), *table.seen.shape[:-2], table.flows.sizes[dim])
            self.old.append(np.full(shape, np.nan))
            if own is not None:
                self.old[-1][..., : own.shape[-1]] = own.values
            self.given.append(np.full(shape, np.nan))
            if given is not None:
                self._read(given, dim, self.names[-1], self.given[-1])

    def _columns(self, given: Any, dim: str) -> tuple[dict[str, Any], bool]:
        """By name, and whether they come from a table, which may hold more than the fit uses."""
        side, strata = COEFFICIENTS[dim], self.table.strata
        if isinstance(given, str | Path):
            given = read_attributes(given, by=strata or None, labels=self.table.places)
        given = given.to_dataframe() if isinstance(given, xr.Dataset) else given
        given = given.to_series() if isinstance(given, xr.DataArray) else given
        if isinstance(given, pd.Series):
            given = given.to_frame(side if given.name is None else given.name)
        if isinstance(given, pd.DataFrame):
            if given.index.names == [None] and (keys := [x for x in ("place", dim) if x in given]):
                given = given.set_index([*(x for x in strata if x in given), keys[0]])
            if given.columns.has_duplicates:
                raise InputError(f"{side} has two columns of one name. Keep one.")
            return {str(name): x for name, x in given.items()}, True
        if not isinstance(given, Mapping):
            raise InputError(
                f"{side} must be a mapping, such as {{'wage': {{'A': 1.2}}}}, or a DataFrame with "
                "a row for each place."
            )
        return {str(name): x for name, x in given.items()}, False

    def _read(self, given: Any, dim: str, names: list[str], found: np.ndarray) -> None:
        side = COEFFICIENTS[dim]
        columns, is_table = self._columns(given, dim)
        if columns and not names:
            raise InputError(
                f"The fit has no attributes of {dim}s, so {side} cannot be changed. Give new "
                f"totals, or fit with {side}= (--{side})."
            )
        unused = [x for x in columns if not any(_made_from(name, x) for name in names)]
        if unused and (not is_table or len(unused) == len(columns)):
            raise InputError(f"The fit's {side} has no {listing(unused)}. It has {listing(names)}.")
        if unused:
            self.cautions.append(
                f"{side} has columns that the fit does not use: {listing(unused)}."
            )
        for column in (x for x in columns if x not in unused):
            values = self._aligned(columns[column], dim, f"{column} in {side}", is_table)
            for k, name in enumerate(names):
                if name in columns and name != column:
                    continue
                if function := _made_from(name, column):
                    with np.errstate(all="ignore"):
                        found[k] = function(values)
                    for index in np.argwhere(~np.isnan(values) & ~np.isfinite(found[k])):
                        raise InputError(
                            f"{column} in {side} is {values[*index]:g} for "
                            f"{self.table.flows[dim].values[index[-1]]}, where {name} is not "
                            "finite. Give another value, or give the place a total of 0."
                        )
                elif re.search(rf"[(:*^`]{re.escape(column)}\b|\b{re.escape(column)}[):*^]", name):
                    self.cautions.append(
                        f"{column} was given, but {name} was not. If it is made from that column, "
                        "give it new values too."
                    )

    def _aligned(self, values: Any, dim: str, what: str, is_table: bool) -> np.ndarray:
        table = self.table
        values = values.to_series() if isinstance(values, xr.DataArray) else values
        if not isinstance(values, Mapping | pd.Series):
            if np.ndim(values):
                raise InputError(f"Label {what} by place, as in {{'A': 1.2}}.")
            values = dict.fromkeys(table.flows[dim].values, values)
        series = pd.Series(values).infer_objects()
        if (
            series.empty
            or series.dtype.kind not in "biuf"
            or (not is_table and series.isna().any())
        ):
            raise InputError(f"{what} must hold numbers, by place, as in {{'A': 1.2}}.")
        aligned, dims = table.by_place(series, dim, what), list(series.index.names)
        if len(dims) == len(table.strata) + 1 and not set(table.strata) <= set(dims):
            dims = [*table.strata, dim]
        for level, name in enumerate(x if x in table.strata else dim for x in dims):
            known = table.flows[name].values.astype(str).tolist()
            labels = series.index.get_level_values(level).astype(str).unique()
            if extra := listing(labels[~labels.isin(known)]):
                if not is_table or not labels.isin(known).any():
                    raise InputError(
                        f"The fit has no {name} {extra}. It has {listing(known, 12)}."
                        + " Name a new place in add (--add)." * (name == dim)
                    )
                caution = f"The fit has no {name} {extra}, so its attributes were not used."
                self.cautions += [caution] * (caution not in self.cautions)
        return aligned

    def compare(
        self,
        chosen: np.ndarray,
        added: list[np.ndarray],
        has_total: list[np.ndarray],
        modelled: list[np.ndarray],
    ) -> None:
        """Find the `shifts` in the chosen strata, for the places that were given no total."""
        for k, (dim, side) in enumerate(COEFFICIENTS.items()):
            old, given, labels = self.old[k], self.given[k], self.table.flows[dim].values
            for index in np.argwhere(np.isnan(given) & added[k] & modelled[k]):
                raise InputError(
                    f"{labels[index[-1]]} needs its {self.names[k][index[0]]} in {side} "
                    f"(--set-{side}), or else its {('outflow', 'inflow')[k]}."
                )
            base = np.where(added[k], old[..., ~added[k]].mean(axis=-1, keepdims=True), old)
            # A file may hold the fit's own values, rounded as text.
            moved = np.abs(given - base) > 1e-10 * np.abs(base)
            if (overruled := moved & chosen & has_total[k]).any():
                places = listing(labels[np.unique(np.nonzero(overruled)[-1])])
                self.cautions.append(
                    f"The {('outflow', 'inflow')[k]} of {places} was given, so its new {side} has "
                    "no effect. Leave out one of the two."
                )
            moved &= chosen & ~has_total[k]
            self.shifts.append(np.where(moved, given - base, 0.0))
            for name, own, changed in zip(self.names[k], given, moved & ~added[k], strict=True):
                places, values = labels[np.unique(np.nonzero(changed)[-1])], np.unique(own[changed])
                if len(places) == len(values) == 1:
                    self.described.append(f"{name} of {places[0]} set to {values[0]:g} in {side}")
                elif len(places):
                    self.described.append(f"new {name} of {listing(places)} in {side}")
            if np.isfinite(given).any() and not (moved | overruled | added[k]).any():
                where = " in the strata that were chosen" * (not chosen.all())
                self.cautions.append(f"{side} changes nothing: it has the fitted values{where}.")

    def log_factors(self, fit: Fit) -> list[np.ndarray]:
        """Coefficients times `shifts`, with shape (draws, [strata], places)."""
        return [
            np.tensordot(fit.values(side) if len(x) else np.zeros((fit.count, 0)), x, 1)
            for side, x in zip(COEFFICIENTS.values(), self.shifts, strict=True)
        ]

    def undetermined(self, whole: Fit) -> Iterator[str]:
        """A caution for each side whose changed attributes have coefficients from the prior."""
        for side, names, shifts in zip(COEFFICIENTS.values(), self.names, self.shifts, strict=True):
            if not (shifts.any() and side in whole.draws and has_prior(whole)):
                continue
            prior = prior_fit(whole).values(side)
            used = shifts.reshape(len(names), -1).any(axis=1) & (np.ptp(prior, axis=0) > 0)
            if not used.any():
                continue
            weak = robust_contraction(whole.values(side)[:, used], prior[:, used]) < 0.5
            if doubtful := listing(np.array(names)[used][weak]):
                yield (
                    f"The data did not determine the {side} of {doubtful}, so the answer rests in "
                    "part on the prior."
                )

"""One result, with each diagnostic computed when it is first needed and then kept."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.analysis.checks import predictive_checks, residuals
from pymc_iot.analysis.identifiability import identifiability, row_names
from pymc_iot.analysis.quantities import quantities
from pymc_iot.analysis.sensitivity import prior_sensitivity
from pymc_iot.errors import FitWarning, InputError
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.model.costs.base import Doubt
from pymc_iot.model.doubts import doubts
from pymc_iot.model.parameter import Parameter
from pymc_iot.model.quasi.choice import MOST_CENSORED
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table
from pymc_iot.results.convergence import Convergence, convergence
from pymc_iot.results.fit import Fit, is_transport_fit
from pymc_iot.results.harmonise import harmonise
from pymc_iot.results.parts import part_names, sole_part
from pymc_iot.results.tables import in_view

INTERVAL = (0.05, 0.95)
PREVIEW_DRAWS = 100
LEARNED, PARTLY_LEARNED = FROM_DATA = ("learned", "partly learned")
FIXED, UNCHECKED = "fixed by the model", "not checked"


class Study:
    """A result, with what the analysis says about it."""

    def __init__(self, idata: xr.DataTree) -> None:
        if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
            raise InputError(
                "This needs the result of sampling, with its posterior group, not "
                f"{type(idata).__name__}. Read a saved result with load."
            )
        self.idata = idata = sole_part(idata) if len(part_names(idata)) == 1 else idata
        self.posterior = idata["posterior"].to_dataset()
        self.attrs: dict[Any, Any] = {**self.posterior.attrs, **idata.attrs}
        self.is_transport = is_transport_fit(idata)
        self.work: dict[str, Any] = {}
        """What the report's sections share, by name."""

    def group(self, name: str) -> xr.Dataset:
        """A group of the result; empty if it has none of that name."""
        return self.idata[name].to_dataset() if name in self.idata.children else xr.Dataset()

    @property
    def used_nuts(self) -> bool:
        return "diverging" in self.group("sample_stats")

    @property
    def used_laplace(self) -> bool:
        return self.attrs.get("method") == "laplace"

    @cached_property
    def fit(self) -> Fit:
        return Fit(self.idata)

    @property
    def spec(self) -> Specification:
        return self.fit.spec

    @property
    def settings(self) -> dict[str, Any]:
        return self.fit.settings

    @property
    def is_quasi(self) -> bool:
        return bool(self.settings["decided"].get("quasi"))

    @property
    def errors(self) -> str:
        """How the quasi-likelihood's errors were found. Older fits did not record it."""
        usual = "jackknife, by pair" if self.table.singles is None else "sandwich, by cell"
        return str(self.settings["decided"].get("errors", usual))

    @property
    def has_pair_effects(self) -> bool:
        return self.spec.has_pair_effects

    @property
    def replaced_priors(self) -> list[str]:
        return list(self.settings["replaced_priors"])

    @property
    def doubts(self) -> list[Doubt]:
        return doubts(self.spec, self.fit.assembly.scope)

    @cached_property
    def doubted(self) -> set[tuple[str, str]]:
        """The coefficients whose size the table cannot give, by parameter and covariate."""
        model = self.fit.model
        return {
            (x.parameter, str(label))
            for x in self.doubts
            if x.is_fault
            for label in np.array(model.coords[model.named_vars_to_dims[x.parameter][-1]])[
                x.elements
            ]
        }

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """What each of the posterior's variables is, where the model says."""
        known = self.fit.declared if self.is_transport else {}
        return {name: x for name, x in known.items() if name in self.posterior}

    @cached_property
    def shown(self) -> xr.Dataset:
        """The posterior, without the sampler's own coordinates."""
        return self.posterior.drop_vars(
            self.fit.hidden if self.is_transport else (), errors="ignore"
        )

    def of_cost(self, *roles: str) -> dict[str, Parameter]:
        return {
            name: x for name, x in self.declared.items() if x.owner == "cost" and x.role in roles
        }

    @property
    def coefficients(self) -> dict[str, Parameter]:
        """The parameters that multiply covariates, as the strata share them."""
        found = self.of_cost("finding").items()
        return {
            name: x
            for name, x in found
            if x.covariates is not None and not name.endswith("_stratum")
        }

    @property
    def table(self) -> Table:
        return self.spec.table

    @cached_property
    def view(self) -> Fit:
        """The fit or, on a large table, the window in which it is shown cell by cell."""
        return in_view(self.fit)

    @property
    def has_fair_cells(self) -> bool:
        """Whether there are published cells to check the fit on, not chosen for their size."""
        table = self.table
        ranged = table.partial.has_range.sum() if table.partial else 0
        few_hidden = ranged <= MOST_CENSORED * (ranged + table.observed.sum())
        return bool(table.counted.any() and few_hidden)

    @property
    def shows_pattern(self) -> bool:
        """Whether anything was observed beyond sums that the margins alone could meet."""
        costs = self.identifiability.query("kind == 'net_cost'")
        return bool(self.table.seen.any() or costs["determinable"].any())

    @property
    def window_note(self) -> str:
        return self.view.note

    def value(self, name: str) -> xr.DataArray:
        """A variable's posterior median, or the value it was fixed at."""
        if name in self.posterior:
            return self.posterior[name].median(SAMPLE_DIMS)
        return self.group("constant_data")[name]

    @cached_property
    def convergence(self) -> Convergence:
        return convergence(self.idata, self.fit.hidden if self.is_transport else ())

    def attempt[T](self, analysis: Callable[[Fit], T]) -> T | str:
        """An analysis's result, or why it cannot be had. The report words its warnings itself."""
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                return analysis(self.fit)
        except InputError as error:
            return str(error)

    @cached_property
    def identifiability(self) -> pd.DataFrame:
        """With no rows, and the reason as its caution, if it cannot be had."""
        result = self.attempt(identifiability)
        if isinstance(result, str):
            columns = ["kind", "mean", "lower", "upper", "contraction", "verdict"]
            reason, result = result, pd.DataFrame(columns=columns)
            result.attrs["cautions"] = [reason]
        return result[~result.index.duplicated()]

    @cached_property
    def sensitivity(self) -> pd.DataFrame | str:
        return self.attempt(prior_sensitivity)

    @cached_property
    def preview(self) -> xr.Dataset:
        """A few draws of the net costs and round trips, which give their labels and units."""
        return quantities(self.fit, max_draws=PREVIEW_DRAWS)

    def estimates(self, name: str) -> xr.Dataset:
        """A quantity's ``mean``, ``lower``, ``upper`` and ``verdict``, the same wherever shown."""
        kept = self.work.setdefault("estimates", {})
        if name not in kept:
            array = (self.posterior if name in self.posterior else self.preview)[name]
            array = array.transpose(*SAMPLE_DIMS, ...)
            draws = np.concatenate(by_element(array))
            known = self.identifiability.reindex(row_names(array))
            own = (draws.mean(axis=0), *np.quantile(draws, INTERVAL, axis=0))
            columns = {
                key: np.where(known[key].notna(), known[key].to_numpy(float), values)
                for key, values in zip(("mean", "lower", "upper"), own, strict=True)
            }
            otherwise = FIXED if len(self.identifiability) else UNCHECKED
            columns["verdict"] = known["verdict"].astype(object).fillna(otherwise).to_numpy()
            like = array[0, 0].drop_vars(SAMPLE_DIMS, errors="ignore")
            kept[name] = xr.Dataset(
                {key: (like.dims, x.reshape(like.shape)) for key, x in columns.items()},
                like.coords,
                array.attrs,
            )
        return kept[name]

    @cached_property
    def residuals(self) -> xr.Dataset:
        return residuals(self.fit)

    @cached_property
    def checks(self) -> pd.DataFrame:
        return predictive_checks(self.fit)

    @cached_property
    def harmonised(self) -> xr.Dataset | None:
        if self.window_note or not (self.table.sources or self.table.has_gaps):
            return None
        return self.group("harmonised") or harmonise(self.fit)


def study_of(result: xr.DataTree | Study) -> Study:
    """A report hands its plots its own study, so that nothing is computed twice."""
    return result if isinstance(result, Study) else Study(result)


def by_element(array: xr.DataArray) -> np.ndarray:
    """Draws with shape (chain, draw, element), in the order of `element_names`."""
    values = array.transpose(*SAMPLE_DIMS, ...).values
    return values.reshape(*values.shape[:2], -1).astype(float, copy=False)


def from_data(estimates: xr.Dataset) -> xr.DataArray:
    """Where the data, and not the prior, gave at least a good part of the estimate."""
    return estimates["verdict"].isin(FROM_DATA)


def median_and_interval(draws: xr.DataArray) -> np.ndarray:
    """The median and the 90% interval, along the last axis."""
    values = draws.transpose(*SAMPLE_DIMS, ...).values
    return np.moveaxis(np.quantile(values, [0.5, *INTERVAL], axis=(0, 1)), 0, -1)

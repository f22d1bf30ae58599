"""A model's choices, and how a result carries them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.formats import FORMAT_VERSION, check_format
from pymc_iot.model import component
from pymc_iot.model.attributes import Attributes
from pymc_iot.model.costs.base import Cost, CostSum
from pymc_iot.model.lazy import pm
from pymc_iot.model.noise.base import Noise
from pymc_iot.model.partial import Partial
from pymc_iot.model.scope import Scope
from pymc_iot.model.singles import Singles
from pymc_iot.model.solvers import Solver
from pymc_iot.model.table import Table
from pymc_iot.tables.messages import listing

_OPTIONS = ("margins", "diagonal", "strata", "reporters", "anchor", "penalty")


@dataclass(frozen=True)
class Specification:
    """Everything about a model except its priors."""

    table: Table
    cost: Cost
    solver: Solver
    noise: Noise
    margins: str
    diagonal: str
    strata: str
    reporters: dict[str, str | None]
    anchor: str | None
    penalty: float | None

    @property
    def terms(self) -> list[Cost]:
        return self.cost.summands()

    @property
    def has_pair_effects(self) -> bool:
        return any(term.is_per_pair for term in self.terms)

    @property
    def is_anchored(self) -> bool:
        """Whether the true flows' level is one report's. Known sums set it otherwise."""
        return self.anchor is not None and not (self.table.partial and self.table.partial.names)

    def record(self, scope: Scope) -> None:
        """Put the table and the choices into the model, so that any sampler's result has them."""
        model, table, flows = pm.modelcontext(None), self.table, self.table.flows
        known = ~np.isnan(table.values)
        stayed = (table.values[..., ~table.allowed] > 0).any()
        filled = np.where(known, table.values, 0.0) if stayed else table.counted
        # PyMC would keep a copy of its own.
        pm.Data("flow_table", filled, dims=flows.dims).set_value(filled, borrow=table.is_large)
        pm.Data("flow_known", known.astype("int8"), dims=flows.dims)
        if (absent := table.allowed & ~table.present).any():
            pm.Data("flow_absent", absent.astype("int8"), dims=table.plan_dims)
        if table.singles is not None:
            table.singles.record(table)
        if table.attributes is not None:
            table.attributes.record()
        if table.partial is not None:
            table.partial.record(table)
        terms = [component.record(term) for term in self.terms]
        settings = {
            "cost": terms[0] if len(terms) == 1 else {"kind": "CostSum", "terms": terms},
            **{name: component.record(getattr(self, name)) for name in ("solver", "noise")},
            **{name: getattr(self, name) for name in _OPTIONS},
            "drift": table.drift,
            "constrained": table.constrained,
            "replaced_priors": sorted(scope.replaced),
            "decided": scope.decided,
            "hidden": sorted(scope.hidden()),
            "table": {key: flows.attrs[key] for key in ("source", "notes") if key in flows.attrs},
        }
        built_in = [
            x
            for x in model.data_vars
            if x.name not in scope.declared | dict.fromkeys(scope.internal)
        ]
        settings["checksums"] = {x.name: _checksum(x.get_value(borrow=True)) for x in built_in}
        model.add_coord("settings", [json.dumps(settings, default=str)])
        pm.Data("format_version", [FORMAT_VERSION], dims="settings")

    @classmethod
    def restore(cls, stored: xr.Dataset) -> Specification:
        """Read back what `record` wrote, from a result's ``constant_data``."""
        from pymc_iot.model.costs import distance, graph, level, linear, pair_effects  # noqa: F401
        from pymc_iot.model.noise import adaptive, gaussian, standard  # noqa: F401

        settings = recorded_settings(stored)
        check_unchanged(settings, stored)
        flows = stored["flow_table"].where(stored["flow_known"] > 0).rename("flow")
        absent = stored["flow_absent"].values if "flow_absent" in stored else False
        saved = (
            settings["cost"]["terms"]
            if settings["cost"]["kind"] == "CostSum"
            else [settings["cost"]]
        )
        suffixes = settings["decided"].get("suffixes", [""])
        terms = [
            component.restore(x, _as_if_alone(stored, y))
            for x, y in zip(saved, suffixes, strict=True)
        ]
        flows = flows.assign_attrs(settings["table"])
        table = Table(flows, settings["diagonal"], settings["drift"], absent)
        table.singles, table.partial = Singles.restore(stored), Partial.restore(stored, table)
        table.attributes = Attributes.restore(stored, settings.get("constrained"))
        if stored["format_version"].values[0] < 3 and np.unique(table.positive).size < 3:
            # Such a table was sampled as measured amounts.
            table.resolution = np.diff(np.unique(table.positive), prepend=0).min() / 1000
        return cls(
            table,
            terms[0] if len(terms) == 1 else CostSum(terms),
            **{name: component.restore(settings[name], stored) for name in ("solver", "noise")},
            **{name: settings[name] for name in _OPTIONS},
        )


def _as_if_alone(stored: xr.Dataset, suffix: str) -> xr.Dataset:
    """The data, under the names that a term would have used without its suffix."""
    names = [str(x) for x in stored.variables if not str(x).startswith(component.SAVED)]
    own = {x: x.removesuffix(suffix) for x in names if suffix and x.endswith(suffix)}
    return (
        stored.drop_vars(own.values(), errors="ignore")
        .drop_dims(own.values(), errors="ignore")
        .rename(own)
    )


def _checksum(values: Any) -> int:
    return crc32(np.ascontiguousarray(values, np.float64).data)


def check_unchanged(settings: Mapping[str, Any], values: Mapping[Any, Any]) -> None:
    """Refuse data that were swapped after the model was built around them."""
    sums = settings["checksums"].items()
    if changed := [x for x, y in sums if x not in values or _checksum(values[x]) != y]:
        raise InputError(
            f"{listing(changed)} changed after the model was built, as by pm.set_data or pm.do, "
            "and the model does not follow that. Build another model with the new data: it reuses "
            "the compiled code."
        )


def parse_settings(text: Any) -> dict[str, Any]:
    """The settings of any format, with what format 1 lacks filled in."""
    return {"drift": None, "decided": {}, "hidden": [], "checksums": {}} | json.loads(str(text))


def recorded_settings(stored: xr.Dataset) -> dict[str, Any]:
    check_format(int(stored["format_version"].values[0]), "This result")
    return parse_settings(stored["settings"].values[0])

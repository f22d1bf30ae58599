"""A model's choices: how they become a PyMC model, and how a result carries them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.model import reports
from pymc_iot.model.costs import Cost
from pymc_iot.model.lazy import pm
from pymc_iot.model.margins import MARGINS, Transport, uniform_weights
from pymc_iot.model.noise import Noise
from pymc_iot.model.part import Part
from pymc_iot.model.priors import Priors
from pymc_iot.model.solvers import Solver
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

FORMAT_VERSION = 1
_PARTS = ("cost", "solver", "noise")
_OPTIONS = ("margins", "diagonal", "strata", "reporters", "anchor", "penalty")


def check_format(version: Any, what: str) -> None:
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade pymc-iot to open it."
        )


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

    def assemble(self, priors: Priors) -> tuple[pm.Model, dict[str, Variable]]:
        """The model, and the quantities in it that are too large to store for every draw."""
        table, noise = self.table, self.noise
        coords = {str(dim): table.flows[dim].values.tolist() for dim in table.flows.dims}
        with pm.Model(coords=coords, model=None) as model:
            self._record(priors)
            if self.margins == "uniform":
                uniform_weights(table, priors)  # First, for the paper's order of blocks: u, v, f.
            cost = self.cost.build(table, priors, pooled=self.strata == "pooled", paper=noise.paper)
            coverage = offset = None
            if self.anchor is not None:
                coverage = reports.log_coverage(table, priors, self.reporters, self.anchor)
                offset = reports.PairOffset(table, noise, coverage, priors)
            transport = Transport(
                table,
                self.solver,
                cost,
                epsilon=self.solver.smoothing(cost, priors),
                penalty=self.penalty or cost.penalty,
                log_total=noise.log_total(table),
                pair_offset=offset,
            )
            plan = MARGINS[self.margins](transport, priors)
            expected = noise.expect(plan, table, priors)
            fitted = expected if coverage is None else expected.times(coverage)
            noise.observe(fitted, table, priors)
        terms = {
            "cost": transport.penalised(cost.matrix),
            "normaliser": cost.normaliser,
            "smoothing": transport.epsilon,
            "pair_offset": None if offset is None else offset.matrix,
            "plan": plan.value,
            "expected": expected.value * data(noise.unit(table)),
            "fitted": fitted.value,
        }
        return model, {name: term for name, term in terms.items() if term is not None}

    def _record(self, priors: Priors) -> None:
        """Put the table and the choices into the model, so that any sampler's result has them."""
        flows = self.table.flows
        settings = {
            **{name: getattr(self, name).record() for name in _PARTS},
            **{name: getattr(self, name) for name in _OPTIONS},
            "replaced_priors": sorted(priors.replacements),
            "table": {key: flows.attrs[key] for key in ("source", "notes") if key in flows.attrs},
        }
        pm.modelcontext(None).add_coord("settings", [json.dumps(settings, default=str)])
        pm.Data("format_version", [FORMAT_VERSION], dims="settings")
        pm.Data("flow_table", np.nan_to_num(self.table.values), dims=flows.dims)
        pm.Data("flow_known", flows.notnull().values.astype("int8"), dims=flows.dims)

    @classmethod
    def restore(cls, stored: xr.Dataset) -> Specification:
        """Read back what `assemble` recorded, from a result's ``constant_data``."""
        settings = recorded_settings(stored)
        flows = stored["flow_table"].where(stored["flow_known"] > 0).rename("flow")
        return cls(
            Table(flows.assign_attrs(settings["table"]), settings["diagonal"]),
            **{name: Part.restore(settings[name], stored) for name in _PARTS},
            **{name: settings[name] for name in _OPTIONS},
        )


def recorded_settings(stored: xr.Dataset) -> dict[str, Any]:
    check_format(int(stored["format_version"].values[0]), "This result")
    return json.loads(str(stored["settings"].values[0]))

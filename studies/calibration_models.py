"""The models that are calibrated, and the tables that each draws for itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any
from zlib import crc32

import networkx as nx
import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from scipy.spatial.distance import cdist

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.model.table import Table, data

SIGMA = 0.04
TYPICAL_COUNT = 500.0
BORDERS = nx.Graph(["AB", "BC", "CD", "DE", "EA", "BD"])
COSTS = {"toeplitz": iot.ToeplitzCost(), "general": iot.GeneralCost()}
COSTS["graph"] = iot.GraphCost(BORDERS)


def table(values: np.ndarray) -> xr.DataArray:
    places = list("ABCDEFGH"[: len(values)])
    return xr.DataArray(values, {"origin": places, "destination": places})


@cache
def gaussian(cost: str, solver: Any, sigma: float = SIGMA) -> pm.Model:
    # Only the labels of the table are used; its numbers just must not make sigma look too large.
    return iot.build_model(table(np.eye(5, k=1)), COSTS[cost], solver, iot.Gaussian(sigma))


@cache
def linear(
    noise: iot.Noise, size: int = 8, gaps: float = 0.0, years: int = 0, **options: Any
) -> pm.Model:
    rng = np.random.default_rng(0)
    sites, language = rng.uniform(0, 1000, (size, 2)), np.arange(size) % 3
    covariates = {"distance": cdist(sites, sites), "language": np.equal.outer(language, language)}
    cost = iot.LinearCost({name: table(x.astype(float)) for name, x in covariates.items()})
    flows = table(np.where(rng.random((size, size)) < gaps, np.nan, TYPICAL_COUNT))
    flows = flows.expand_dims(year=range(years)) if years else flows
    return iot.build_model(flows, cost, noise=noise, **options)


class FixedTotalPrior(iot.NegativeBinomial):
    """The usual noise, but the total's prior does not follow the size of the table."""

    def log_total(self, table: Table) -> Variable:
        return data(np.log(TYPICAL_COUNT * table.allowed.sum()))


def two_reports(flow: Any = TYPICAL_COUNT) -> pm.Model:
    flows = table(np.zeros((5, 5))).expand_dims(report=["receiver", "sender"]).copy()
    flows.values[np.broadcast_to(~np.eye(5, dtype=bool), flows.shape)] = flow
    held = {"noise": FixedTotalPrior(), "anchor": "receiver", "priors": {"coverage_weights": 1}}
    return iot.build_model(flows, COSTS["graph"], **held)


@cache
def two_reports_template() -> pm.Model:
    return two_reports()


def parameters(model: pm.Model) -> list[Variable]:
    """The free variables, in coordinates that mean the same whatever the table."""
    return [model["pair_effect"] if x.name == "pair_standardised" else x for x in model.free_RVs]


@dataclass(frozen=True)
class Study:
    """Tables come from `source`, and are fitted with `fitted`, which is the same unless given."""

    title: str
    source: Callable[[], pm.Model]
    sampling: Mapping[str, Any]
    fitted: Callable[[], pm.Model] | None = None
    rebuild: Callable[[np.ndarray], pm.Model] | None = None
    """Builds the model of a drawn table, where the sampler's coordinates depend on the table."""

    @property
    def template(self) -> pm.Model:
        return (self.fitted or self.source)()

    def truth(self, replication: int) -> dict[str, np.ndarray]:
        """One draw of the parameters and of ``flow``, neither clipped nor rescaled."""
        variables = [*parameters(self.source()), self.source()["flow"]]
        rng = np.random.default_rng([crc32(self.title.encode()), replication])
        return {x.name: y for x, y in zip(variables, evaluate(variables, rng=rng), strict=True)}

    def model(self, replication: int) -> pm.Model:
        """The model that observes that draw, with priors that have not been scaled to it."""
        flow = self.truth(replication)["flow"]
        model = self.rebuild(flow) if self.rebuild else pm.observe(self.template, {"flow": flow})
        # The rest may describe the template's table, and takes longer to save than to fit.
        model.deterministics.clear()
        model.deterministics.extend(x for x in parameters(model) if x not in model.free_RVs)
        model.data_vars.clear()
        return model


def metropolis(chains: int, thin: int) -> dict[str, Any]:
    draws = 400 // chains
    return {"method": "metropolis", "chains": chains, "tune": 2000, "draws": draws, "thin": thin}


def paper_study(cost: str, solver: Any, sampling: Mapping[str, Any]) -> Study:
    title = f"{cost.capitalize()}, {type(solver).__name__.replace('Exact', 'exact')}"
    return Study(title, partial(gaussian, cost, solver), sampling)


NUTS = {"method": "nuts", "chains": 2, "tune": 150, "draws": 150}
COUNTS = iot.NegativeBinomial()
STUDIES = {
    "toeplitz-exact": paper_study("toeplitz", iot.Exact(), metropolis(4, thin=100)),
    "general-exact": paper_study("general", iot.Exact(), metropolis(2, thin=200)),
    "graph-exact": paper_study("graph", iot.Exact(), metropolis(4, thin=60)),
    "toeplitz-sinkhorn": paper_study("toeplitz", iot.Sinkhorn(), metropolis(2, thin=40)),
    "general-sinkhorn": paper_study("general", iot.Sinkhorn(), metropolis(2, thin=60)),
    "graph-sinkhorn": paper_study("graph", iot.Sinkhorn(), metropolis(2, thin=40)),
    "sinkhorn-nuts": Study(
        "Toeplitz, Sinkhorn, NUTS", partial(gaussian, "toeplitz", iot.Sinkhorn()), NUTS
    ),
    "linear": Study("Linear, negative binomial", partial(linear, COUNTS), NUTS),
    "poisson": Study("Linear, Poisson", partial(linear, iot.Poisson()), NUTS),
    "log-normal": Study("Linear, log-normal", partial(linear, iot.LogNormal()), NUTS),
    "gaps": Study("Linear, gaps", partial(linear, COUNTS, gaps=0.25), NUTS),
    "strata": Study("Pooled strata", partial(linear, COUNTS, 6, years=3, strata="pooled"), NUTS),
    "two-reports": Study("Graph, two reports", two_reports_template, NUTS, rebuild=two_reports),
    "wrong": Study(
        "Wrong likelihood",
        partial(gaussian, "toeplitz", iot.Exact()),
        metropolis(4, thin=50),
        fitted=partial(gaussian, "toeplitz", iot.Exact(), 0.75 * SIGMA),
    ),
}

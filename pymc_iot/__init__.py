"""Bayesian inverse optimal transport for PyMC.

Names load on first use, so that reading a file does not wait for PyMC to import.
"""

from importlib import import_module
from importlib.metadata import version
from typing import Any

__version__ = version("pymc-iot")

_SUBMODULES = {"ops": "ops"}
_HOMES = {
    "FitWarning": "errors",
    "InputError": "errors",
    "example_path": "tables.examples",
    "read_attributes": "tables",
    "read_coordinates": "tables",
    "read_covariates": "tables",
    "read_flows": "tables",
    "read_graph": "tables",
    "Cost": "model.costs.base",
    "Noise": "model.noise.base",
    "Parameter": "model.parameter",
    "PairEffects": "model.costs.pair_effects",
    "QuasiPoisson": "model.noise.adaptive",
    "DistanceCost": "model.costs.distance",
    "GeneralCost": "model.costs.free",
    "GraphCost": "model.costs.graph",
    "LinearCost": "model.costs.linear",
    "ToeplitzCost": "model.costs.free",
    "Exact": "model.solvers",
    "Sinkhorn": "model.solvers",
    "Gaussian": "model.noise.gaussian",
    "LogNormal": "model.noise.standard",
    "NegativeBinomial": "model.noise.standard",
    "Poisson": "model.noise.standard",
    "build_model": "model.build",
    "expected": "model.likelihood",
    "part": "results.parts",
    "build_matching": "matching.build",
    "attraction": "analysis.attraction",
    "simulate": "model.simulate",
    "cost_matrix": "results.fit",
    "plan": "results.fit",
    "harmonise": "results.harmonise",
    "find_map": "inference.optimise",
    "metropolis": "inference.metropolis.step",
    "sample": "inference.sample",
    "sample_many": "batch.many",
    "load": "results.storage",
    "save": "results.storage",
    "identifiability": "analysis.identifiability",
    "predict": "analysis.prediction",
    "equilibrium": "analysis.equilibrium",
    "forecast": "analysis.forecast",
    "cross_validate": "analysis.validation",
    "residuals": "analysis.checks",
    "predictive_checks": "analysis.checks",
    "prior_sensitivity": "analysis.sensitivity",
    "loo": "analysis.comparison",
    "compare": "analysis.comparison",
    "report": "reporting.page",
    "coefficients": "reporting.coefficients",
    "summary": "reporting.summary",
    "plot_network": "reporting.network",
    "plot_cost": "reporting.table_plots",
    "plot_residuals": "reporting.table_plots",
    "plot_fit": "reporting.table_plots",
    "plot_prior_posterior": "reporting.chain_plots",
    "plot_running_means": "reporting.chain_plots",
    "plot_misfit": "reporting.chain_plots",
}
__all__ = sorted([*_HOMES, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{_SUBMODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

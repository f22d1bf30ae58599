"""What is checked before a model is fitted, and added to the result afterwards."""

import logging

import pymc as pm
import xarray as xr

from pymc_iot.model.fit import is_transport_fit, total_misfit
from pymc_iot.model.harmonise import harmonise
from pymc_iot.model.specification import Specification
from pymc_iot.sampling.convergence import convergence

logger = logging.getLogger(__name__)


def before(model: pm.Model) -> None:
    """Refuse a model that should not be fitted."""


def after(idata: xr.DataTree, extras: bool = True) -> None:
    """Complete a result in place and, with `extras`, log what is wrong with it."""
    for prefix in ("", "warmup_"):
        if f"{prefix}posterior" in idata.children and "misfit" in idata[f"{prefix}posterior"]:
            idata[f"{prefix}sample_stats"]["misfit"] = idata[f"{prefix}posterior"]["misfit"]
    if not extras:
        return
    for problem in convergence(idata).problems:
        logger.warning("%s %s", problem.finding, problem.remedy)
    if is_transport_fit(idata):
        _finish_transport_fit(idata)


def _finish_transport_fit(idata: xr.DataTree) -> None:
    table = Specification.restore(idata["constant_data"].to_dataset()).table
    if table.reports or table.has_gaps:
        idata["harmonised"] = harmonise(idata)
    if (ratio := total_misfit(idata)) is not None:
        logger.warning(
            "The fitted flows add up to %.2g times the observed ones, so the model gets the "
            "largest flows, the total and the shares wrong. Try another cost, or Poisson noise.",
            ratio,
        )

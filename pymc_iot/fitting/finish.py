"""What is checked before a model is fitted, and added to the result afterwards."""

import logging
import warnings

import pymc as pm
import xarray as xr

from pymc_iot.errors import FitWarning, InputError
from pymc_iot.model.fit import Fit, is_transport_fit, total_misfit
from pymc_iot.model.harmonise import harmonise
from pymc_iot.model.quasi.likelihood import NAME as QUASI_LIKELIHOOD
from pymc_iot.model.specification import check_unchanged, parse_settings
from pymc_iot.ops.evaluation import evaluate
from pymc_iot.sampling.convergence import convergence

logger = logging.getLogger(__name__)


def before(model: pm.Model) -> None:
    """Refuse a model that should not be fitted."""
    data = {x.name: x for x in model.data_vars}
    if "format_version" in data and "settings" in model.coords:
        values = dict(zip(data, evaluate(list(data.values())), strict=True))
        check_unchanged(parse_settings(model.coords["settings"][0]), values)


def after(idata: xr.DataTree, extras: bool = True) -> None:
    """Complete a result in place and, with `extras`, log what is wrong with it."""
    for prefix in ("", "warmup_"):
        if f"{prefix}posterior" in idata.children and "misfit" in idata[f"{prefix}posterior"]:
            idata[f"{prefix}sample_stats"]["misfit"] = idata[f"{prefix}posterior"]["misfit"]
    if not extras:
        return
    fit = None
    is_large = bool(idata.attrs.get("large_table"))
    if is_transport_fit(idata) and not is_large:
        try:
            fit = Fit(idata)
        except InputError as error:
            warnings.warn(
                f"The draws are whole, but cannot be analysed. {error}", FitWarning, stacklevel=3
            )
    for problem in convergence(idata, fit.hidden if fit else ()).problems:
        logger.warning("%s %s", problem.finding, problem.remedy)
    if fit is None:
        return
    if QUASI_LIKELIHOOD in fit.draws and "log_likelihood" in idata.children:
        # The sampler stored one number for the whole table, and ArviZ needs one for each cell.
        idata["log_likelihood"] = fit.compute("log_likelihood").to_dataset(name="flow")
    if (fit.table.sources or fit.table.has_gaps) and not fit.table.is_large:
        idata["harmonised"] = harmonise(idata)
    if (ratio := total_misfit(fit)) is not None:
        logger.warning(
            "The fitted flows add up to %.2g times the observed ones, so the model gets the "
            "largest flows, the total and the shares wrong. Try the default noise, or "
            "another cost.",
            ratio,
        )

"""One fit: the general samplers, between the checks and additions that transport models need."""

import inspect
import logging
from functools import wraps
from typing import Any

import pymc as pm
import xarray as xr

from pymc_iot.fitting import finish, structured
from pymc_iot.model.quasi.gravity import Gravity, gravity_of, table_of
from pymc_iot.model.quasi.shear import MOST_FOR_NUTS
from pymc_iot.sampling import optimise
from pymc_iot.sampling import sample as general
from pymc_iot.sampling.results import optional

logger = logging.getLogger(__name__)


def takes_hours(model: pm.Model) -> bool:
    """Whether "auto" should be Laplace's method."""
    table = table_of(model)
    return table is not None and table.seen.size > MOST_FOR_NUTS and gravity_of(model) is not None


def _structure(model: pm.Model, given: dict[str, Any]) -> Gravity | None:
    """The model's structure, if the arguments of `sample` ask for the path that uses it."""
    if given["scales"] is not None or given["temperatures"] != 1:
        return None
    if given["method"] == "auto" and takes_hours(model):
        logger.info(
            "Using the Laplace approximation, because NUTS would take hours on a table this "
            "large. To insist, set method to 'nuts'."
        )
    elif given["method"] != "laplace":
        return None
    return gravity_of(model)


@wraps(general.sample, assigned=["__doc__"])
def sample(model: pm.Model | None = None, *args: Any, **options: Any) -> xr.DataTree:
    finish.before(model := general.chosen_model(model))
    given = inspect.signature(general.sample).bind(model, *args, **options)
    given.apply_defaults()
    if (gravity := _structure(model, given.arguments)) is not None:
        idata = structured.sample(model, gravity, given.arguments)
    else:
        idata = general.sample(model, *args, **options)
    with optional("The checks after sampling"):
        finish.after(idata, options.get("extras", True))
    return idata


@wraps(optimise.find_map, assigned=["__doc__"])
def find_map(model: pm.Model | None = None, **options: Any) -> xr.Dataset:
    finish.before(model := general.chosen_model(model))
    inspect.signature(optimise.find_map).bind(model, **options)
    table = table_of(model)
    is_large = table is not None and table.seen.size > structured.MOST_CLIMBED
    if is_large and options.get("method", "auto") == "auto" and (gravity := gravity_of(model)):
        return structured.find_map(model, gravity)
    return optimise.find_map(model, **options)

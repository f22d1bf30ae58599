"""One fit: the general samplers, between the checks and additions that transport models need."""

from functools import wraps
from typing import Any

import pymc as pm
import xarray as xr

from pymc_iot.fitting import finish
from pymc_iot.sampling import optimise
from pymc_iot.sampling import sample as general
from pymc_iot.sampling.results import optional


@wraps(general.sample, assigned=["__doc__"])
def sample(model: pm.Model | None = None, *args: Any, **options: Any) -> xr.DataTree:
    finish.before(model := general.chosen_model(model))
    idata = general.sample(model, *args, **options)
    with optional("The checks after sampling"):
        finish.after(idata, options.get("extras", True))
    return idata


@wraps(optimise.find_map, assigned=["__doc__"])
def find_map(model: pm.Model | None = None, **options: Any) -> xr.Dataset:
    finish.before(model := general.chosen_model(model))
    return optimise.find_map(model, **options)

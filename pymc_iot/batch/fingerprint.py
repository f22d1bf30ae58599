"""A digest that is the same for one model in any process, and differs between models."""

from collections.abc import Iterator, Mapping
from hashlib import sha256
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_iot.backend.evaluation import evaluate
from pymc_iot.inference.space import Space


def _spelled_out(value: Any) -> Any:
    """Plain values whose `repr` omits nothing, as that of a long array would."""
    if isinstance(value, Mapping):
        return sorted((str(key), _spelled_out(x)) for key, x in value.items())
    if isinstance(value, list | tuple):
        return [_spelled_out(x) for x in value]
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.ndim == 0 or array.dtype == object:
        return array.tolist()
    return array.shape, array.dtype.str, sha256(array.tobytes()).hexdigest()


def _structure(model: pm.Model) -> Iterator[Any]:
    """Every operation, constant and piece of data in the model."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    named = [model[name] for name in sorted(model.named_vars)]
    for variable in ancestors(named + observations):
        if variable.owner is not None:
            yield str(variable.owner.op)
        elif isinstance(variable, Constant):
            yield variable.data
        elif isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType):
            yield variable.get_value(borrow=True)


def _behaviour(model: pm.Model) -> list[str]:
    """The log-density at one point, which shows what a custom density or Op keeps to itself."""
    space = Space(model, box=False)
    point = space.centre + np.random.default_rng(0).uniform(-0.01, 0.01, space.size)
    return [f"{x:.8g}" for x in evaluate(space.log_density(), space.unpack(point))]


def fingerprint(model: pm.Model, settings: Mapping[str, Any]) -> str:
    """Covers the model's data, priors, likelihood and labels, and the settings given."""
    labels = [sorted(model.named_vars), model.named_vars_to_dims, model.coords]
    parts = [settings, labels, list(_structure(model)), _behaviour(model)]
    return sha256(repr(_spelled_out(parts)).encode()).hexdigest()

"""Check the arguments that the samplers share."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_iot.errors import InputError
from pymc_iot.inference.nuts.sampler import needs_gradient, why_no_gradient

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(int(seed.generate_state(1, np.uint64)[0]))
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(int(seed.integers(2**63)))
    if seed is None:
        # Small enough to be written down and given as random_seed.
        return np.random.SeedSequence(int(np.random.default_rng().integers(2**31)))
    return np.random.SeedSequence(count(seed, "random_seed", 0))


def chosen_model(model: Any) -> pm.Model:
    model = pm.modelcontext(None) if model is None else model
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be a PyMC model, such as build_model's, not {model!r}.")
    return model


def uses_gradient(
    model: pm.Model, method: str, gradient_method: str, needs_steps: list[str]
) -> bool:
    """Settle `method`. `needs_steps` names the arguments given that only Metropolis takes."""
    if method not in ("auto", "metropolis", gradient_method):
        known = "'laplace', " * (gradient_method == "nuts") + f"'metropolis' or {gradient_method!r}"
        raise InputError(f"method must be 'auto', {known}, not {method!r}.")
    if method == gradient_method and needs_steps:
        raise InputError(f"{needs_steps[0]} is for method 'metropolis', not {method!r}.")
    if method == "metropolis" or needs_steps:
        return False
    reason = why_no_gradient(model, quickly=method == "nuts")
    if reason and method == gradient_method:
        raise needs_gradient(method, reason)
    return reason is None

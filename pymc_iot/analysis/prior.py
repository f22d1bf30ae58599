"""The prior of a result, from the result itself or else from its model."""

import numpy as np
import pymc as pm

from pymc_iot.analysis.draws import with_draws, with_values
from pymc_iot.errors import InputError
from pymc_iot.model.fit import SAMPLE_DIMS, Fit
from pymc_iot.ops.evaluation import Program, evaluate_draws
from pymc_iot.tables.messages import listing

PRIOR_DRAWS = 1000
MOST_VALUES = 10_000_000


def custom_priors(fit: Fit) -> list[str]:
    """The variables given a distribution of the user's, which a result does not record."""
    return [name for name in fit.settings["replaced_priors"] if name not in fit.stored]


def has_prior(fit: Fit) -> bool:
    return "prior" in fit.idata.children or not custom_priors(fit)


def _require_default_priors(fit: Fit, group: str, remedy: str) -> None:
    if custom := custom_priors(fit):
        raise InputError(
            f"This result has no {group} group, and its own prior for {listing(custom)} was not "
            f"saved with it. Sample with iot.sample, or add the group with {remedy}."
        )


def _fixed(fit: Fit) -> list[str]:
    data = {x.name for x in fit.model.data_vars}
    return [name for name in fit.settings["replaced_priors"] if name not in data]


def prior_fit(fit: Fit) -> Fit:
    """The fit with draws from its prior."""
    if "prior" in fit.idata.children:
        return with_draws(fit, fit.idata["prior"].to_dataset())
    _require_default_priors(
        fit, "prior", 'idata["prior"] = pm.sample_prior_predictive(model=model)["prior"]'
    )
    model, fixed = fit.model, _fixed(fit)
    free = [x for x in model.free_RVs if x.name not in fixed]
    program = Program([model[name] for name in fixed], free)
    given, rng = [fit.values(name)[0] for name in fixed], np.random.default_rng(0)
    size = sum(np.size(x) for x in program(*given, rng=rng))
    count = int(np.clip(MOST_VALUES // max(size, 1), 200, PRIOR_DRAWS))
    rows = [program(*given, rng=rng) for _ in range(count)]
    values = {x.name: np.array(y) for x, y in zip(free, zip(*rows, strict=True), strict=True)}
    # The misfit would need a solve for each draw, and is no parameter.
    derived = [x.name for x in model.deterministics if x.name not in (*fixed, "misfit")]
    if derived:
        batches = zip(*with_values(fit, values).batches(*derived), strict=True)
        values |= {name: np.concatenate(x) for name, x in zip(derived, batches, strict=True)}
    return with_values(fit, values)


def log_priors(fit: Fit) -> dict[str, np.ndarray]:
    """The log prior density of each free variable, at each of the fit's draws."""
    if "log_prior" in fit.idata.children:
        stored = fit.idata["log_prior"].to_dataset().sel({d: fit.draws[d] for d in SAMPLE_DIMS})
        return {
            str(name): x.transpose(*SAMPLE_DIMS, ...).values.reshape(fit.count, -1).sum(axis=1)
            for name, x in stored.items()
        }
    _require_default_priors(fit, "log_prior", "pm.stats.compute_log_prior(idata, model=model)")
    model = fit.model
    free = [x for x in model.free_RVs if x.name in fit.draws]
    values = {x: x.type() for x in free}
    densities = [pm.logp(x, values[x], warn_rvs=False).sum() for x in free]
    known = {model[name]: fit.values(name) for name in [*_fixed(fit), *(x.name for x in free)]}
    results = evaluate_draws(densities, known | {values[x]: known[x] for x in free})
    return {x.name: result for x, result in zip(free, results, strict=True)}

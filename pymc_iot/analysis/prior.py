"""The prior of a result, from the result itself or else from its model."""

import numpy as np
import pymc as pm

from pymc_iot.analysis.draws import with_draws, with_values
from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.forward import draw_forward
from pymc_iot.errors import InputError
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.model.costs.pair_effects import CONDITIONED
from pymc_iot.results.fit import Fit
from pymc_iot.tables.messages import listing

PRIOR_DRAWS = 1000
MOST_VALUES = 10_000_000


def custom_priors(fit: Fit) -> list[str]:
    """The variables given a distribution of the user's, which a result does not record."""
    return [name for name in fit.settings["replaced_priors"] if name not in fit.stored]


def has_prior(fit: Fit) -> bool:
    """Whether there is a prior to compare with. An improper one gives way to the default."""
    improper = fit.settings["decided"].get("improper")
    is_default = (bool(improper) or not custom_priors(fit)) and not fit.idata.attrs.get(
        "potentials"
    )
    return "prior" in fit.idata.children or is_default


def _require_default_priors(fit: Fit, group: str, remedy: str) -> None:
    if custom := custom_priors(fit):
        raise InputError(
            f"This result has no {group} group, and its own prior for {listing(custom)} was not "
            f"saved with it. Sample with iot.sample, or add the group with {remedy}."
        )


def _fixed(fit: Fit) -> list[str]:
    """The variables that were given a value, by priors= or by pm.do."""
    variables = fit.model.free_RVs + fit.model.deterministics
    return [x.name for x in variables if x.name in fit.stored]


def _drawn(fit: Fit) -> Fit:
    if potentials := fit.idata.attrs.get("potentials"):
        raise InputError(
            f"This result has no prior group, and its prior was changed by {potentials}. Sample "
            "with iot.sample and its extras, or give that belief in priors=."
        )
    if not has_prior(fit):
        remedy = 'idata["prior"] = pm.sample_prior_predictive(model=model)["prior"]'
        _require_default_priors(fit, "prior", remedy)
    model, fixed = fit.model, _fixed(fit)
    # Details are not judged, and some would need a solve for each draw.
    details = {name for name, x in fit.declared.items() if x.role == "detail"}
    if fit.spec.table.is_large:  # These would take a whole table for each draw.
        details |= {"p", "q", "total"}
    wanted = model.free_RVs + [x for x in model.deterministics if x.name not in details]
    wanted = [x for x in wanted if x.name not in fixed]
    size = sum(fit.draws[x.name][0, 0].size for x in model.free_RVs if x.name in fit.draws)
    count = int(np.clip(MOST_VALUES // max(size, 1), 200, PRIOR_DRAWS))
    given = {model[name]: fit.values(name)[0] for name in fixed}
    values = draw_forward(wanted, count, np.random.default_rng(0), given)
    return with_values(fit, {x.name: y for x, y in zip(wanted, values, strict=True)})


def prior_fit(fit: Fit) -> Fit:
    """The fit with draws from its prior."""
    stored = "prior" in fit.idata.children
    prior = with_draws(fit, fit.idata["prior"].to_dataset()) if stored else _drawn(fit)
    prior.held = fit.held | dict.fromkeys(fit.terms.keys() & {CONDITIONED}, 0.0)
    return prior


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

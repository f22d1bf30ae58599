"""A paragraph on the methods, to paste into a paper, and the works that it cites."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import numpy as np

from pymc_iot import __version__
from pymc_iot.backend.evaluation import evaluate, is_known
from pymc_iot.reporting import partial_findings, place_findings, provenance, words
from pymc_iot.reporting.blocks import Block, Bullets, Text, note
from pymc_iot.reporting.study import Study

_WORKS = {
    "Abril-Pla et al., 2023": "Abril-Pla, O., et al. (2023). PyMC: a modern, and comprehensive "
    "probabilistic programming framework in Python. PeerJ Computer Science, 9, e1516.",
    "Choo and Siow, 2006": "Choo, E., and Siow, A. (2006). Who marries whom and why. Journal of "
    "Political Economy, 114(1), 175-201.",
    "Dupuy and Galichon, 2014": "Dupuy, A., and Galichon, A. (2014). Personality traits and the "
    "marriage market. Journal of Political Economy.",
    "Hoffman and Gelman, 2014": "Hoffman, M. D., and Gelman, A. (2014). The No-U-Turn sampler: "
    "adaptively setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning "
    "Research, 15, 1593-1623.",
    "Santos Silva and Tenreyro, 2006": "Santos Silva, J. M. C., and Tenreyro, S. (2006). The log "
    "of gravity. Review of Economics and Statistics, 88(4), 641-658.",
    "Stuart and Wolfram, 2020": "Stuart, A. M., and Wolfram, M.-T. (2020). Inverse optimal "
    "transport. SIAM Journal on Applied Mathematics, 80(1), 599-619.",
}
_FAMILIES = {
    "normal": ("Normal", slice(2)),
    "lognormal": ("LogNormal", slice(2)),
    "halfnormal": ("HalfNormal", slice(1, 2)),
    "beta": ("Beta", slice(2)),
    "uniform": ("Uniform", slice(2)),
    "ZeroSumNormal": ("ZeroSumNormal", slice(1)),
}
"""By the name of PyMC's Op: the family, and which of the Op's inputs are its usual parameters."""
_NOISES = {
    "Adaptive": "negative binomial, with a dispersion that depends on the size of the flow",
    "NegativeBinomial": "negative binomial",
    "LogNormal": "log-normal",
    "Gaussian": "Gaussian, as shares of the table's total",
}


def _cost(study: Study) -> Iterator[str]:
    terms = [
        type(x).__name__ + f" ({x.describe().rstrip('.')})" * bool(x.describe())
        for x in study.spec.terms
    ]
    yield f"The cost was the software's {' plus '.join(terms)}."
    names = [
        f"“{label}”"
        for name in study.coefficients
        for label in study.posterior[study.posterior[name].dims[-1]].values
    ]
    if names:
        yield f"The covariate{'s were' if names[1:] else ' was'} {words.listed(names, 30)}."
    if study.has_pair_effects:
        yield f"Pair effects were partially pooled{', and integrated out' * study.is_quasi}."
    if study.settings["decided"].get("offsets"):
        yield "Random effects let each pair stray from what the cost explains."


def _model(study: Study) -> Iterator[str]:
    table, spec = study.table, study.spec
    seen = f"{table.observed.sum():,} observed flows" if table.seen.any() else "sums of flows"
    yield (
        "We fitted a Bayesian inverse optimal transport model (Stuart and Wolfram, 2020) to "
        f"{seen} ({provenance.extent(study)})."
    )
    if table.singles is not None:
        yield (
            "Expected matches were the geometric mean of the two types' numbers of singles, times "
            "exp(-cost) (Choo and Siow, 2006)."
        )
    elif spec.solver.entropic:
        yield (
            "Expected flows were an entropic transport plan: the product of an origin effect, a "
            "destination effect and exp(-cost), as in a gravity model."
        )
    else:
        yield "Expected flows were the exact optimal transport plan for the cost."
    yield from _cost(study)
    yield from place_findings.method(study)
    yield from partial_findings.method(study)
    if table.stayers.any():
        kept = (table.stayers & table.allowed).any()
        yield f"Flows from a place to itself were {'included' if kept else 'left out'}."
    if table.drift:
        yield f"Costs and places' effects followed random walks along “{table.drift}”."
    if others := words.listed(f"“{x}”" for x in table.strata if x != table.drift):
        is_pooled = spec.strata == "pooled"
        how = "partially pooled across" if is_pooled else "the same for all"
        yield f"The cost's parameters were {how} values of {others}."
    if table.sources:
        anchor = f", and “{spec.anchor}” was assumed complete on average" * spec.is_anchored
        yield f"Each report recorded an unknown share of the true flows{anchor}."


def _errors(study: Study) -> str:
    if not study.is_quasi:
        kind = type(study.spec.noise).__name__
        return f"Given their means, flows were {_NOISES.get(kind, f'modelled with {kind} noise')}."
    kind, _, unit = study.errors.partition(", by ")
    clusters = "" if unit == "cell" else f", clustered by {unit}"
    # Pair effects alone leave the regression no coefficient to have a covariance.
    has_covariance = not all(term.is_per_pair for term in study.spec.terms)
    covariance = f" and its {kind} covariance{clusters}" * has_covariance
    return (
        "The likelihood was a quasi-likelihood, built on the Poisson pseudo-maximum-likelihood "
        f"estimate (Santos Silva and Tenreyro, 2006){covariance}."
    )


def _distribution(variable: Any) -> str | None:
    """A prior of a common family, whose parameters are plain numbers."""
    op = variable.owner.op
    if op.name not in _FAMILIES:
        return None
    family, usual = _FAMILIES[op.name]
    inputs = list(op.dist_params(variable.owner)[usual])
    if not all(map(is_known, inputs)) or any(map(np.ptp, values := evaluate(inputs))):
        return None
    numbers = ", ".join(f"{np.ravel(x)[0]:.3g}" for x in values)
    return f"{family}({numbers.replace('-', words.MINUS)})"


def _priors(study: Study) -> Iterator[str]:
    """A result holds the draws of a replaced prior, and not its formula."""
    stated = []
    for variable in study.fit.model.free_RVs:
        name = variable.name
        parameter = study.declared.get(name)
        if not parameter or parameter.role == "member" or name in study.replaced_priors:
            continue
        label = "each standardised coefficient" if "beta_scaled" in name else parameter.label
        if label and (prior := _distribution(variable)):
            stated.append(f"{prior} for {label}")
    if stated:
        yield f"The priors were {'; '.join(stated)}; and otherwise the software's defaults."
    if replaced := words.listed(study.replaced_priors, 20):
        yield f"We set our own prior or value for {replaced} [state it here]."


def _sampler(study: Study) -> Iterator[str]:
    chains, draws = (study.posterior.sizes[dim] for dim in ("chain", "draw"))
    attrs, table = study.attrs, study.convergence.table
    if study.used_laplace:
        yield (
            f"We took {chains * draws:,} draws from a Laplace approximation to the posterior, "
            f"checked by importance sampling (Pareto k {words.number(attrs['pareto_k'], 2)})."
        )
    else:
        name = "the No-U-Turn sampler (Hoffman and Gelman, 2014)"
        run = f"{words.counted(chains, 'chain')} of {words.counted(draws, 'draw')}"
        if attrs.get("thin", 1) > 1:
            run += f", keeping one step in {attrs['thin']:,}"
        if "tuning_steps" in attrs:
            run += f", after {attrs['tuning_steps']:,} steps of warm-up"
        yield f"We ran {name if study.used_nuts else 'a Metropolis sampler'} for {run}."
        if table["r_hat"].notna().any():
            diverged = words.counted(study.convergence.divergences, "divergent transition")
            yield (
                f"The largest R-hat was {table['r_hat'].max():.3f} and the smallest bulk effective "
                f"sample size {int(table['ess_bulk'].fillna(0).min()):,}"
                f"{f', with {diverged}' * study.used_nuts}."
            )
    if study.convergence.problems:
        yield "The run did not pass its checks of convergence."
    is_own = attrs.get("inference_library") == "pymc_iot"
    seed = f", with the seed {attrs['random_seed']}" if "random_seed" in attrs else ""
    yield (
        "Intervals are equal-tailed 90% credible intervals. We used pymc_iot "
        f"{attrs['inference_library_version'] if is_own else __version__} and PyMC "
        f"{version('pymc')} (Abril-Pla et al., 2023){seed}."
    )


def methods(study: Study, model: str | None = None) -> Iterator[Block]:
    """`model` describes one that is not of a table, with its priors."""
    described = [model] if model else [*_model(study), _errors(study), *_priors(study)]
    paragraph = " ".join([*described, *_sampler(study)])
    unbracketed = paragraph.replace(" (2", ", 2")
    yield note("To paste into a paper. PyMC's version is the one that wrote this page.")
    yield Text(paragraph, "methods")
    yield Bullets([work for cited, work in _WORKS.items() if cited in unbracketed])

"""What to do about a concern, as words, as a command to run, and in Python."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from pymc_iot.model.quasi.choice import obstacle
from pymc_iot.reporting.study import Study
from pymc_iot.results.convergence import Problem

STUCK_R_HAT = 1.2
"""Chains this far apart have usually found different answers, rather than run too briefly."""

type Flags = Mapping[str, str | None]
"""Changes to a command. None takes a flag out, and an empty text gives it with no value."""

_SWITCHES = ("--symmetric", "--resume", "--force")
_NO_NOISE: Flags = dict.fromkeys(["--noise", "--sigma", "--alpha", "--zeros"])
_OF_METROPOLIS = ("--method", "--draws", "--tune", "--thin", "--scales", "--temperatures")


@dataclass(frozen=True)
class Advice:
    text: str
    """Code stands between backticks. It holds none of the user's text."""
    flags: Flags = field(default_factory=dict)
    python: str = ""
    """The same change, for a fit that no command made."""


NO_ADVICE = Advice("")
DEFAULT_NOISE = Advice("Fit again with the default noise.", _NO_NOISE, "leave out `noise=`")
MATCH_TOTALS = Advice(
    "Fit again as a Poisson regression, which keeps to each place's totals.",
    {**_NO_NOISE, "--noise": "quasi-poisson"},
    "`noise=iot.QuasiPoisson()`",
)
DEFAULT_MODEL = Advice(
    "Fit again with the default solver and noise, under which every flow counts.",
    {**_NO_NOISE, **dict.fromkeys(["--solver", "--epsilon", "--margins", *_OF_METROPOLIS])},
    "leave out `solver=`, `noise=`, `margins=` and the arguments of `sample`",
)
CLUSTER = Advice(
    "Fit again with errors clustered by place, or by region if you can give each place one, and "
    "quote the wider intervals.",
    {"--noise": "quasi-poisson", "--cluster": "place"},
    '`noise=iot.QuasiPoisson(cluster="place")`',
)
PAIR_EFFECTS = Advice(
    "If you need single flows, fit again with an effect for each pair, for the ties that the cost "
    "leaves out. Keep this fit for covariates that never change within a pair.",
    {"--pair-effects": ""},
    "add `iot.PairEffects()` to the cost",
)
NO_PAIR_EFFECTS = Advice(
    "For the effects of covariates that never change within a pair, use a fit without pair "
    "effects. Keep this fit for single flows.",
    {"--pair-effects": None},
    "leave `iot.PairEffects()` out of the cost",
)
DISTANCE = Advice(
    "No setting will give these costs from this table. It can more easily show one number, such "
    "as how fast flows fall with distance.",
    {"--cost": "distance", **dict.fromkeys(["--edges", "--symmetric", "--decay"])},
    "use the cost `iot.DistanceCost(coordinates)`",
)


def _sampler(text: str, numbers: Mapping[str, int | float | str]) -> Advice:
    flags = {f"--{name.replace('_', '-')}": str(x) for name, x in numbers.items()}
    spelled = " ".join(f"`{flag} {value}`" for flag, value in flags.items())
    arguments = ", ".join(f"{name}={x!r}" for name, x in numbers.items())
    return Advice(text.format(spelled), flags, f"`iot.sample(model, {arguments})`")


def _run_longer(study: Study) -> Advice:
    """Four times the run that was asked for, and no less than the default."""
    draws = int(study.attrs.get("requested_draws", study.posterior.sizes["draw"]))
    tune, thin = int(study.attrs.get("tuning_steps", 0)), int(study.attrs.get("thin", 1))
    if study.used_nuts:
        numbers = {"draws": max(4 * draws, 1000), "tune": max(2 * tune, 1000)}
        numbers |= {"thin": thin} if thin > 1 else {}  # Or giving the draws could switch it off.
    else:
        thin = max(100, math.ceil(4 * draws * thin / 2000))
        numbers = {"draws": 2000, "thin": thin, "tune": max(tune, 3000 * thin)}
    text = "Run longer, with {}."
    if draws >= 200 and study.convergence.table["r_hat"].max() > STUCK_R_HAT:
        text += " Chains this far apart may have found different answers that fit about as well."
        if not study.used_nuts and study.attrs.get("temperatures", 1) == 1:
            text += " Tempering lets them pass between those."
            numbers["temperatures"] = 6
        else:
            text += " If they still disagree, this table cannot choose among those answers."
    return _sampler(text, numbers)


def for_sampling(study: Study, problem: Problem) -> Advice:
    """`convergence` gives remedies in Python's terms, and without numbers."""
    if study.attrs.get("partial"):
        if "command" not in study.attrs:
            return Advice("Run it to the end.")
        return Advice("Run it to the end, with `--resume`.", {"--resume": ""})
    if study.used_laplace:
        is_shape = problem.kind == "not normal"
        return _sampler("Fit again with {}.", {"method": "nuts"} if is_shape else {"draws": 1000})
    if problem.kind == "one chain":
        return _sampler("Run four chains, with {}.", {"chains": 4})
    if problem.kind == "divergent":
        higher = 0.99 if study.attrs.get("target_accept", 0) < 0.99 else 0.999
        return _sampler("Take smaller steps, with {}.", {"target_accept": higher})
    return _run_longer(study)


def regression_is_possible(study: Study, required: bool) -> bool:
    """Whether the quasi-likelihood could fit this model: by default, or if it is `required`."""
    model, assembly = study.fit.model, study.fit.assembly
    size = sum(
        math.prod(len(model.coords[dim]) for dim in model.named_vars_to_dims.get(name, ()))
        for name in assembly.scope.cost_inputs
    )
    return obstacle(study.table, study.spec.terms, assembly.margins, size, required) is None


def _without(parts: list[str], flag: str) -> list[str]:
    kept, k = [], 0
    while k < len(parts):
        if parts[k] == flag == "--scales":
            k += len(list(takewhile(lambda x: "=" in x and x[0] != "-", parts[k + 1 :])))
        elif parts[k] == flag == "--pair-effects":
            k += parts[k + 1 : k + 2] in (["directed"], ["symmetric"])
        elif parts[k] == flag:
            k += flag not in _SWITCHES
        elif parts[k].partition("=")[0] != flag:
            kept.append(parts[k])
        k += 1
    return kept


def changed_command(study: Study, flags: Flags, replace: bool = True) -> str | None:
    """The command that made the fit, with these changes.

    It will `replace` the fit, or else write to another folder beside it.
    """
    try:
        parts = shlex.split(str(study.attrs.get("command", "")))
    except ValueError:
        return None
    if not flags or parts[1:2] not in (["fit"], ["match"]):
        return None
    if "--edges" in flags and "--read" in parts:  # That could name the file of borders.
        return None
    if "--resume" not in flags:
        flags = {**flags, "--resume": None, "--force": "" if replace else None}
    if not replace:
        named = [x for part in parts for x in part.replace("--output=", "-o\0").split("\0")]
        folders = [y for x, y in pairwise(named) if x in ("-o", "--output")]
        flags = {**flags, "--output": None, "-o": ["out", *folders][-1].rstrip("/") + "_2"}
    for flag in flags:
        parts = _without(parts, flag)
    given = ((flag, value) for flag, value in flags.items() if value is not None)
    return shlex.join([*parts, *(part for pair in given for part in pair if part)])

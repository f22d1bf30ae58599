"""The paper's acceptance rates and eight claims, each as a measurement and a rule.

The paper states its claims in words. The limits that turn them into rules were set before the
first run.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from studies.reproduce_runs import EUROPE_EXACT, EUROPE_SINKHORN, Run, Study

SAME_R_HAT = 1.05
"""Chains whose R-hat is at most this have the same posterior."""
SIMILAR_SHIFT = 0.5
"""Similar posteriors have no mean further apart than this many standard deviations."""
SIMILAR_ERROR = 1.25
"""Fits of similar quality have errors within this factor."""
JUMPIER = 2.0
"""A misfit falls in jumps if its largest step is this many times the smooth one's."""
LEARNED, UNLEARNED = 0.5, 0.1
"""The data remove at least, or at most, this share of the prior's variance."""

MARGINS, COST = ("p", "q"), ("f",)
SMALL_PENALTY, LARGE_PENALTIES = 0.05, (1.0, 100.0)

PAPER_RATES: dict[Run, str] = {
    EUROPE_EXACT: "50.8 (53.8, 53.7, 44.9)",
    EUROPE_SINKHORN: "82.9 (84.7, 85.5, 78.6)",
    Run("graph", steps=(0.02, 0.02, 0.04)): "65 (80, 52, 62)",
    Run("graph", steps=(0.04, 0.04, 0.04)): "51 (65, 26, 62)",
    Run("graph", steps=(0.04, 0.02, 0.04)): "60 (65, 52, 62)",
    Run("Toeplitz", steps=(0.02, 0.02, 0.02)): "66.1 (67.9, 55.4, 75)",
    Run("Toeplitz", steps=(0.02, 0.02, 0.04)): "60.3 (68.3, 55.3, 52.7)",
    Run("Toeplitz", steps=(0.04, 0.04, 0.04)): "44.1 (45.5, 30.0, 57)",
    Run("general", steps=(0.02, 0.02, 0.02)): "not given",
    Run("general", steps=(0.02, 0.02, 0.04)): "not given",
}

type Row = dict[str, object]


def stacked(draws: xr.Dataset, names: tuple[str, ...]) -> np.ndarray:
    """The variables side by side, along the last axis."""
    return np.concatenate([draws[name].values for name in names], axis=-1)


def flat(study: Study, run: Run, names: tuple[str, ...] = MARGINS + COST) -> np.ndarray:
    """A row for each kept draw. Only u / sum(u) reaches the data, so p and q stand for u and v."""
    return np.concatenate(stacked(study.posterior(run), names))


def r_hat(study: Study, runs: list[Run]) -> float:
    """The largest R-hat, taking the runs' chains as chains of one posterior."""
    chains = np.concatenate([stacked(study.posterior(run), MARGINS + COST) for run in runs])
    return float(array_stats.rhat(np.moveaxis(chains, -1, 0)).max())


def shift(a: np.ndarray, b: np.ndarray) -> float:
    """The largest gap between means, in standard deviations."""
    return float((abs(a.mean(0) - b.mean(0)) / np.sqrt((a.var(0) + b.var(0)) / 2)).max())


def variance_ratio(study: Study, run: Run, base: Run, names: tuple[str, ...]) -> float:
    return float(flat(study, run, names).var(0).mean() / flat(study, base, names).var(0).mean())


def error(study: Study, run: Run, names: tuple[str, ...]) -> float:
    """The root mean square distance of the draws from the truth: bias and spread together."""
    return float(np.sqrt(((flat(study, run, names) - stacked(study.data(run), names)) ** 2).mean()))


def acceptance(study: Study, run: Run) -> np.ndarray:
    """Percentages over the whole run: of all proposals, and of those for u, v and f."""
    stats = study.whole(run)["sample_stats"]
    rates = [100 * float(stats[f"accept_{block}"].mean()) for block in "uvf"]
    return np.array([np.mean(rates), *rates])


def largest_drop(misfit: np.ndarray) -> float:
    """The largest fall in one sweep as a share of the whole fall, in the median chain."""
    drops = -np.diff(misfit, axis=1).min(axis=1)
    return float(np.median(drops / np.ptp(misfit, axis=1)))


def step_variants(run: Run) -> list[Run]:
    """The run with each choice of steps that the paper tried on its problem."""
    return [replace(run, steps=x.steps) for x in PAPER_RATES if x.problem == run.problem]


def simulated(study: Study, problems: tuple[str, ...] = ("graph", "Toeplitz")) -> list[Run]:
    return [Run(problem, truth) for problem in problems for truth in study.truths]


def _case(run: Run) -> Row:
    return {"table": f"{run.problem} {run.truth or ''}".strip()}


def acceptance_table(study: Study) -> pd.DataFrame:
    rows = []
    for run, published in PAPER_RATES.items():
        if run.problem == "Europe" and not study.europe:
            continue
        truths = (0,) if run.problem == "Europe" else study.truths
        rates = np.array([acceptance(study, replace(run, truth=truth)) for truth in truths])
        overall = rates[:, 0]
        rows.append(
            {
                "problem": run.problem,
                "solver": "exact" if run.epsilon is None else "Sinkhorn",
                "steps": ", ".join(map(str, run.steps)),
                "paper": published,
                "ours": "{:.0f} ({:.0f}, {:.0f}, {:.0f})".format(*rates.mean(axis=0)),
                "over truths": f"{overall.min():.0f} to {overall.max():.0f}" * (len(truths) > 1),
            }
        )
    return pd.DataFrame(rows)


def steps_do_not_matter(study: Study) -> Iterator[Row]:
    for run in simulated(study, ("graph", "Toeplitz", "general")):
        found = r_hat(study, step_variants(run))
        yield _case(run) | {"R-hat": found, "holds": found <= SAME_R_HAT}


def solvers_agree(study: Study) -> Iterator[Row]:
    for exact in simulated(study):
        near, wide = (replace(exact, epsilon=epsilon) for epsilon in (0.04, 0.1))
        row = {
            f"shift in {label}": shift(flat(study, exact, names), flat(study, near, names))
            for label, names in (("p, q", MARGINS), ("f", COST))
        }
        similar = max(row.values()) <= SIMILAR_SHIFT
        flatter = variance_ratio(study, wide, near, COST)
        row |= {"variance of f, 0.1 / 0.04": flatter}
        yield _case(exact) | row | {"holds": similar and flatter > 1}


def solvers_fit_alike(study: Study) -> Iterator[Row]:
    for run in simulated(study):
        exact = replace(run, data_epsilon=0.04)
        sinkhorn = replace(exact, epsilon=0.04)
        row = {
            f"error in {label}, exact / Sinkhorn": error(study, exact, names)
            / error(study, sinkhorn, names)
            for label, names in (("p, q", MARGINS), ("f", COST))
        }
        alike = all(1 / SIMILAR_ERROR <= ratio <= SIMILAR_ERROR for ratio in row.values())
        yield _case(run) | row | {"holds": alike}


def noise_widens(study: Study) -> Iterator[Row]:
    for run in simulated(study):
        noisy = replace(run, sigma=0.1)
        row = {
            f"variance of {label}, 10% / 4%": variance_ratio(study, noisy, run, names)
            for label, names in (("p, q", MARGINS), ("f", COST))
        }
        yield _case(run) | row | {"holds": min(row.values()) > 1}


def sinkhorn_is_smoother(study: Study) -> Iterator[Row]:
    for exact in simulated(study) + [EUROPE_EXACT] * bool(study.europe):
        runs = exact, replace(exact, epsilon=0.04)
        rates = [acceptance(study, run)[0] for run in runs]
        drops = [largest_drop(study.opening_misfit(run).values) for run in runs]
        yield _case(exact) | {
            "accepted, exact": f"{rates[0]:.0f}%",
            "accepted, Sinkhorn": f"{rates[1]:.0f}%",
            "largest drop, exact": drops[0],
            "largest drop, Sinkhorn": drops[1],
            "holds": rates[1] > rates[0] and drops[0] >= JUMPIER * drops[1],
        }


def sinkhorn_fits_europe_better(study: Study) -> Iterator[Row]:
    if not study.europe:
        return
    runs = EUROPE_EXACT, EUROPE_SINKHORN
    exact, sinkhorn = (study.posterior(run)["misfit"] for run in runs)
    yield _case(EUROPE_EXACT) | {
        "mean misfit, exact": float(exact.mean()),
        "mean misfit, Sinkhorn": float(sinkhorn.mean()),
        "least, exact": float(exact.min()),
        "least, Sinkhorn": float(sinkhorn.min()),
        "R-hat": max(r_hat(study, [run]) for run in runs),
        "holds": bool(sinkhorn.mean() < exact.mean()),
    }


def general_cost_is_not_learned(study: Study) -> Iterator[Row]:
    for run in simulated(study, ("general",)):
        margins, truth = flat(study, run, MARGINS), stacked(study.data(run), MARGINS)
        weights = np.random.default_rng(0).uniform(size=(100_000, truth.size // 2))
        prior_variance = (weights / weights.sum(axis=1, keepdims=True)).var()
        learned = 1 - margins.var(0).mean() / prior_variance
        cost_learned = 1 - 12 * flat(study, run, COST).var(0).mean()
        lower, upper = np.quantile(margins, [0.05, 0.95], axis=0)
        covered = (lower < truth) & (truth < upper)
        yield _case(run) | {
            "contraction of p, q": learned,
            "in 90% interval": f"{covered.sum()} of {covered.size}",
            "contraction of f": cost_learned,
            "holds": learned >= LEARNED and cost_learned <= UNLEARNED,
        }


def penalty_does_not_matter(study: Study) -> Iterator[Row]:
    for run in simulated(study, ("graph",)):
        smooth = replace(run, epsilon=0.04)
        exact = r_hat(study, [run, *(replace(run, penalty=x) for x in LARGE_PENALTIES)])
        sinkhorn = r_hat(study, [smooth, replace(smooth, penalty=LARGE_PENALTIES[0])])
        yield _case(run) | {
            "exact: 1, 10, 100": exact,
            "Sinkhorn: 1, 10": sinkhorn,
            "exact: 0.05, 10": r_hat(study, [run, replace(run, penalty=SMALL_PENALTY)]),
            "holds": max(exact, sinkhorn) <= SAME_R_HAT,
        }


@dataclass(frozen=True)
class Claim:
    statement: str
    measure: Callable[[Study], Iterator[Row]]


CLAIMS = [
    Claim("The step sizes do not change the posterior", steps_do_not_matter),
    Claim("Sinkhorn is like the exact solver at epsilon 0.04, and flatter at 0.1", solvers_agree),
    Claim("On a table made by Sinkhorn, both solvers do about as well", solvers_fit_alike),
    Claim("More noise widens the posterior", noise_widens),
    Claim("Sinkhorn accepts more, and its misfit falls without jumps", sinkhorn_is_smoother),
    Claim("Sinkhorn fits the European table better", sinkhorn_fits_europe_better),
    Claim("A general cost is not learned, but the margins are", general_cost_is_not_learned),
    Claim("A large enough penalty has no effect", penalty_does_not_matter),
]

"""Whether the chains can be trusted, and what to do if not."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.results.ranks import r_hat_and_bulk_ess
from pymc_iot.tables.messages import listing

MOST_R_HAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.005
FEWEST_DRAWS = 8
MOST_PARETO_K = 0.7
EVEN_WEIGHTS = 0.5
"""Log weights within this range have no tail, and a shape fitted to one would be noise."""
MOST_SHIFT = 0.25
MOST_MARGIN_ERROR = 0.1


@dataclass(frozen=True)
class Problem:
    kind: Literal["partial", "too short", "one chain", "divergent", "not normal"]
    finding: str
    remedy: str


@dataclass(frozen=True)
class Convergence:
    table: pd.DataFrame
    """``r_hat``, ``ess_bulk`` and ``ess_tail`` of all that varies, indexed like ``p[DE]``."""
    divergences: int
    problems: list[Problem]
    """Empty if the chains have converged."""


def element_names(array: xr.DataArray) -> list[str]:
    """Names such as ``p[DE]`` for the elements of one draw, in row-major order."""
    labels = [array[dim].values for dim in array.dims if dim not in ("chain", "draw")]
    if not labels:
        return [str(array.name)]
    product = pd.MultiIndex.from_product(labels)
    return [f"{array.name}[{', '.join(map(str, index))}]" for index in product]


def _diagnostics(posterior: xr.Dataset, tails: bool) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    frames = []
    for array in posterior.values():
        values = array.transpose("chain", "draw", ...).values
        values = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0).astype(float)
        varies = (values != values[:, :1, :1]).any(axis=(1, 2))
        values, columns = values[varies], dict.fromkeys(["r_hat", "ess_bulk", "ess_tail"], np.nan)
        if values.size and values.shape[2] >= FEWEST_DRAWS:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                r_hat, columns["ess_bulk"] = r_hat_and_bulk_ess(values)
                columns["r_hat"] = r_hat if values.shape[1] > 1 else np.nan
                if tails:
                    columns["ess_tail"] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        frames.append(pd.DataFrame(columns, np.array(element_names(array))[varies]))
    return pd.concat(frames)


def approximation_problems(posterior: xr.Dataset) -> list[Problem]:
    """Laplace's draws are independent, so what can be wrong is their distribution or number."""
    k, shift = (posterior.attrs[x] for x in ("pareto_k", "importance_shift"))
    problems = []
    if k > MOST_PARETO_K or shift > MOST_SHIFT:
        why = f"its importance weights move a mean by {shift:.2f} standard deviations"
        if k > MOST_PARETO_K:
            why = f"the Pareto k of its importance weights is {k:.2f}, above {MOST_PARETO_K}"
        finding = f"The Laplace approximation is not to be trusted here: {why}."
        problems.append(Problem("not normal", finding, "Use method 'nuts'."))
    if (error := posterior.attrs.get("margin_error", 0)) > MOST_MARGIN_ERROR:
        finding = (
            "The cost is so uncertain that the Laplace approximation may have some places' "
            f"totals wrong by {error:.0%}."
        )
        problems.append(Problem("not normal", finding, "Use method 'nuts'."))
    if (count := posterior.sizes["chain"] * posterior.sizes["draw"]) < LEAST_ESS:
        finding = f"{count} draws are too few to check the approximation: {LEAST_ESS} are wanted."
        problems.append(Problem("too short", finding, "Take more draws."))
    return problems


def convergence(idata: xr.DataTree, hidden: Iterable[str] = (), tails: bool = True) -> Convergence:
    """Check R-hat, effective sample size and divergences against the usual limits.

    `hidden` names variables to leave out, such as a sampler's coordinates. No limit applies to
    ``ess_tail``, which takes half of the time, and without `tails` it is NaN.
    """
    posterior = idata["posterior"].to_dataset()
    if set(posterior) - (hidden := set(hidden)):
        posterior = posterior.drop_vars(hidden, errors="ignore")
    if posterior.attrs.get("method") == "laplace":
        nothing = pd.DataFrame([], pd.Index([], str), ["r_hat", "ess_bulk", "ess_tail"], float)
        return Convergence(nothing, 0, approximation_problems(posterior))
    stats = idata["sample_stats"].to_dataset() if "sample_stats" in idata else xr.Dataset()
    table = _diagnostics(posterior, tails)
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    longer = "Run longer, with more draws and more tuning."
    if "diverging" not in stats:
        longer = "Run longer (raise thin); if chains still disagree, set temperatures to 6."

    problems = []
    if posterior.attrs.get("partial"):
        stage = " during warm-up" if posterior.attrs.get("warmup_only") else ""
        finding = f"The run was interrupted{stage}, so these results are partial."
        problems.append(Problem("partial", finding, "Run it to the end before using them."))
    if posterior.sizes["draw"] < FEWEST_DRAWS or table.empty:
        finding = "The chains are too short to check, or never moved."
        problems.append(Problem("too short", finding, longer))
    elif posterior.sizes["chain"] < 2:
        finding = "One chain cannot show convergence."
        problems.append(Problem("one chain", finding, "Run four chains."))
    apart = table["r_hat"][table["r_hat"] > MOST_R_HAT].sort_values(ascending=False)
    if len(apart):
        finding = (
            f"The chains have not converged: they disagree on {len(apart):,} of {len(table):,} "
            f"quantities, with R-hat up to {apart.iloc[0]:.3f} ({listing(apart.index, 4)})."
        )
        problems.append(Problem("too short", finding, longer))
    scarce = table["ess_bulk"][table["ess_bulk"] < LEAST_ESS].sort_values()
    if len(scarce):
        finding = (
            f"There are too few independent draws: an effective sample size of {int(scarce.min())}"
            f", where {LEAST_ESS} is wanted ({listing(scarce.index, 4)})."
        )
        if (
            "maxdepth_reached" in stats
            and (share := float(stats["maxdepth_reached"].mean())) > 0.05
        ):
            finding += f" {share:.0%} of draws reached the largest tree depth."
        problems.append(Problem("too short", finding, longer))
    if divergences > MOST_DIVERGENT * posterior.sizes["chain"] * posterior.sizes["draw"]:
        finding = f"{divergences:,} steps diverged, so part of the posterior may be missing."
        problems.append(Problem("divergent", finding, "Raise target_accept to 0.99."))
    return Convergence(table, divergences, problems)

"""Free margins with a cost that is linear in its parameters: a gravity model.

Its posterior splits into a small one of the cost's and the noise's parameters, and one of each
place's totals. The variable ``flow`` carries what that takes, so copies and pickles keep it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_iot.backend.distributions import carried_by
from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.gravity.effects import in_cells
from pymc_iot.gravity.regression import CostFunction, NotConvergedError, PoissonFit, fit_poisson
from pymc_iot.gravity.scaling import Scaler
from pymc_iot.model.likelihood import Inputs
from pymc_iot.model.quasi import factors
from pymc_iot.model.quasi.likelihood import NAME, QuasiLikelihood, fixed_values
from pymc_iot.model.quasi.linearised import Linearised
from pymc_iot.model.quasi.statistics import Statistics
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table, data

MOST_PARAMETERS = 200
SAMPLED_CELLS = 10_000
FEWEST_ELIMINATED, FEWEST_PLACES = 1600, 30
FEWEST_KNOWN_TOTALS = 110
MARGINS = (*factors.EFFECTS, "intercept")
FROM_MARGINS = ("p", "q", "total", NAME, "flow")


@dataclass(frozen=True)
class Gravity:
    """Arrays have one axis of strata. Origins and then destinations share the last of `effects`."""

    spec: Specification
    coordinates: Variable
    """The cost's parameters, as the regression's vector."""
    evidence: Variable
    """The log-likelihood of the cost's and the noise's parameters, as a quadratic."""
    cost: CostFunction
    basis: np.ndarray
    point: np.ndarray
    mean: np.ndarray
    effects: np.ndarray
    """With the net cost at `point`, they give `mean`."""
    effect_slopes: np.ndarray
    """How they follow each coordinate, to leave the totals as they are."""
    slopes: np.ndarray | None
    """What is then left of the cost's slopes. A large table keeps them only for NUTS."""
    axes: np.ndarray
    slope_variances: np.ndarray
    """Along each of those axes, the mean square of what is left, over each place's flows."""
    precisions: np.ndarray
    """Of the log of each place's total."""
    balances: np.ndarray | None
    """The precision of log(moves out / moves in), where that stands in for the column's total."""
    spread: float
    """Of the effects' prior."""
    cells: tuple[np.ndarray, np.ndarray] | None = None
    """For Poisson counts, the weighted means and the slopes of a sample of the cells."""
    statistics: Statistics | None = None
    """Of the quasi-likelihood, if that is the likelihood."""

    @property
    def table(self) -> Table:
        return self.spec.table

    @property
    def is_second_order(self) -> bool:
        """Whether the margins follow the cost only to second order, with no table for a draw."""
        return self.slopes is None

    def growth(self, moves: np.ndarray) -> np.ndarray:
        """What `effect_slopes` leave in the log of each total: (strata, moves, places)."""
        return (moves @ self.axes) ** 2 / 2 @ self.slope_variances.swapaxes(0, 1)

    def usual_growth(self, moves: np.ndarray) -> np.ndarray:
        return np.tensordot(((moves @ self.axes) ** 2).mean(axis=0) / 2, self.slope_variances, 1)

    def margin_error(self, moves: np.ndarray) -> float:
        """That growth at a typical one of these moves, for a place that has much of it."""
        return float(np.quantile(self.usual_growth(moves), 0.9))

    def about(self, point: np.ndarray) -> "Gravity":
        """The same, with the effects that give the totals at other coordinates."""
        flows, seen = (
            x.reshape(self.mean.shape) for x in (self.table.counted, self.table.regressed)
        )
        fit = fit_poisson(flows, seen, self.cost, start=point, directions=np.zeros((point.size, 0)))
        fit.basis = self.basis
        moved = {name: getattr(fit, name) for name in ("point", "mean", "effects", "effect_slopes")}
        return replace(self, slope_variances=fit.slope_variances(), **moved)

    def remainder(self, moves: np.ndarray) -> np.ndarray | float:
        """What the quadratic leaves out of the log-likelihood, for each row of coordinates."""
        if self.cells is None:
            return 0.0
        means, slopes = self.cells
        shifts = (-part @ slopes for part in np.array_split(moves, 1 + len(moves) // 20))
        with np.errstate(all="ignore"):
            return np.concatenate([(x + x**2 / 2 - np.expm1(x)) @ means for x in shifts])


def _from(
    spec: Specification, fit: PoissonFit, coordinates: Variable, is_second_order: bool, **rest: Any
) -> Gravity:
    return Gravity(
        spec,
        coordinates,
        cost=fit.cost,
        basis=fit.basis,
        point=fit.point,
        mean=fit.mean,
        effects=fit.effects,
        effect_slopes=fit.effect_slopes,
        slopes=None if is_second_order else fit.slopes,
        axes=fit.information @ fit.basis,
        slope_variances=fit.slope_variances(),
        spread=spec.noise.size_spread(spec.table),
        **rest,
    )


def _of_counts(spec: Specification, cost: Linearised, inputs: Inputs) -> Gravity | None:
    table = spec.table
    if not (cost.is_linear and 0 < cost.size <= MOST_PARAMETERS):
        return None
    flows = table.counted.reshape(-1, *table.allowed.shape)
    try:
        fit = fit_poisson(flows, table.seen.reshape(flows.shape), cost)
    except NotConvergedError:
        return None
    move = (coordinates := cost.coordinates.symbolic(inputs)) - data(fit.point)
    evidence = (move * (data(fit.score) - pt.dot(data(fit.information), move) / 2)).sum()
    means, slopes = fit.weights.ravel(), fit.slopes.reshape(cost.size, -1)
    if means.size > SAMPLED_CELLS:
        scaled = slopes / np.sqrt(np.diag(fit.information).clip(1))[:, None]
        chances = means * (scaled**2).sum(axis=0) ** 1.5
        chances /= chances.sum()
        marks = (np.arange(SAMPLED_CELLS) + 0.5) / SAMPLED_CELLS
        cells = np.searchsorted(chances.cumsum(), marks)
        means, slopes = means[cells] / (SAMPLED_CELLS * chances[cells]), slopes[:, cells]
    rest = {"precisions": margins(fit.weights), "balances": None, "cells": (means, slopes)}
    return _from(spec, fit, coordinates, table.is_large, evidence=evidence, **rest)


def _of_statistics(
    spec: Specification, statistics: Any, inputs: Inputs, is_second_order: bool
) -> Gravity | None:
    if not (statistics.cost.is_linear and statistics.cost.size):
        return None
    outflows, inflows, balances = statistics.total_precisions
    evidence = factors.cost_factor(statistics, inputs) + statistics.peak.log_likelihood(inputs)
    gravity = _from(
        spec,
        statistics.fit,
        statistics.cost.coordinates.symbolic(inputs),
        is_second_order,
        evidence=pt.as_tensor(evidence),
        precisions=np.concatenate([outflows, inflows], axis=1),
        balances=balances if balances.any() else None,
        statistics=statistics,
    )
    if statistics.moments is None:
        return gravity
    log_kernel, effect_slopes, slopes = statistics.orthogonalised
    slopes = slopes - in_cells(effect_slopes, len(spec.table.origins))
    totals = margins(statistics.mean * statistics.seen)
    if (
        is_second_order
        or (effects := Scaler()(np.exp(log_kernel) * statistics.seen, totals)) is None
    ):
        return None
    mean = np.exp(log_kernel + in_cells(effects, len(spec.table.origins)))
    weights, axes = mean * statistics.seen, np.eye(len(slopes))
    variances = ratio(margins(slopes**2 * weights), totals)
    own = {
        "effect_slopes": effect_slopes,
        "slopes": slopes,
        "axes": axes,
        "slope_variances": variances,
    }
    return replace(gravity, mean=mean, effects=effects, **own)


def beside_margins(model: pm.Model) -> list[Variable]:
    """The model's random variables and potentials that do not depend on the margins."""
    own = {model[name] for name in MARGINS}
    return [x for x in model.basic_RVs + model.potentials if own.isdisjoint(ancestors([x]))]


def log_priors_of_margins(model: pm.Model) -> dict[str, Variable]:
    """By name, as functions of the model's own variables."""
    return {name: pm.logp(model[name], model[name], warn_rvs=False).sum() for name in MARGINS}


def gravity_cells(model: pm.Model) -> int:
    """The size of the table, if the model may be a gravity model, and otherwise 0.

    It may have been added to, so long as nothing added depends on its margins.
    """
    likelihood, _ = carried_by(model.named_vars.get("flow"))
    if getattr(likelihood, "gravity", None) is None or model["flow"] not in model.observed_RVs:
        return 0
    own = {model.named_vars.get(name) for name in MARGINS}
    observed = getattr(model.rvs_to_values[model["flow"]], "data", None)
    if not own <= set(model.free_RVs) or "total" not in {x.name for x in model.deterministics}:
        return 0
    if not np.array_equal(observed, likelihood.noise.scored_values(likelihood.table)):  # type: ignore[arg-type]
        return 0
    added = [x for name, x in model.named_vars.items() if name not in MARGINS + FROM_MARGINS]
    return likelihood.table.seen.size if own.isdisjoint(ancestors(added)) else 0


def gravity_of(model: pm.Model, for_nuts: bool = False) -> Gravity | None:
    if not gravity_cells(model):
        return None
    likelihood, inputs = carried_by(model["flow"])
    spec, cost = likelihood.gravity
    if isinstance(likelihood, QuasiLikelihood):
        statistics = likelihood.statistics(likelihood.held_in(inputs))
        return _of_statistics(spec, statistics, inputs, spec.table.is_large and not for_nuts)
    return _of_counts(spec, cost.holding(fixed_values(inputs, cost.references)), inputs)


def takes_hours(model: pm.Model) -> bool:
    """Whether "auto" should be Laplace's method."""
    gravity = gravity_cells(model) > factors.MOST_ORTHOGONALISED and gravity_of(model)
    return bool(gravity and not gravity.spec.has_pair_effects)


def spares_nuts(model: pm.Model) -> bool:
    """Whether NUTS should leave the margins to be drawn from their totals.

    A small table is sampled whole in seconds, and a place with no data has no total. On the
    largest, the totals are not orthogonal to the cost. Totals that are taken as known hold the
    effects to a narrow, curved ridge, along which NUTS is slow unless they are few.
    """
    likelihood = carried_by(model["flow"])[0] if gravity_cells(model) else None
    if not isinstance(likelihood, QuasiLikelihood):
        return False
    if likelihood.table.allowed.size > factors.MOST_ORTHOGONALISED:
        return False
    seen = likelihood.table.seen
    rows, columns = seen.any(-1), seen.any(-2)
    is_wide = seen.size >= FEWEST_ELIMINATED and min(seen.shape[-2:]) >= FEWEST_PLACES
    is_ridge = likelihood.noise.quasi == "always" and not likelihood.table.has_gaps
    is_ridge &= rows.size + columns.size > FEWEST_KNOWN_TOTALS
    return bool((is_wide or is_ridge) and rows.all() and columns.all())

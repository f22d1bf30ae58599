"""Free margins with a cost that is linear in its parameters: a gravity model.

Its posterior splits into a small one of the cost's and the noise's parameters, and one of each
place's totals. What that takes is kept beside the model, for a sampler that can use it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise.standard import Poisson
from pymc_iot.model.quasi.linearised import Coordinates, Linearised
from pymc_iot.model.quasi.regression import NotConvergedError, Regression
from pymc_iot.model.quasi.shear import EFFECTS
from pymc_iot.model.quasi.summary import Summary
from pymc_iot.model.scope import Scope
from pymc_iot.model.specification import Specification
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

MOST_PARAMETERS = 200
SAMPLED_CELLS = 10_000


@dataclass(frozen=True)
class Gravity:
    """Arrays have one axis of strata. Origins and then destinations share the last of `effects`."""

    spec: Specification
    coordinates: Coordinates
    evidence: Variable
    """The log-likelihood of the cost's and the noise's parameters, as a quadratic."""
    point: np.ndarray
    mean: np.ndarray
    effects: np.ndarray
    """With the net cost at `point`, they give `mean`."""
    effect_slopes: np.ndarray
    """How they follow each coordinate, to leave the totals as they are."""
    slopes: np.ndarray | None
    """What is then left of the cost's slopes. A large table does without."""
    axes: np.ndarray
    bending: np.ndarray
    """Along each of those axes, the mean square of what is left, over each place's flows."""
    precisions: np.ndarray
    """Of the log of each place's total."""
    balances: np.ndarray | None
    """The precision of log(moves out / moves in), where that stands in for the column's total."""
    spread: float
    """Of the effects' prior."""
    cells: tuple[np.ndarray, np.ndarray] | None = None
    """For Poisson counts, the weighted means and the slopes of a sample of the cells."""

    @property
    def table(self) -> Table:
        return self.spec.table

    def growth(self, moves: np.ndarray) -> np.ndarray:
        """What `effect_slopes` leave in the log of each total: (strata, moves, places)."""
        return (moves @ self.axes) ** 2 / 2 @ self.bending.swapaxes(0, 1)

    def usual_growth(self, moves: np.ndarray) -> np.ndarray:
        return np.tensordot(((moves @ self.axes) ** 2).mean(axis=0) / 2, self.bending, 1)

    def margin_error(self, moves: np.ndarray) -> float:
        """That growth at a typical one of these moves, for a place that has much of it."""
        return float(np.quantile(self.usual_growth(moves), 0.9))

    def remainder(self, moves: np.ndarray) -> np.ndarray | float:
        """What the quadratic leaves out of the log-likelihood, for each row of coordinates."""
        if self.cells is None:
            return 0.0
        means, slopes = self.cells
        shifts = (-part @ slopes for part in np.array_split(moves, 1 + len(moves) // 20))
        with np.errstate(all="ignore"):
            return np.concatenate([(x + x**2 / 2 - np.expm1(x)) @ means for x in shifts])


def _from(spec: Specification, fit: Regression, cost: Linearised, **rest: Any) -> Gravity:
    return Gravity(
        spec,
        cost.coordinates,
        point=fit.point,
        mean=fit.mean,
        effects=fit.effects,
        effect_slopes=fit.effect_slopes,
        slopes=None if spec.table.is_large else fit.slopes,
        axes=fit.information @ fit.basis,
        bending=fit.bending(),
        spread=spec.noise.size_spread(spec.table),
        **rest,
    )


def _of_counts(spec: Specification, net: Variable, inputs: dict[Variable, Any]) -> Gravity | None:
    table, coordinates = spec.table, Coordinates(inputs)
    if not 0 < coordinates.size <= MOST_PARAMETERS:
        return None
    if not (cost := Linearised(net, coordinates, table.seen.shape)).is_linear:
        return None
    flows = table.counted.reshape(-1, *table.allowed.shape)
    try:
        fit = Regression(flows, table.seen.reshape(flows.shape), cost)
    except NotConvergedError:
        return None
    move = coordinates.symbolic() - data(fit.point)
    evidence = (move * (data(fit.score) - pt.dot(data(fit.information), move) / 2)).sum()
    means, slopes = fit.weights.ravel(), fit.slopes.reshape(cost.size, -1)
    if means.size > SAMPLED_CELLS:
        scaled = slopes / np.sqrt(np.diag(fit.information).clip(1))[:, None]
        chances = means * (scaled**2).sum(axis=0) ** 1.5
        chances /= chances.sum()
        marks = (np.arange(SAMPLED_CELLS) + 0.5) / SAMPLED_CELLS
        cells = np.searchsorted(chances.cumsum(), marks)
        means, slopes = means[cells] / (SAMPLED_CELLS * chances[cells]), slopes[:, cells]
    totals = np.concatenate([fit.weights.sum(axis=2), fit.weights.sum(axis=1)], axis=1)
    return _from(
        spec, fit, cost, evidence=evidence, precisions=totals, balances=None, cells=(means, slopes)
    )


@dataclass
class _Note:
    terms: list[Any]
    table: Table
    find: Callable[[], Gravity | None]


_notes: WeakKeyDictionary[Any, _Note] = WeakKeyDictionary()


def _terms(model: pm.Model) -> list[Any]:
    return [*model.basic_RVs, *model.potentials, *model.deterministics]


def remember(spec: Specification, scope: Scope, net: Variable, summary: Summary | None) -> None:
    """Note the structure of the model that has just been built, if it has it."""
    model, table = pm.modelcontext(None), spec.table
    unusual = (
        table.sources
        or table.drift
        or scope.pooled
        or scope.replaced & {*EFFECTS, "total", "intercept"}
    )
    if spec.margins != "free" or unusual or any(x.is_per_pair or x.is_flexible for x in spec.terms):
        return
    if summary is None and type(spec.noise) is Poisson:
        inputs = {model[name]: link for name, link in scope.cost_inputs.items()}
        _notes[model] = _Note(_terms(model), table, cache(partial(_of_counts, spec, net, inputs)))
    elif summary is not None and summary.cost.is_linear and summary.cost.size:
        rows, columns, balances = (x.reshape(len(summary.mean), -1) for x in summary.precisions)
        gravity = _from(
            spec,
            summary.fit,
            summary.cost,
            evidence=pt.as_tensor(summary.of_parameters),
            precisions=np.concatenate([rows, columns], axis=1),
            balances=balances if balances.any() else None,
        )
        _notes[model] = _Note(_terms(model), table, lambda: gravity)


def table_of(model: pm.Model) -> Table | None:
    """None unless the model may be a gravity model, and was not added to, copied or unpickled."""
    note = _notes.get(model)
    return note.table if note and note.terms == _terms(model) else None


def gravity_of(model: pm.Model) -> Gravity | None:
    if table_of(model) is None:
        return None
    with model:
        return _notes[model].find()

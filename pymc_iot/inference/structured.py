"""Sample a gravity model with its margins eliminated, and then draw those from their totals."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import grad

from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.evaluation import Program, evaluate
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.inference import finish, groups, laplace
from pymc_iot.inference.climbing import highest_point
from pymc_iot.inference.densities import Density
from pymc_iot.inference.gravity_posterior import Gravity, beside_margins
from pymc_iot.inference.prior import prior_groups
from pymc_iot.inference.run import Draws, Run, Schedule
from pymc_iot.inference.space import Space
from pymc_iot.inference.totals import MOST_KEPT, Totals
from pymc_iot.model.quasi.factors import EFFECTS

LARGE_DRAWS = 250
NEGLIGIBLE = 0.1
"""Of a total's standard deviation."""
MOST_CLIMBED = 20_000
"""With more cells, `find_map` leaves the general search for this path."""


class Reduced:
    """The posterior of the cost's and the noise's parameters alone, under the model's priors."""

    def __init__(self, model: pm.Model, gravity: Gravity, jacobian: bool) -> None:
        self.gravity, self.space = gravity, Space(model, box=False, only=beside_margins(model))
        self.space.potentials.append(gravity.evidence)
        (self.coordinates,) = self.space.express([gravity.coordinates])
        prior, likelihood, _ = self.space.log_density(jacobian)
        self.logp = prior + likelihood

    def density(self) -> Density:
        space = self.space
        program = Program(space.inputs, [self.logp, *grad(self.logp, space.inputs)]).fold()

        def density(x: np.ndarray) -> np.ndarray:
            value, *slopes = program(*space.unpack(x).values())
            return np.concatenate([[value, 0.0], *map(np.ravel, slopes)])

        return density

    def moves(self, points: np.ndarray) -> np.ndarray:
        """How far each point lies from the regression's, in the cost's coordinates."""
        return evaluate_draws([self.coordinates], self.space.unpack(points))[0] - self.gravity.point

    def checked_logp(self, points: np.ndarray) -> np.ndarray:
        (quadratic,) = evaluate_draws([self.logp], self.space.unpack(points))
        return quadratic + self.gravity.remainder(self.moves(points))


def _unconstrained(model: pm.Model, effects: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    forward = [model.rvs_to_transforms[model[x]].forward(pt.constant(effects[x])) for x in EFFECTS]
    return effects | dict(zip(EFFECTS, evaluate(forward), strict=True))


def _margins(
    gravity: Gravity, moves: np.ndarray, rng: np.random.Generator, threads: int
) -> dict[str, Any]:
    if gravity.is_second_order:
        totals = Totals(gravity, moves, rng)
        return totals.effects() | totals.margins()
    # Few enough draws at a time are each scaled with their own cost, which is slower.
    matters = (
        gravity.margin_error(moves) > NEGLIGIBLE * np.quantile(gravity.precisions, 0.9) ** -0.5
    )
    parts = min(1 + matters * (len(moves) * gravity.mean.size // MOST_KEPT), len(moves) // 10 + 1)
    found = [Totals(gravity, x, rng, threads).effects() for x in np.array_split(moves, parts)]
    return {name: np.concatenate([x[name] for x in found]) for name in found[0]}


def approximate(reduced: Reduced, schedule: Schedule, seed: np.random.SeedSequence) -> Run:
    """Laplace's method, on the cost's and the noise's parameters."""
    density, rng = reduced.density(), np.random.default_rng(seed)
    normal = laplace.normal_at(density, highest_point(reduced.space, density, rng, 1)[0])
    return laplace.draw(normal, schedule, rng, reduced.checked_logp)


def with_margins(
    reduced: Reduced, schedule: Schedule, run: Run, rng: np.random.Generator, extras: bool
) -> xr.DataTree:
    """The result, with the margins drawn given each draw of the other parameters."""
    gravity, space, model = reduced.gravity, reduced.space, reduced.space.model
    is_second_order = gravity.is_second_order
    if not run.kept.positions.size:  # It was stopped during warm-up.
        return finish.assemble(space, schedule, run, rng, False)
    points, shape = run.kept.positions.reshape(-1, space.size), run.kept.positions.shape[:2]
    centre = (moves := reduced.moves(points)).mean(axis=0)
    if is_second_order and gravity.margin_error(centre[None]) > NEGLIGIBLE / 10:
        # A prior holds the cost too far from the regression's for the margins to follow it there.
        gravity, moves = gravity.about(gravity.point + centre), moves - centre
    found = _margins(gravity, moves, rng, schedule.cores)
    run.attrs |= {
        "margins_eliminated": 1,
        "large_table": int(is_second_order),
        "margin_error": gravity.margin_error(moves) * is_second_order,
    }
    if not is_second_order:
        found = _unconstrained(model, found) | {x.name: points[:, x.cells] for x in space.blocks}
        space = Space(model, box=False)
        parts = [found[x.name].reshape(*shape, -1) for x in space.blocks]
        run.kept = Draws(np.concatenate(parts, axis=-1), run.kept.stats)
    idata = finish.assemble(space, schedule, run, rng, extras and not is_second_order)
    if is_second_order:
        if extras:
            with groups.optional("The result's prior"):
                idata.update({x: xr.DataTree(y) for x, y in prior_groups(space, rng).items()})
        arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in found.items()}
        margins = groups.dataset(model, arrays, SAMPLE_DIMS)
        idata["posterior"] = idata["posterior"].to_dataset().assign(margins)
        observed = {"flow": model.rvs_to_values[model["flow"]].data}
        idata["observed_data"] = groups.dataset(model, observed)
    return idata


def find_map(model: pm.Model, gravity: Gravity) -> xr.Dataset:
    reduced = Reduced(model, gravity, jacobian=False)
    space = reduced.space
    point = highest_point(space, reduced.density(), np.random.default_rng(0), 1)[0]
    totals = Totals(gravity, reduced.moves(point[None]), None)
    effects = {name: x[0, ...] for name, x in totals.effects().items()}
    outputs = groups.recorded(space)
    found = dict(zip(outputs, evaluate(list(outputs.values()), space.unpack(point)), strict=True))
    found |= effects | {name: x[0] for name, x in totals.margins().items()}
    values = {model.rvs_to_values[model[x]]: y for x, y in _unconstrained(model, effects).items()}
    (logp,) = evaluate([model.logp(jacobian=False)], values | space.unpack(point))
    return groups.dataset(model, found).assign_attrs(lp=float(logp), method="gradient")

"""Sample a gravity model with its margins eliminated, and then draw those from their totals."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.gradient import grad

from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.evaluation import Program, evaluate
from pymc_iot.inference import finish, groups, laplace
from pymc_iot.inference.climbing import highest_point
from pymc_iot.inference.densities import Density
from pymc_iot.inference.gravity_posterior import MARGINS, Gravity, beside_margins
from pymc_iot.inference.margin_draws import draw_margins
from pymc_iot.inference.margin_groups import MarginGroups
from pymc_iot.inference.run import Run, Schedule
from pymc_iot.inference.space import Space
from pymc_iot.inference.totals import NEGLIGIBLE

LARGE_DRAWS = 250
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
        return finish.assemble(space, schedule, run, False)
    moves = reduced.moves(run.kept.positions.reshape(-1, space.size))
    centre = moves.mean(axis=0)
    if is_second_order and gravity.margin_error(centre[None]) > NEGLIGIBLE / 10:
        # A prior holds the cost too far from the regression's for the margins to follow it there.
        gravity, moves = gravity.about(gravity.point + centre), moves - centre
    run.attrs |= {
        "margins_eliminated": 1,
        "large_table": int(is_second_order),
        "margin_error": gravity.margin_error(moves) * is_second_order,
    }
    idata = finish.assemble(space, schedule, run, extras and not is_second_order)
    with groups.optional("Some of the margins' variables"):
        completion, threads = MarginGroups(model, gravity, idata), schedule.cores
        completion.add(draw_margins(gravity, moves, rng, threads, completion.masks), threads)
    if extras:
        whole = space if is_second_order else Space(model, box=False)
        finish.add_prior(idata, whole, rng, schedule.cores)
    return idata


def find_map(model: pm.Model, gravity: Gravity) -> xr.Dataset:
    reduced = Reduced(model, gravity, jacobian=False)
    space = reduced.space
    point = highest_point(space, reduced.density(), np.random.default_rng(0), 1)[0]
    margins = draw_margins(gravity, reduced.moves(point[None]), None).variables
    values = space.unpack(point)
    known = dict(zip(space.free, evaluate(space.express(space.free), values), strict=True))
    for name in MARGINS:
        known[own := model[name]] = margins[name][0, ...]
        forward = way.forward(own) if (way := model.rvs_to_transforms[own]) else own
        values[model.rvs_to_values[own]] = evaluate([forward], known)[0]
    variables = model.free_RVs + model.deterministics
    found = {x.name: y for x, y in zip(variables, evaluate(variables, known), strict=True)}
    (logp,) = evaluate([model.logp(jacobian=False)], values)
    return groups.dataset(model, found).assign_attrs(lp=float(logp), method="gradient")

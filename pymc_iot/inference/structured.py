"""Sample a gravity model with its margins eliminated, and then draw those from their totals."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.gradient import grad

from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.evaluation import Program
from pymc_iot.inference import finish, groups, laplace
from pymc_iot.inference.climbing import highest_point
from pymc_iot.inference.densities import Density
from pymc_iot.inference.gravity_posterior import Gravity, beside_margins
from pymc_iot.inference.margin_draws import draw_margins
from pymc_iot.inference.margin_groups import MarginGroups
from pymc_iot.inference.run import Run, Schedule
from pymc_iot.inference.space import Space
from pymc_iot.inference.totals import NEGLIGIBLE

LARGE_DRAWS = 250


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


def within_reach(gravity: Gravity, moves: np.ndarray) -> tuple[Gravity, np.ndarray]:
    """The same model and moves, centred on the moves' mean if the margins need that.

    A prior may hold the cost too far from the regression's for them to follow it to second order.
    """
    centre = moves.mean(axis=0)
    if gravity.is_second_order and gravity.margin_error(centre[None]) > NEGLIGIBLE / 10:
        return gravity.about(gravity.point + centre), moves - centre
    return gravity, moves


def with_margins(
    reduced: Reduced, schedule: Schedule, run: Run, rng: np.random.Generator, extras: bool
) -> xr.DataTree:
    """The result, with the margins drawn given each draw of the other parameters."""
    gravity, space, model = reduced.gravity, reduced.space, reduced.space.model
    is_second_order = gravity.is_second_order
    if not run.kept.positions.size:  # It was stopped during warm-up.
        return finish.assemble(space, schedule, run, False)
    moves = reduced.moves(run.kept.positions.reshape(-1, space.size))
    gravity, moves = within_reach(gravity, moves)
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

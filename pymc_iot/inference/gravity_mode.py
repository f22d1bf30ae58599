"""The mode of a large gravity model: the cost's and the noise's, and then the margins' there."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.gravity.blocks import Rows, by_blocks, margins
from pymc_iot.gravity.effects import in_cells
from pymc_iot.inference import groups
from pymc_iot.inference.climbing import highest_point
from pymc_iot.inference.gravity_posterior import MARGINS, Gravity, log_priors_of_margins
from pymc_iot.inference.margin_draws import draw_margins, shares_of
from pymc_iot.inference.structured import Reduced, within_reach
from pymc_iot.model.quasi.factors import EFFECTS, LOG_SIZE, MEAN_TABLE

MOST_CLIMBED = 20_000
"""With more cells, `find_map` leaves the general search for this path."""

type Known = dict[Variable, np.ndarray]


def _mean_table(model: pm.Model, gravity: Gravity, move: np.ndarray, known: Known) -> Known:
    """The table of means and its sums, in one pass where the model's graph would take several."""
    inputs, present = carried_by(model["flow"])[1], gravity.table.present
    (a, b), level = (known[model[name]] for name in EFFECTS), known[model["intercept"]]
    effects = np.concatenate([a + level[..., None], b], axis=-1).reshape(gravity.effects.shape)
    point, origins = gravity.point + move, a.shape[-1]

    def means(at: Rows) -> np.ndarray:
        cells = np.exp(in_cells(effects, origins, at) - gravity.cost(point, at))
        return np.where(present[at], cells.reshape(present[at].shape), 0)

    shares = shares_of(margins(table := by_blocks(means, present.shape)), origins)
    found = {model[name]: x for name, x in shares.items()}
    found[inputs[LOG_SIZE]] = np.log(shares["total"]) - level
    return found | ({inputs[MEAN_TABLE]: table} if MEAN_TABLE in inputs else {})


def find_map(model: pm.Model, gravity: Gravity) -> xr.Dataset:
    """As `optimise.find_map`, with the whole model's log-density in ``lp``."""
    reduced = Reduced(model, gravity, jacobian=False)
    space = reduced.space
    point = highest_point(space, reduced.density(), np.random.default_rng(0), 1)[0]
    evidence, *free = space.express([gravity.evidence, *space.free])
    # The flows' own density, below, has the evidence in it.
    of_the_rest, *values = evaluate([reduced.logp - evidence, *free], space.unpack(point))
    known = dict(zip(space.free, values, strict=True))

    gravity, moves = within_reach(gravity, reduced.moves(point[None]))
    drawn = draw_margins(gravity, moves, None).variables
    known |= {model[name]: drawn[name][0, ...] for name in MARGINS}
    if gravity.is_second_order:
        known |= _mean_table(model, gravity, moves[0], known)

    likelihood, inputs = carried_by(flow := model["flow"])
    of_flows = likelihood.total(model.rvs_to_values[flow], inputs)
    density = pt.add(of_flows, *log_priors_of_margins(model).values())
    variables = model.free_RVs + model.deterministics
    of_margins, *values = evaluate([density, *variables], known)
    mode = groups.dataset(model, {x.name: y for x, y in zip(variables, values, strict=True)})
    return mode.assign_attrs(lp=float(of_the_rest + of_margins), method="gradient")

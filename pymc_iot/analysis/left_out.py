"""Score a quasi-likelihood's fit on pairs that were left out.

Importance sampling will not do: it takes the posterior to be the product of the cells' densities.
"""

import numpy as np

from pymc_iot.analysis.draws import at_most
from pymc_iot.analysis.quantities import Quantities
from pymc_iot.analysis.structure import cost_parameters
from pymc_iot.model.fit import Fit, joined
from pymc_iot.model.lazy import pt
from pymc_iot.model.pairs import Pairs
from pymc_iot.model.quasi.regression import gravity_left_out
from pymc_iot.model.table import data
from pymc_iot.model.transport import WithLog


def is_regression(fit: Fit) -> bool:
    """Whether the fit is the Poisson regression on a cost and two sets of effects, and no more."""
    plain = fit.table.singles is None and not any(term.is_per_pair for term in fit.spec.terms)
    return bool(fit.settings["decided"].get("quasi")) and plain


def _linearised(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """A typical net cost, and the ways in which it varies. The draws show what was left free."""
    size = sum(fit.values(name)[0].size for name in cost_parameters(fit))
    few = at_most(fit, 2 * size + 8)
    nets = joined((x["net_cost"] for x in Quantities(fit).batches(few)), few.count)
    if nets.ndim > 3:
        nets = np.broadcast_to(nets, (len(nets), *fit.table.seen.shape))
    nets = nets.reshape(len(nets), -1, *fit.table.allowed.shape)
    centre = nets.mean(axis=0)
    _, spreads, ways = np.linalg.svd((nets - centre).reshape(len(nets), -1), full_matrices=False)
    varying = spreads > 1e-8 * np.linalg.norm(centre)
    return centre, ways[varying][:size].reshape(-1, *centre.shape)


def left_out_density(fit: Fit) -> np.ndarray:
    """Each cell's log density about the mean that it has without its pair, at a few draws."""
    table, noise = fit.table, fit.spec.noise
    flows, seen = (x.reshape(-1, *table.allowed.shape) for x in (table.counted, table.seen))
    centre, ways = _linearised(fit)
    means = gravity_left_out(flows, seen, ways, centre, Pairs(table))
    mean = data(means.clip(1e-3 * table.resolution))
    values = {name: noise.cells(x, table) for name, x in fit.assembly.noise_values.items()}
    other = at_most(fit, 200)
    density = noise.cell_likelihood(table, data(flows[seen]), WithLog(mean, pt.log(mean)), **values)
    other.terms = fit.terms | {"left out": density}
    return joined((batch for (batch,) in other.batches("left out")), other.count)

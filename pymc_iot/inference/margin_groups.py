"""What a result holds of a gravity model's margins, when they were not sampled with the rest."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_iot.backend.batches import evaluate_draws
from pymc_iot.backend.distributions import carried_by
from pymc_iot.backend.graphs import stable
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.inference import groups
from pymc_iot.inference.gravity_posterior import FROM_MARGINS, Gravity, log_priors_of_margins
from pymc_iot.inference.margin_draws import DrawnMargins
from pymc_iot.model.quasi import factors
from pymc_iot.model.quasi.likelihood import NAME


class MarginGroups:
    """Adds the drawn margins to a result, with the deterministics and densities that they enter.

    Those come from the model's own graphs, cut where `DrawnMargins` already has a table's sums.

    Attributes
    ----------
    masks : list of ndarray
        The cells over which the quasi-likelihood needs orthogonalised totals.
    """

    def __init__(self, model: pm.Model, gravity: Gravity, idata: xr.DataTree) -> None:
        self.model, self.gravity, self.idata = model, gravity, idata
        self.masks: list[np.ndarray] = []
        self._totals: list[Variable] = []
        self._graphs: dict[str, dict[str, Variable]] = {"posterior": {}}
        if gravity.is_second_order:
            return
        likelihood, inputs = carried_by(model["flow"])
        derived = {x.name: x for x in model.deterministics if x.name in FROM_MARGINS}
        if gravity.statistics and NAME in derived and not gravity.spec.has_pair_effects:
            derived[NAME] = factors.log_density(
                gravity.statistics, inputs, gravity.spread, self._stand_in
            )
            inputs = {**inputs, NAME: derived[NAME]}
        self._graphs["posterior"] = derived
        if "log_prior" in idata.children:
            self._graphs["log_prior"] = log_priors_of_margins(model)
        if "log_likelihood" in idata.children:
            observed = model.rvs_to_values[model["flow"]]
            self._graphs["log_likelihood"] = {"flow": likelihood(observed, inputs)}

    def _stand_in(self, axis: int, cells: np.ndarray) -> Variable:
        if not self.masks or not np.array_equal(cells, self.masks[-1]):
            self.masks.append(cells)
            self._totals.append(pt.dmatrix())
        origins = cells.shape[-2]
        return self._totals[-1][:, :origins] if axis == -1 else self._totals[-1][:, origins:]

    def _given(self, margins: DrawnMargins) -> dict[Variable, np.ndarray]:
        model, found, posterior = self.model, margins.variables, self.idata["posterior"].dataset
        given = {
            x: posterior[name].values.reshape(-1, *posterior[name].shape[2:])
            for name, x in model.named_vars.items()
            if name in posterior.data_vars
        }
        if "total" in found:
            log_size = carried_by(model["flow"])[1][factors.LOG_SIZE]
            given[log_size] = np.log(found["total"]) - found["intercept"]
        return given | dict(zip(self._totals, margins.orthogonalised, strict=True))

    def _put(self, group: str, arrays: Mapping[str, np.ndarray]) -> None:
        model, shape = self.model, [self.idata["posterior"].sizes[dim] for dim in SAMPLE_DIMS]
        arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in arrays.items()}
        both = self.idata[group].to_dataset().assign(groups.dataset(model, arrays, SAMPLE_DIMS))
        # A large table's thousands of effects stay behind its coefficients, in any summary.
        if not self.gravity.is_second_order:
            order = model.free_RVs + model.deterministics + model.observed_RVs
            both = both[[x.name for x in order if x.name in both]]
        self.idata[group] = both

    def add(self, margins: DrawnMargins, threads: int) -> None:
        """Complete the result's groups in place, starting with what cannot fail."""
        self._put("posterior", margins.variables)
        wanted = {
            (group, name): graph
            for group, graphs in self._graphs.items()
            for name, graph in graphs.items()
            if name not in self.idata[group].data_vars
        }
        if wanted:
            given = self._given(margins)
            values = evaluate_draws(stable(list(wanted.values()), list(given)), given, threads)
            found = dict(zip(wanted, values, strict=True))
            for group in self._graphs:
                self._put(group, {name: x for (own, name), x in found.items() if own == group})

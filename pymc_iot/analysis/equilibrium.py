"""A what-if on trade in which prices and incomes respond."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from pymc_iot.analysis.changes import CostChanges, chosen_strata
from pymc_iot.analysis.draws import INTERVAL, affordable, at_most
from pymc_iot.analysis.identifiability import drowned
from pymc_iot.analysis.large_what_if import factored_reliance, usual_draws
from pymc_iot.analysis.reliance import NO_CHANGE, UNCHANGED, reliance
from pymc_iot.analysis.what_if import MOST_MISFIT
from pymc_iot.errors import InputError, warn
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.gravity.equilibrium import solve
from pymc_iot.model.costs.base import Pair
from pymc_iot.results.fit import Fit, Result
from pymc_iot.results.tables import Factored, tables_of
from pymc_iot.tables.messages import listing
from pymc_iot.waiting import announced

logger = logging.getLogger(__name__)

MEASURES = ("real_income", "exports", "price")
DEFICITS = (
    "each place's spending keeps its ratio to its output, up to a common factor that makes the "
    "world spend what it earns"
)


def _check_table(fit: Fit, chosen: np.ndarray) -> None:
    table = fit.table
    if table.singles is not None or not fit.spec.solver.entropic:
        raise InputError(
            "An equilibrium needs a gravity model of trade: the Sinkhorn solver, and no unmatched "
            "agents. For this fit, use predict."
        )
    if table.constrained:
        raise InputError(
            "An equilibrium needs an effect for every place at both ends, since those stand for "
            f"its prices, and this fit has constrained={table.constrained!r}. Fit again without "
            "that; push and pull may stay."
        )
    if not table.same_places:
        odd = sorted(set(table.origins) ^ set(table.destinations))
        raise InputError(
            "An equilibrium needs each place to both sell and buy, with its domestic sales, but "
            f"{listing(odd)} is on one side only. Fit a table with the same places on both."
        )
    if not table.counted[..., table.stayers].any():
        raise InputError(
            "An equilibrium needs domestic sales, since real income depends on the share that "
            "each place buys from itself, and this fit has none. Put them on the table's diagonal, "
            "and fit it with diagonal='include' (--diagonal include)."
        )
    if (lacking := ~table.present[chosen][:, table.stayers].all(axis=0)).any():
        raise InputError(
            f"The model has no domestic sales for {listing(np.array(table.places)[lacking])} in "
            "some strata. Choose others with strata= (--in), or fill in the table."
        )


def _check_linked(fit: Fit, changes: CostChanges, chosen: np.ndarray) -> None:
    for cells in fit.table.present[chosen] & ~changes.closed:
        count, group = connected_components(cells, connection="strong")
        if count > 1:
            apart = np.array(fit.table.places)[group != np.bincount(group).argmax()]
            raise InputError(
                f"{listing(apart)} could not trade both ways with the other places, so no prices "
                "would keep their deficits. Leave a pair open."
            )


class _Solution:
    """The `changes` of `solve` as one array: (3, draws, chosen strata, places)."""

    def __init__(self, fit: Fit, changes: CostChanges, chosen: np.ndarray, theta: float) -> None:
        self.fit, self.chosen, table = fit, chosen, fit.table
        self.at_home = np.zeros(len(table.places), bool)
        """The places whose cost of selling to themselves changes."""
        self.is_change = bool(changes.closed.any())
        self.baseline = np.zeros(table.present[chosen].shape)
        both = changes.applied(fit)
        both.terms["old cost"] = fit.terms["cost"]
        found = []
        for batch in both.batches("expected", "old cost", "cost", "smoothing"):
            baseline, old, new, smoothing = map(self._chosen, batch)
            shock = np.where(table.present[chosen], (old - new) / smoothing, 0.0)
            moved = (np.abs(shock) > NO_CHANGE).any(axis=(0, 1))
            self.at_home |= moved.diagonal()
            self.is_change |= bool(moved.any())
            self.baseline += baseline.sum(axis=0) / fit.count
            shock[..., changes.closed] = -np.inf
            solved = solve(np.concatenate(baseline), np.concatenate(shock), theta)
            found.append(np.reshape(solved, (3, *baseline.shape[:-1])))
        self.changes = np.concatenate(found, axis=1)
        if np.isnan(self.changes).any():
            raise InputError(
                "No equilibrium was found for some draws, so there is no answer. A change that "
                "all but ends a place's trade leaves it no way to keep its deficit or surplus. "
                "Try a smaller change."
            )

    def _chosen(self, values: np.ndarray) -> np.ndarray:
        shape = self.fit.table.present.shape
        values = np.expand_dims(values, tuple(range(1, 2 + len(shape) - values.ndim)))
        return np.broadcast_to(values, (len(values), *shape))[:, self.chosen]

    def cautions(self) -> Iterator[str]:
        table, places = self.fit.table, np.array(self.fit.table.places)
        if not self.is_change:
            yield "This changes no cost, so nothing responds."
        if self.at_home.any():
            yield (
                f"This also changes the cost of domestic sales in {listing(places[self.at_home])}, "
                "which moves real income directly. For a policy on trade alone, leave each "
                "covariate's diagonal as it was, and code a border as 1 abroad and 0 at home."
            )
        seen = table.seen[self.chosen]
        if (unseen := ~seen[:, table.stayers].all(axis=0)).any():
            yield (
                f"The domestic sales of {listing(places[unseen])} were not observed, so their real "
                "incomes rest on what the model fills in."
            )
        if not table.sources:
            parts = (seen & ~table.stayers, seen & table.stayers)
            fitted, observed = (
                np.array([x[part].sum() for part in parts])
                for x in (self.baseline, table.counted[self.chosen])
            )
            if observed.all():
                abroad, home = fitted / observed
                if abs(np.log(abroad / home)) > np.log(MOST_MISFIT):
                    yield (
                        f"The fit has {abroad:.2g} times the observed exports and {home:.2g} times "
                        "the domestic sales, so the gains from trade are off too. Give the cost a "
                        "covariate that is 1 abroad and 0 at home, in a panel for each year."
                    )


def _rests_on_prior(whole: Fit, changes: CostChanges) -> list[str]:
    """The cautions that `predict` has for the same change in costs."""
    if isinstance(tables_of(whole), Factored):
        found = factored_reliance(whole, changes)
    else:
        closed = changes.closed * whole.table.present * 1.0 if changes.closed.any() else None
        found = [*filter(None, [drowned(whole)]), *reliance(whole, changes, closed)]
    return [x for x in found if x != UNCHANGED]  # Here a change can matter with no net cost moved.


def _labelled(fit: Fit, chosen: np.ndarray, values: np.ndarray) -> xr.DataArray:
    """From (draws, chosen strata, places). The chosen strata are a block of all of them."""
    coords = {dim: fit.draws[dim].values for dim in SAMPLE_DIMS}
    for dim, index in zip(fit.table.strata, np.argwhere(chosen).T, strict=True):
        coords[dim] = fit.table.flows[dim].values[np.unique(index)]
    coords["place"] = np.array(fit.table.places)
    return xr.DataArray(values.reshape([len(x) for x in coords.values()]), coords, list(coords))


def summarised(result: xr.Dataset) -> pd.DataFrame:
    """A row for each place: each measure's median, and the ends of its 90% interval."""
    columns = {
        name + end: result[name].quantile(level, SAMPLE_DIMS).to_series()
        for name in MEASURES
        for end, level in zip(("", "_lower", "_upper"), (0.5, *INTERVAL), strict=True)
    }
    return pd.DataFrame(columns)


def assumptions(result: xr.Dataset) -> str:
    return (
        "The elasticity of substitution is taken to be {substitution:g}, and the intervals leave "
        "out any doubt about it. Exports and prices hold {numeraire} fixed; real income does not "
        "depend on that choice. As for deficits, {deficits}."
    ).format(**result.attrs)


@announced("Solving the equilibrium.")
def equilibrium(
    idata: Result,
    substitution: float,
    *,
    covariates: Mapping[str, Any] | None = None,
    close: Iterable[Pair] | None = None,
    strata: Mapping[str, Any] | None = None,
    numeraire: str | None = None,
    max_draws: int | None = None,
) -> xr.Dataset:
    r"""Who gains and who loses from a change in trade costs, once prices and incomes respond.

    This is the general equilibrium of the structural gravity model, solved for each draw from
    that draw's fitted table. Each place makes a fixed quantity of its own good. The fit needs
    domestic sales: build it with ``diagonal="include"``.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model`. Origins sell, and destinations buy.
    substitution : float
        The elasticity of substitution between places' goods, above 1. The trade elasticity is 1
        less. The flows do not show it, and the intervals take it as known.
    covariates, close : optional
        The change in costs, as for `predict`. One number for a covariate sets its diagonal too.
    strata : mapping, optional
        Solve only these strata, as ``{"year": 1994}``. Each stratum is an economy of its own.
    numeraire : str, optional
        The place whose price index is held. By default the value of world output is held.
    max_draws : int, optional
        As for `predict`.

    Returns
    -------
    xarray.Dataset
        Draws of changes in percent, with dims (chain, draw, [strata], place): ``real_income``, the
        value of output over the price index; ``exports``, the value of sales to other places; and
        ``price``, that of the place's own good. Only the last two depend on the numeraire. The
        attributes are ``what_if``, ``substitution``, ``numeraire``, ``deficits``, ``draws`` and
        ``cautions``, a list of sentences.

    Raises
    ------
    InputError
        If the fit has no domestic sales, or any draw's markets do not clear.

    Warns
    -----
    FitWarning
        For each caution, such as a change that reaches the cost of domestic sales.

    Notes
    -----
    With fitted sales :math:`X`, outputs :math:`Y`, spending :math:`E` and
    :math:`T_{ij} = e^{-\Delta C_{ij}}`, the factors :math:`p` by which prices change solve

    .. math::

        Y_i p_i = \sum_j X_{ij} T_{ij} (p_i / P_j)^{1-\sigma} k p_j, \qquad
        P_j^{1-\sigma} = \sum_i \frac{X_{ij}}{E_j} T_{ij} p_i^{1-\sigma},

    and real income changes by :math:`p_i / P_i`. Deficits are proportional: each place's spending
    keeps its ratio to its output, up to the common factor :math:`k` that makes the world spend
    what it earns. Costs use up goods, and bring no tariff revenue. See Yotov, Piermartini, Monteiro
    and Larch (2016), *An Advanced Guide to Trade Policy Analysis*, chapter 2.

    Examples
    --------
    >>> abroad = 1 - np.eye(8)
    >>> trade = np.exp(5 - 2 * abroad) * np.random.default_rng(0).gamma(50, 1 / 50, (8, 8))
    >>> model = iot.build_model(trade, iot.LinearCost({"border": abroad}), diagonal="include")
    >>> fit = iot.sample(model, draws=50, method="laplace", random_seed=1)
    >>> gains = iot.equilibrium(fit, substitution=7, covariates={"border": 0})
    >>> gains["real_income"].dims, round(float(gains["real_income"].mean()), -1)
    (('chain', 'draw', 'place'), 30.0)
    """
    if not isinstance(substitution, Real) or not 1 < float(substitution) < np.inf:
        raise InputError(
            f"substitution must be a number above 1, such as 7, not {substitution!r}. It is the "
            "trade elasticity plus 1."
        )
    whole = Fit(idata)
    places = whole.table.places
    chosen, where = chosen_strata(whole.table, strata)
    _check_table(whole, chosen)
    if numeraire is not None and str(numeraire) not in places:
        raise InputError(f"numeraire must be one of {listing(places, 12)}, not {numeraire!r}.")
    changes = CostChanges(whole, close=close, covariates=covariates, chosen=chosen)
    if not changes.described:
        raise InputError("Say what changes, with covariates= or close= (--set or --close).")
    _check_linked(whole, changes, chosen)

    if max_draws is not None:
        fit = at_most(whole, max_draws)
    else:
        large = whole.table.is_large
        fit = at_most(whole, usual_draws(whole, True)) if large else affordable(whole)
        if fit.count < whole.count:
            logger.info("Using %d of %d draws. For more, set max_draws.", fit.count, whole.count)
    solution = _Solution(fit, changes, chosen, float(substitution) - 1)
    price, index, exports = solution.changes
    unit = 1.0 if numeraire is None else index[..., [places.index(str(numeraire))]]
    factors = zip(MEASURES, (price / index, exports / unit, price / unit), strict=True)
    result = xr.Dataset(
        {k: _labelled(fit, chosen, 100 * (x - 1)).assign_attrs(units="percent") for k, x in factors}
    )
    cautions = [*solution.cautions(), *_rests_on_prior(whole, changes)]
    for caution in cautions:
        warn(caution)
    held = "the value of world output" if numeraire is None else f"the price index of {numeraire}"
    return result.assign_attrs(
        what_if="; ".join(changes.described) + where,
        substitution=float(substitution),
        numeraire=held,
        deficits=DEFICITS,
        draws=fit.count,
        cautions=cautions,
    )

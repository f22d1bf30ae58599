"""The flows that the model gives an added place, before any totals are imposed.

In each draw, log expected + cost = A_i + B_j, apart from the pairs' own effects. So a new cell
needs only its cost, the old place's effect, and one for the new place.
"""

from collections.abc import Iterator

import numpy as np

from pymc_iot.analysis.changes import CostChanges
from pymc_iot.analysis.draws import by_draw
from pymc_iot.analysis.new_places import NewPlaces, in_lines
from pymc_iot.gravity.blocks import margins, ratio
from pymc_iot.gravity.effects import TwoWayEffects, in_cells
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.model.attributes import AXES
from pymc_iot.model.periods import spacing
from pymc_iot.results.fit import Fit


class AddedFlows:
    """Arrays have draws, one axis of strata, and then the new `cells` or the places."""

    def __init__(
        self, fit: Fit, places: NewPlaces, changes: CostChanges, rng: np.random.Generator
    ) -> None:
        self.fit, self.rng, self.table = fit, rng, (table := places.table)
        self.count = table.seen.size // table.allowed.size
        self.cells = np.nonzero(in_lines(*places.is_added) & table.allowed)
        self.factors = changes.added_factors(self.cells)
        self.covariates = [
            np.broadcast_to(x, (len(x), *table.seen.shape[:-2], x.shape[-1]))
            for x in changes.added_covariates(self.cells)
        ]
        linear = [x for x in fit.assembly.terms if x.values and not x.cost.is_per_pair]
        self.terms = {"linear cost": sum(x.graph.matrix for x in linear)}
        self.terms |= {f"coefficients {k}": x.values["beta"] for k, x in enumerate(linear)}  # type: ignore[index]
        self.own = [self._own_effects(*x) for x in zip(AXES, places.is_added, strict=True)]
        self.of_pairs = list(self._pair_effects())

    def _spread(self, name: str, normals: np.ndarray) -> np.ndarray:
        return by_draw(self.fit.values(name), normals) * normals

    def _own_effects(self, dim: str, is_added: np.ndarray) -> np.ndarray:
        """How far each added place strays from its attributes, if that side is pooled."""
        found = np.zeros((self.fit.count, self.count, is_added.sum()))
        for name, strata in ((f"{dim}_spread", 1), (f"{dim}_passing_spread", self.count)):
            if name in self.fit.declared:
                found += self._spread(name, self.rng.normal(size=found[:, :strata].shape))
        return found

    def _normals(self, strata: int, alike: np.ndarray | float) -> np.ndarray:
        """Standard normals, with this correlation between a pair's two directions."""
        flat = self.cells[0] * len(self.table.destinations) + self.cells[1]
        back = Pairs(self.table).reverse[self.cells]
        position = np.searchsorted(flat, back).clip(max=len(flat) - 1)
        own = self.rng.normal(size=(self.fit.count, strata, len(flat)))
        same, opposed = (np.sqrt(1 + x * np.reshape(alike, (-1, 1, 1))) for x in (1, -1))
        mixed = ((same + opposed) * own + (same - opposed) * own[..., position]) / 2
        return np.where((flat[position] == back) & (back != flat), mixed, own)

    def _pair_effects(self) -> Iterator[np.ndarray]:
        """Each kind of effect that a pair has in this fit, drawn from its prior."""
        fit = self.fit
        for term, suffix in zip(fit.spec.terms, fit.settings["decided"]["suffixes"], strict=True):
            if not term.is_per_pair:
                continue
            name = "reciprocity" + suffix
            alike = fit.values(name) if name in fit.declared else 1.0
            yield self._spread("pair_scale" + suffix, self._normals(1, alike))
            if "similarity" + suffix in fit.declared:
                yield self._spread("similarity" + suffix, self._normals(1, alike))
            if "pair_step" in fit.declared:
                widths = np.sqrt([0, *spacing(fit.table)])
                walk = (widths[:, None] * self._normals(len(widths), alike)).cumsum(axis=1)
                yield self._spread("pair_step", walk.repeat(self.count // len(widths), axis=1))
        for kind, strata, alike in (("mutual", 1, 1.0), ("lasting", 1, 0), ("pair", self.count, 0)):
            if f"{kind}_spread" in fit.declared:
                yield self._spread(f"{kind}_spread", self._normals(strata, alike))

    def _effects(self, logs: np.ndarray, these: slice) -> tuple[list[np.ndarray], np.ndarray]:
        """Every place's A and B, and what is left in the cells of stayers."""
        fitted = self.fit.table
        usable = fitted.present.reshape(logs.shape[1:]) & np.isfinite(logs).all(axis=0)
        # Staying has a pair effect of another size altogether.
        cells = usable & ~(fitted.stayers & bool(self.of_pairs))
        effects = TwoWayEffects(cells * 1.0).solve(np.where(cells, logs, 0.0))
        left = np.where(usable, logs, 0.0) - in_cells(effects, len(fitted.origins))
        stays, left = usable[:, fitted.stayers], left[..., fitted.stayers]
        mean = ratio((left * stays).sum(-1, keepdims=True), stays.sum(-1, keepdims=True))
        squares = ((left - mean) ** 2 * stays).sum(-1, keepdims=True)
        spread = np.sqrt(ratio(squares, stays.sum(-1, keepdims=True) - 1))
        sides = (np.split(x, [len(fitted.origins)], -1) for x in (effects, margins(cells) > 0))
        found = []
        for old, has_flow, own in zip(*sides, self.own, strict=True):
            level = ratio((old * has_flow).sum(-1), has_flow.sum(-1))[..., None]
            found.append(np.concatenate([np.where(has_flow, old, -np.inf), level + own[these]], -1))
        return found, mean + spread * self.rng.normal(size=(len(logs), 1, 1))

    def __call__(
        self, these: slice, expected: np.ndarray, linear: np.ndarray, *coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new cells' log flows at the mean attributes, and what changes of cost add to them."""
        (a, b), staying = self._effects(np.log(expected) + linear, these)
        rows, columns = self.cells
        cost = np.zeros((len(expected), *self.table.seen.shape[:-2], len(rows)))
        for beta, covariates in zip(coefficients, self.covariates, strict=True):
            beta = np.expand_dims(beta, tuple(range(1, 1 + cost.ndim - beta.ndim)))
            cost += (beta[..., None] * np.moveaxis(covariates, 0, -2)).sum(axis=-2)
        cost = cost.reshape(len(cost), self.count, -1)
        if self.of_pairs:
            own = sum(x[these] for x in self.of_pairs)
            cost -= np.where(self.table.stayers[self.cells], staying, own)
        return a[..., rows] + b[..., columns] - cost, (1 - self.factors) * cost

"""What the observed cells could determine if they held no noise.

The log of an entropic plan is a_i + b_j less the net cost. So the flows can tell two sets of cost
parameters apart only if their net costs differ on the observed cells. At a few posterior draws,
this module finds the directions in which they do not. A quantity that moves along one of those
directions is not determined, however narrow its posterior is.
"""

from collections.abc import Callable, Iterable, Iterator
from math import prod
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array

from pymc_iot.analysis.draws import at_most, term, with_values
from pymc_iot.analysis.quantities import Quantities, effects_rank
from pymc_iot.gravity.effects import without_effects
from pymc_iot.model.table import Table
from pymc_iot.results.fit import Fit

STEP = 1e-6
"""Central differences of this relative size are good to about 1e-9, and rarely cross a kink."""
NEGLIGIBLE = 1e-6
MOST_POINTS = 15
MOST_PARAMETERS = 1500
MOST_WORK = 50_000_000
"""Parameters x cells x points."""
PROBES = 3


def cost_parameters(fit: Fit) -> list[str]:
    """The learned variables that the cost and epsilon are made from."""
    return [name for name in fit.assembly.scope.cost_inputs if name in fit.draws]


def _sketch(rows: int, cells: int, rng: np.random.Generator) -> csr_array:
    """A sparse random map onto fewer rows, which keeps the rank of a much smaller subspace."""
    if cells <= rows:
        return csr_array((np.ones(cells), (np.arange(cells),) * 2))
    index = rng.integers(rows, size=4 * cells), np.repeat(np.arange(cells), 4)
    return csr_array((rng.normal(0, 0.5, 4 * cells), index), shape=(rows, cells))


def _differences(batches: Iterable[np.ndarray]) -> np.ndarray:
    values = np.concatenate(list(batches))
    return (values[0::2] - values[1::2]) / (2 * STEP)


def _cells_known_alone(table: Table) -> np.ndarray:
    """A range says something of its cell, unless no cell at all has a number to set it against."""
    if table.partial is None or not table.seen.any():
        return table.seen
    ranged = table.partial.has_range
    return table.seen | (ranged.any(axis=0) if table.sources else ranged)


class SumsInView:
    """What cells and sums show together. A log sum moves as its cells' logs do, weighted by flow.

    Attributes
    ----------
    rank : int
        How many independent origin and destination effects they show.
    count : int
        How many of the sums do not follow from the others.
    """

    def __init__(self, fit: Fit, cells: np.ndarray) -> None:
        partial = fit.table.partial
        assert partial is not None
        means = term(at_most(fit, 20), "expected").mean(axis=0)[partial.in_sums]
        # Weights that are nearly zero would blur the rank.
        weighted = partial.members * (means + 1e-3 * means.mean())
        each = sparse.eye_array(cells.size, format="csr")
        shares = weighted / weighted.sum(axis=1)[:, None] @ each[np.flatnonzero(partial.in_sums)]
        self.observations = sparse.vstack([each[np.flatnonzero(cells)], shares], format="csr")
        self.count = np.linalg.matrix_rank((partial.members @ partial.members.T).toarray())

        layers, rows, columns = (
            sparse.eye_array(x) for x in cells.reshape(-1, *cells.shape[-2:]).shape
        )
        ones = [np.ones((x, 1)) for x in cells.shape[-2:]]
        effects = sparse.hstack([sparse.kron(rows, ones[1]), sparse.kron(ones[0], columns)])
        self.design = self.observations @ sparse.kron(layers, effects, format="csr")
        normal = (self.design.T @ self.design).toarray()
        self.inverse, self.rank = linalg.pinvh(normal, rtol=1e-11, return_rank=True)

    def visible(self, net: np.ndarray) -> np.ndarray:
        """For each row of net costs, what the observations show of it beside any effects."""
        shown = self.observations @ net.T
        return (shown - self.design @ (self.inverse @ (self.design.T @ shown))).T


class Structure:
    """The map from a fit's cost parameters to its observed cells, linearised at a few draws.

    Attributes
    ----------
    checked : bool
        False if the model is too large for this.
    cost_rank : int or None
        How many combinations of the cost parameters reach the observed cells, at a typical draw.
    """

    def __init__(self, fit: Fit, names: list[str] | None = None) -> None:
        """With `names`, the cost's other parameters are taken as known."""
        self.fit, self.derive, self.seen = fit, Quantities(fit), _cells_known_alone(fit.table)
        partial = fit.table.partial
        self.sums = SumsInView(fit, self.seen) if partial and partial.names else None
        self._shown = self.sums.design.shape[0] if self.sums else int(self.seen.sum())
        self.equations = int(self.seen.sum()) + (self.sums.count if self.sums else 0)
        values = {name: fit.values(name) for name in names or cost_parameters(fit)}
        self.shapes = {name: x.shape[1:] for name, x in values.items()}
        self.size = sum(prod(shape) for shape in self.shapes.values())
        self.effects = [effects_rank(x) for x in self.seen.reshape(-1, *self.seen.shape[-2:])]
        self.singles, self.strata = fit.table.singles, list(np.ndindex(self.seen.shape[:-2]))
        if self.singles is not None:  # Each observed number of singles pays for its own effect.
            self.effects = [self.singles.free_rank(self.seen[k], k) for k in self.strata]
        self.effects_rank = self.sums.rank if self.sums else sum(self.effects)

        count = min(MOST_POINTS, fit.count, MOST_WORK // max(1, self.size * self.seen.size))
        self.checked = count > 0 and self.size <= MOST_PARAMETERS
        self.cost_rank = 0 if self.size == 0 else None
        if not (self.checked and self.size):
            return
        flat = np.concatenate([x.reshape(fit.count, -1) for x in values.values()], axis=1)
        self._points = flat[((np.arange(count) + 0.5) * fit.count / count).astype(int)]
        self._steps = STEP * np.abs(flat).mean(axis=0)
        self._linearise(np.random.default_rng(0))

    def _around(self, directions: np.ndarray) -> Fit:
        """A step each way along each of the directions, (point, direction, parameter)."""
        steps = directions[:, :, None, :] * self._steps * np.array([[1.0], [-1.0]])
        flat = (self._points[:, None, None, :] + steps).reshape(-1, self.size)
        ends = np.cumsum([prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1], axis=1), strict=True)
        probes = with_values(self.fit, {name: x.reshape(-1, *shape) for (name, shape), x in parts})
        others = self.fit.draws.keys() & self.fit.declared.keys() - self.shapes.keys()
        probes.held = self.fit.held | {name: self.fit.values(name)[0] for name in map(str, others)}
        return probes

    def _visible(self, net: np.ndarray) -> np.ndarray:
        """The part of a batch of net costs that the observed cells show."""
        strata = self.seen.reshape(-1, *self.seen.shape[-2:])
        net = net.reshape(len(net), -1, *strata.shape[1:])
        net = np.broadcast_to(net, (len(net), *strata.shape))
        if self.singles is not None:
            layers = zip(net.swapaxes(0, 1), strata, self.strata, strict=True)
            return np.hstack(
                [self.singles.visible(x, cells, k)[:, cells] for x, cells, k in layers]
            )
        if self.sums is not None:
            return self.sums.visible(net.reshape(len(net), -1))
        parts = [
            (x if (cells == self.derive.cells).all() else without_effects(x, cells))[:, cells]
            for x, cells in zip(net.swapaxes(0, 1), strata, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    def _linearise(self, rng: np.random.Generator) -> None:
        sketch = _sketch(3 * self.size + 50, self._shown, rng)
        count, axes = len(self._points), np.eye(self.size)
        batches = self.derive.batches(self._around(np.broadcast_to(axes, (count, *axes.shape))))
        slopes = _differences(self._visible(batch["net_cost"]) @ sketch.T for batch in batches)
        ranks, probes = [], []
        for jacobian in np.nan_to_num(slopes).reshape(count, self.size, -1):
            visible, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
            visible = visible[:, sizes > NEGLIGIBLE * max(sizes[0], 1.0)]
            anywhere = rng.normal(size=(PROBES, self.size))
            ranks.append(visible.shape[1])
            probes.append(np.concatenate([anywhere, anywhere - anywhere @ visible @ visible.T]))
        self.cost_rank = int(np.sort(ranks)[count // 2])
        self._probes = self._around(np.array(probes))

    def support(self, function: Callable[[Fit], Iterator[np.ndarray]]) -> np.ndarray | None:
        """For each element of a function of the draws, the share of draws that determine it."""
        if not (self.checked and self.size):
            return None
        values = np.concatenate(list(function(self._probes)))
        slopes = np.abs(_differences([values])).reshape(-1, 2, PROBES, *values.shape[1:])
        anywhere, unseen = slopes.max(axis=2).swapaxes(0, 1)
        rounding = NEGLIGIBLE * np.abs(values).mean(axis=0) + NEGLIGIBLE * anywhere.mean()
        return (unseen <= 100 * NEGLIGIBLE * anywhere + rounding).mean(axis=0)

    @property
    def margins_visible(self) -> np.ndarray:
        """For each stratum, whether the observed cells link every origin and destination."""
        whole: Any = effects_rank(self.fit.table.allowed)
        if self.singles is not None:
            whole = (~self.singles.seen).sum(axis=-1).ravel()
        elif self.sums is not None:
            return np.full(self.seen.shape[:-2], self.effects_rank >= whole * len(self.strata))
        return np.equal(self.effects, whole).reshape(self.seen.shape[:-2])

    @property
    def varies(self) -> bool:
        """Whether the cost's parameters differ between strata."""
        return self.fit.spec.strata == "pooled" or bool(self.fit.table.drift)

    @property
    def saturated(self) -> bool:
        """Whether the cost can match every observed cell, leaving nothing to show the noise."""
        rank = self.size if self.cost_rank is None else self.cost_rank
        return rank + self.effects_rank >= self.equations

    def counts(self) -> dict[str, int | None]:
        """Equations, unknowns and rank of the map to the table's shares, as the paper counts."""
        fit, strata = self.fit, len(self.effects)
        table = fit.spec.table  # The whole of it, if the fit is a window.
        cells = self.equations
        if not (table.sources or table.partial):
            cells = int(fit.spec.noise.scored(table).sum())
        # The paper's scaling, and the exact solver, each leave a cost's overall size unknown.
        sized = [name for name in self.shapes if fit.declared[name].dims]
        scaled = sum(term.sums_to_one for term in fit.spec.terms) or int(
            not fit.spec.solver.entropic
        )
        scales = min(scaled, len(sized)) * (strata if self.varies else 1)
        if self.singles is not None:
            singles, rank = int(self.singles.seen.sum()), self.cost_rank
            return {
                "equations": cells + singles,
                "unknowns": self.singles.seen.size + self.size - scales,
                "rank": None if rank is None else rank + singles + sum(self.effects),
            }
        learned = fit.assembly.margins.learned
        rank = None
        if fit.spec.solver.entropic and self.cost_rank is not None and fit.table is table:
            rank = self.cost_rank + learned * (self.effects_rank - strata)
        margins = learned * strata * (sum(table.allowed.shape) - 2)
        return {
            "equations": cells - strata,
            "unknowns": margins + self.size - scales,
            "rank": rank,
        }

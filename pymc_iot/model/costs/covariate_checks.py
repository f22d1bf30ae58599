"""Find covariates whose coefficients the flows cannot determine."""

from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from pymc_iot.gravity.effects import TwoWayEffects, without_effects
from pymc_iot.gravity.pairs import Pairs
from pymc_iot.model.costs.base import Doubt
from pymc_iot.model.table import Table, resolution
from pymc_iot.tables.messages import listing

NEGLIGIBLE = 1e-7
SCREENED_PLACES = 200
ROUNDING = 1e-4
"""A covariate whose own part is this small against its spread has only rounding left."""


def _null_directions(columns: np.ndarray, negligible: float = NEGLIGIBLE) -> np.ndarray:
    """Rows that span the combinations of the columns that vanish."""
    _, sizes, directions = np.linalg.svd(np.linalg.qr(columns, mode="r"))
    return directions[(sizes > negligible * np.sqrt(len(columns))).sum() :]


class Checks:
    """`values` has the covariates on its first axis, and is zero outside the allowed cells."""

    has_pair_effects = False

    def __init__(self, names: list[str], values: np.ndarray, table: Table) -> None:
        self.names, self.values, self.table = np.array(names), values, table
        self.clear = table.is_large and table.singles is None and self._clear_in_part()

    @cached_property
    def flat(self) -> np.ndarray:
        return self.values[..., self.table.allowed].reshape(len(self.values), -1)

    @cached_property
    def spread(self) -> np.ndarray:
        spread = np.maximum(self.flat.std(axis=1), 1e-6 * np.abs(self.flat).max(axis=1))
        if self.table.singles is not None:  # A constant counts too.
            spread = np.sqrt((self.flat**2).mean(axis=1))
        return np.where(spread > 0, spread, 1)

    def _clear_in_part(self) -> bool:
        """Whether the flows among the largest places already determine every coefficient."""
        part = (..., *np.ix_(*self.table.largest(SCREENED_PLACES)))
        values, positive = self.values[part], self.table.counted[part] > 0
        positive = positive.any(axis=0) if self.table.sources else positive
        positive = positive.reshape(-1, *positive.shape[-2:])
        values = values.reshape(len(values), -1, *positive.shape[1:])
        own = [
            without_effects(values[:, k % values.shape[1]], cells)[:, cells]
            for k, cells in enumerate(positive)
        ]
        spread = values.std(axis=(1, 2, 3))[:, None]
        if not (spread > 1e-6 * np.abs(values).max(axis=(1, 2, 3))[:, None]).all():
            return False
        return bool(positive.any()) and not len(_null_directions((np.hstack(own) / spread).T, 0.05))

    def _residuals(self, cells: np.ndarray) -> np.ndarray:
        """Each standardised covariate less the effects fitted on each stratum's `cells`."""
        values = (self.values.T / self.spread).T
        residuals = np.empty((len(values), *cells.shape))
        values = np.expand_dims(values, tuple(range(1, 1 + residuals.ndim - values.ndim)))
        values = np.broadcast_to(values, residuals.shape)
        for index in np.ndindex(cells.shape[:-2]):
            if self.table.singles is None:
                residuals[:, *index] = without_effects(values[:, *index], cells[index])
            else:
                residuals[:, *index] = self.table.singles.visible(
                    values[:, *index], cells[index], index
                )
        return residuals

    @cached_property
    def _own(self) -> np.ndarray:
        return self._residuals(self.table.informed)[:, self.table.informed]

    def _only_rounding(self, k: int) -> bool:
        """Whether what the margins leave of a covariate is the rounding of its last digit."""
        if self.table.singles is not None:
            return bool(np.abs(self._own[k]).max() < NEGLIGIBLE)
        left = self._own[k].std()
        if left < ROUNDING or left > 0.05:
            return bool(left < ROUNDING)
        digit = resolution(np.abs(self.flat[k][self.flat[k] != 0])) / self.spread[k]
        return bool(digit < 0.2 and np.abs(self._own[k]).max() < 1.5 * digit)

    def absorbed(self) -> str | None:
        """A message that names the covariates which are an origin plus a destination effect."""
        if self.clear or not (
            culprits := [k for k in range(len(self.names)) if self._only_rounding(k)]
        ):
            return None
        table = self.table
        if table.singles is not None:
            return (
                f"{listing(self.names[culprits])}: zero on the observed cells, or set only for "
                "types whose singles were not observed, so nothing shows its effect. Leave it out."
            )
        remedy = (
            "Leave it out, or use a covariate of the pair, such as a product. A fact about one "
            "place belongs in push= or pull= (--push, --pull)."
        )
        if (
            np.nansum(table.values[..., ~table.allowed])
            and not np.ptp(self.flat[culprits], 1).all()
        ):
            remedy = (
                "If it tells stayers from movers, keep the table's stayers with "
                "diagonal='include' (--diagonal include). Otherwise leave it out."
            )
        return (
            f"{listing(self.names[culprits])}: absorbed by the margins. On the observed cells it "
            "is, up to rounding, constant or a sum of an origin's and a destination's value, so "
            f"the flows say nothing about its coefficient. {remedy}"
        )

    def tangled(self) -> np.ndarray:
        """Which covariates can be made from each other."""
        null = np.zeros((0, len(self.names))) if self.clear else _null_directions(self._own.T)
        return np.abs(null).max(axis=0, initial=0) > 1e-4

    def collinear(self) -> str | None:
        """A message that names the covariates which can be made from each other."""
        if not (culprits := self.tangled()).any():
            return None
        return (
            f"{listing(self.names[culprits])}: collinear once the margins "
            "are allowed for, so the flows cannot tell their coefficients apart. Leave out "
            f"{len(_null_directions(self._own.T))} of them."
        )

    @cached_property
    def doubts(self) -> list[Doubt]:
        """The covariates that only zeros inform."""
        if self.clear:
            return []
        table = self.table
        positive = table.counted.any(axis=0) if table.sources else table.counted > 0
        positive = positive | (table.informed & ~table.seen)
        if (positive == table.informed).all():
            return []
        residuals = self._residuals(positive)
        if not len(null := _null_directions(residuals[:, positive].T)):
            return []
        active = self._active(positive)
        zeros = active & ~positive
        doubts = [self._idle(active), self._separating(null, residuals[:, zeros], zeros)]
        return [doubt for doubt in doubts if doubt is not None]

    def _active(self, positive: np.ndarray) -> np.ndarray:
        """The seen cells, less those of a place with no flow at all, which its margin explains."""
        if self.table.singles is not None:
            return self.table.informed
        return (
            self.table.informed & positive.any(-1, keepdims=True) & positive.any(-2, keepdims=True)
        )

    def _idle(self, active: np.ndarray) -> Doubt | None:
        null = _null_directions(self._residuals(active)[:, active].T)
        if len(null) <= len(_null_directions(self._own.T)):
            return None
        culprits = np.abs(null).max(axis=0) > 1e-4
        message = (
            f"{listing(self.names[culprits])}: varies only among the pairs of places that have no "
            "flow at all, which their margins explain. Its coefficient comes from the prior, so "
            "leave it out."
        )
        return Doubt("beta", culprits, False, message)

    def _separating(
        self, null: np.ndarray, on_zeros: np.ndarray, zeros: np.ndarray
    ) -> Doubt | None:
        """A combination that is zero wherever there is flow, and has one sign on the zeros."""
        if not on_zeros.size:
            return None
        rows = np.unique((null @ on_zeros).T.round(7), axis=0)
        best = linprog(-rows.sum(axis=0), -rows, np.full(len(rows), 1e-8), bounds=(-1, 1))
        if not best.success or (rows @ best.x).max() < 1e-3:
            return None
        weights = np.linalg.lstsq(rows, rows @ best.x, rcond=1e-6)[0]  # Without what is idle.
        culprits, separated = np.abs(weights @ null) > 1e-4, np.zeros(zeros.shape, bool)
        separated[zeros] = weights @ null @ on_zeros > 1e-6
        message = (
            f"{listing(self.names[culprits])}: separates the zero flows from the rest. The flows "
            "bound its coefficient on one side only, and the prior sets its size, so report the "
            "sign alone."
        )
        return Doubt("beta", culprits, True, message, zeros=(separated, self.has_pair_effects))


class WithinPairs(Checks):
    """The same checks, once an effect for each pair has been removed too."""

    has_pair_effects = True

    def __init__(self, names: list[str], values: np.ndarray, table: Table, symmetric: bool) -> None:
        self.names, self.values, self.table, self.clear = np.array(names), values, table, False
        self.pooling = Pairs(table).pooling(symmetric)

    def _residuals(self, cells: np.ndarray) -> np.ndarray:
        weights = cells.reshape(-1, *cells.shape[-2:]) * 1.0
        values = (self.values.T / self.spread).T.reshape(len(self.values), -1, *cells.shape[-2:])
        residuals = values - TwoWayEffects(weights, self.pooling).fitted(values * weights)
        # They are solved for by iteration, so what is absorbed is only nearly zero.
        return residuals.round(7).reshape(len(values), *cells.shape)

    def _active(self, positive: np.ndarray) -> np.ndarray:
        has_flow = self.pooling(positive.reshape(-1, *positive.shape[-2:]))[0] > 0
        return super()._active(positive) & has_flow

    def _idle(self, active: np.ndarray) -> None:
        return None

    @cached_property
    def doubts(self) -> list[Doubt]:
        """What pair effects can stand in for, and what separates the zeros within pairs."""
        varies = self.values.ndim > 3
        fixed = (
            np.abs(self._own).max(axis=1) < ROUNDING if varies else np.ones(len(self.names), bool)
        )
        message = (
            f"{listing(self.names[fixed])}: never changes within a pair, but for what the margins "
            "absorb, so pair effects could stand in for it. Its coefficient rests on their prior, "
            "which takes them to be unrelated to it."
        )
        found = [Doubt("beta", fixed, True, message, is_fault=False)] * bool(fixed.any())
        if fixed.all():
            return found
        null, tangled = _null_directions(self._own[~fixed].T, 1e-6), np.zeros(len(fixed), bool)
        tangled[~fixed] = np.abs(null).max(axis=0, initial=0) > 1e-4
        message = (
            f"{listing(self.names[tangled])}: together they make up an effect for each pair, so "
            "beside pair effects only their differences are determined. Leave out "
            f"{len(null)} of them, as the reference."
        )
        found += [Doubt("beta", tangled, False, message)] * bool(tangled.any())
        return found + super().doubts

"""Find covariates whose coefficients the flows cannot determine."""

import numpy as np
from scipy.optimize import linprog

from pymc_iot.model.centring import without_effects
from pymc_iot.model.table import Table
from pymc_iot.tables.messages import listing

NEGLIGIBLE = 1e-7


def _residuals(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each covariate less the effects fitted on each stratum's `cells`; covariates come first."""
    residuals = np.empty((len(values), *cells.shape))
    values = values.reshape(len(values), *[1] * (residuals.ndim - values.ndim), *values.shape[1:])
    values = np.broadcast_to(values, residuals.shape)
    for index in np.ndindex(cells.shape[:-2]):
        residuals[:, *index] = without_effects(values[:, *index], cells[index])
    return residuals


def _null_directions(columns: np.ndarray) -> np.ndarray:
    """Rows that span the combinations of the columns that vanish."""
    _, sizes, directions = np.linalg.svd(np.linalg.qr(columns, mode="r"))
    return directions[(sizes > NEGLIGIBLE * np.sqrt(len(columns))).sum() :]


def _standardised(values: np.ndarray, table: Table) -> np.ndarray:
    flat = values[..., table.allowed].reshape(len(values), -1)
    spread = np.maximum(flat.std(axis=1), 1e-6 * np.abs(flat).max(axis=1))
    return (values.T / np.where(spread > 0, spread, 1)).T


def _any_report(cells: np.ndarray, table: Table) -> np.ndarray:
    return cells.any(axis=0) if table.reports else cells


def absorbed(names: list[str], values: np.ndarray, table: Table) -> str | None:
    """A message that names the covariates which are an origin plus a destination effect."""
    seen = _any_report(table.observed, table)
    sizes = _residuals(_standardised(values, table), seen)[:, seen].std(axis=1)
    if culprits := [name for name, size in zip(names, sizes, strict=True) if size < NEGLIGIBLE]:
        return (
            f"{listing(culprits)}: absorbed by the margins. On the observed cells it is constant "
            "or a sum of an origin's and a destination's value, so the flows say nothing about its "
            "coefficient. Leave it out, or use a covariate of the pair, such as a product."
        )
    return None


def collinear(names: list[str], values: np.ndarray, table: Table) -> str | None:
    """A message that names the covariates which can be made from each other."""
    seen = _any_report(table.observed, table)
    null = _null_directions(_residuals(_standardised(values, table), seen)[:, seen].T)
    if len(null):
        culprits = np.array(names)[np.abs(null).max(axis=0) > 1e-4]
        return (
            f"{listing(culprits)}: collinear once the margins are allowed for, so the flows cannot "
            f"tell their coefficients apart. Leave out {len(null)} of them."
        )
    return None


def separating(names: list[str], values: np.ndarray, table: Table) -> str | None:
    """A message that names covariates along which the likelihood rises for ever.

    That happens when a combination is zero wherever there is flow, and has one sign on the zeros.
    """
    positive = _any_report(table.counted > 0, table)
    # A place with no flow at all is explained by its own margin.
    active = positive.any(axis=-1, keepdims=True) & positive.any(axis=-2, keepdims=True)
    zeros = _any_report(table.observed, table) & ~positive & active
    if not zeros.any():
        return None
    residuals = _residuals(_standardised(values, table), positive)
    null = _null_directions(residuals[:, positive].T)
    if not len(null):
        return None
    on_zeros = np.unique((null @ residuals[:, zeros]).T.round(9), axis=0)
    best = linprog(-on_zeros.sum(axis=0), -on_zeros, np.full(len(on_zeros), 1e-8), bounds=(-1, 1))
    if not best.success or (on_zeros @ best.x).max() < 1e-3:
        return None
    culprits = np.array(names)[np.abs(best.x @ null) > 1e-4]
    return (
        f"{listing(culprits)}: separates the zero flows from the rest. The flows bound its "
        "coefficient on one side only, and the prior sets its size, so report the sign alone."
    )

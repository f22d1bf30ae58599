"""What every cost provides, and the paper's Toeplitz and general costs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.part import Part
from pymc_iot.model.priors import Priors
from pymc_iot.model.table import Table, data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

PAPER_PENALTY = 10.0
"""The cost of staying, against costs that sum to 1."""
WIDE_PENALTY = 1000.0
"""The cost of staying, against costs on a log scale."""


@dataclass(frozen=True)
class CostTerms:
    """A cost as a PyTensor graph, with shape ([strata], origins, destinations)."""

    matrix: Variable
    """Zero outside the allowed cells."""
    penalty: float
    size: float | None
    """A typical entry. None means that the cost is in units of epsilon."""
    centred: Variable | None = None
    """The matrix without origin and destination effects, where that is known more cheaply."""
    normaliser: Variable | None = None
    """What the raw costs were divided by. A what-if holds it still."""


class Cost(Part):
    """Turns parameters into a cost matrix."""

    parameter: ClassVar[str] = "f"
    """The variable that `prior` is the prior of."""
    prior: Any

    def places(self) -> list[str] | None:
        """The places, if the cost names them."""
        return None

    def check(self, table: Table, priors: Priors) -> None:
        """Refuse, or warn about, a table that the cost does not suit."""

    def build(self, table: Table, priors: Priors, *, pooled: bool, paper: bool) -> CostTerms:
        """Add the cost's variables to the model. `paper` asks for the paper's priors."""
        raise NotImplementedError


def unit_uniform(name: str, dims: tuple[str, ...]) -> Variable:
    return pm.Uniform(name, 0.0, 1.0, dims=dims)


def vary_by_stratum(f: Variable, dim: str, table: Table, priors: Priors) -> Variable:
    """Let each stratum's weights stray from the shared ones by a learned factor."""
    dims = (*table.strata, dim)
    spread = priors.make("stratum_spread", pm.HalfNormal, sigma=0.5)
    effect = priors.make("stratum_effect", pm.Normal, dims)
    return pm.Deterministic("f_stratum", f * pt.exp(spread * effect), dims=dims)


def normalised(weights: Variable, table: Table) -> CostTerms:
    """The paper's scaling: costs sum to 1, and only then is staying penalised."""
    total = weights.sum(axis=(-2, -1))
    size = 1 / table.allowed.sum()
    return CostTerms(weights / total[..., None, None], PAPER_PENALTY, size, normaliser=total)


@dataclass(frozen=True, eq=False)
class ToeplitzCost(Cost):
    """A cost that depends only on j - i, for places that lie in order, such as age groups.

    The parameter is ``f``, with one entry for each ``offset`` j - i. Costs are scaled to sum to 1.

    Parameters
    ----------
    prior : optional
        The prior of ``f``, in any form that `build_model` takes. By default uniform on [0, 1].
    """

    prior: Any = None

    def build(self, table: Table, priors: Priors, *, pooled: bool, paper: bool) -> CostTerms:
        rows, columns = np.indices(table.allowed.shape)
        offsets = np.unique((columns - rows)[table.allowed])
        pm.modelcontext(None).add_coord("offset", offsets.tolist())
        f = priors.make("f", unit_uniform, ("offset",))
        f = vary_by_stratum(f, "offset", table, priors) if pooled else f
        position = np.searchsorted(offsets, columns - rows).clip(max=offsets.size - 1)
        return normalised(f[..., data(position, "int64")] * data(table.allowed), table)


@dataclass(frozen=True, eq=False)
class GeneralCost(Cost):
    """A separate cost for every ordered pair. One table cannot determine them all.

    The parameter is ``f``, with one entry for each ``pair``. Costs are scaled to sum to 1.

    Parameters
    ----------
    prior : optional
        The prior of ``f``, in any form that `build_model` takes. By default uniform on [0, 1].
    """

    prior: Any = None

    def build(self, table: Table, priors: Priors, *, pooled: bool, paper: bool) -> CostTerms:
        pm.modelcontext(None).add_coord("pair", list(table.pair_names[table.allowed]))
        f = priors.make("f", unit_uniform, ("pair",))
        f = vary_by_stratum(f, "pair", table, priors) if pooled else f
        return normalised(table.spread_pairs(f), table)

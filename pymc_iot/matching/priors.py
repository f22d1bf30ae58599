"""Priors of the affinity matrix. None has a hidden coordinate, so NUTS samples it directly."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.matching.profile import FREEDOM
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.table import data

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

DIMS = ("left_trait", "right_trait")
NEGLIGIBLE = 0.3
"""In standard errors, which are about 1 / sqrt(couples): an affinity as good as zero."""


def _wide(shape: tuple[int, int], error: float) -> Variable:
    return pm.StudentT("affinity", nu=FREEDOM, sigma=1.0, dims=DIMS)


def _sparse(shape: tuple[int, int], error: float) -> Variable:
    """George and McCulloch's (1993) spike and slab, with the indicators summed out."""

    def draw(given: Any, size: Variable) -> Variable:
        share, spike = given.values()
        slab = pm.StudentT.dist(nu=FREEDOM, sigma=1.0, size=size)
        return pt.switch(
            pm.Uniform.dist(size=size) < share, slab, pm.Normal.dist(size=size) * spike
        )

    def logp(value: Variable, given: Any) -> Variable:
        share, spike = given.values()
        return pt.logaddexp(
            pt.log(share) + pm.logp(pm.StudentT.dist(nu=FREEDOM, sigma=1.0), value),
            pt.log1p(-share) + pm.logp(pm.Normal.dist(0, spike), value),
        )

    given = {"share": pm.Beta("share_nonzero", 1, 1), "spike": data(NEGLIGIBLE * error)}
    return _affinity(given, draw, logp, shape, label="SpikeAndSlab")


def _low_rank(shape: tuple[int, int], error: float) -> Variable:
    """A matrix Cauchy, which spares large singular values and shrinks the rest to its scale."""
    p, q = shape

    def draw(given: Any, size: Variable) -> Variable:
        mixing, noise = pm.Normal.dist(size=(p, p)), pm.Normal.dist(size=(p, q))
        return given["scale"] * pt.linalg.solve(mixing, noise)

    def logp(value: Variable, given: Any) -> Variable:
        scale = given["scale"]
        scaled = (value if p <= q else value.T) / scale
        root = pt.linalg.cholesky(np.eye(min(shape)) + scaled @ scaled.T)
        return -(p + q) * pt.log(pt.diagonal(root)).sum() - p * q * pt.log(scale)

    # The floor keeps an exactly low rank from drawing the sampler into a funnel.
    scale = pm.HalfNormal("minor_scale", 0.5) + data(error)
    return _affinity({"scale": scale}, draw, logp, shape, label="MatrixCauchy", joint=True)


def _affinity(given: Any, draw: Any, logp: Any, shape: tuple[int, int], **options: Any) -> Variable:
    from pymc_iot.backend.distributions import add_variable

    return add_variable("affinity", given, draw, logp, DIMS, start=np.zeros(shape), **options)


PRIORS = {"wide": _wide, "sparse": _sparse, "low-rank": _low_rank}

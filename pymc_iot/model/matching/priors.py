"""Priors of the affinity matrix. None has a hidden coordinate, so NUTS samples it directly."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.matching.profile import FREEDOM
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

    def draw(share: Variable, spike: Variable, size: Any) -> Variable:
        slab = pm.StudentT.dist(nu=FREEDOM, sigma=1.0, size=size)
        return pt.switch(
            pm.Uniform.dist(size=size) < share, slab, pm.Normal.dist(size=size) * spike
        )

    def logp(value: Variable, share: Variable, spike: Variable) -> Variable:
        return pt.logaddexp(
            pt.log(share) + pm.logp(pm.StudentT.dist(nu=FREEDOM, sigma=1.0), value),
            pt.log1p(-share) + pm.logp(pm.Normal.dist(0, spike), value),
        )

    share = pm.Beta("share_nonzero", 1, 1)
    return _custom(share, data(NEGLIGIBLE * error), dist=draw, logp=logp, shape=shape)


def _low_rank(shape: tuple[int, int], error: float) -> Variable:
    """A matrix Cauchy, which spares large singular values and shrinks the rest to its scale."""
    p, q = shape

    def draw(scale: Variable, size: Any) -> Variable:
        mixing, noise = pm.Normal.dist(size=(p, p)), pm.Normal.dist(size=(p, q))
        return scale * pt.linalg.solve(mixing, noise)

    def logp(value: Variable, scale: Variable) -> Variable:
        scaled = (value if p <= q else value.T) / scale
        root = pt.linalg.cholesky(np.eye(min(shape)) + scaled @ scaled.T)
        return -(p + q) * pt.log(pt.diagonal(root)).sum() - p * q * pt.log(scale)

    # The floor keeps an exactly low rank from drawing the sampler into a funnel.
    scale = pm.HalfNormal("minor_scale", 0.5) + data(error)
    return _custom(scale, dist=draw, logp=logp, signature="()->(p,q)")


def _custom(*parameters: Variable, **options: Any) -> Variable:
    def start(variable: Variable, *_: Any) -> Variable:
        return pt.zeros(variable.shape)

    return pm.CustomDist("affinity", *parameters, support_point=start, dims=DIMS, **options)


PRIORS = {"wide": _wide, "sparse": _sparse, "low-rank": _low_rank}

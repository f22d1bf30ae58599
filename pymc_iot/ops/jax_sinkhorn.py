"""Entropic transport and its implicit gradient in JAX, by the methods of `kernels.newton`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pymc_iot.kernels.common import EMPTY_SHARE, TOTAL_TOLERANCE
from pymc_iot.kernels.newton import COOLING, LONGEST_STEP, ROUNDING, STAGE_TOLERANCE, TOLERANCE
from pymc_iot.kernels.sinkhorn import SHARPEST

type Array = jax.Array

SCALINGS = 100


def _solve_schur(rows: Array, p: Array, ridge: Array, right: Array) -> Array:
    """As `kernels.laplacian.solve_schur`, given the plan's rows as shares."""
    links = (rows.T * p) @ rows * (1 - jnp.eye(right.size))
    diagonal = links.sum(axis=1) + ridge
    unit = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    return unit * jnp.linalg.solve(jnp.eye(right.size) - links * unit * unit[:, None], unit * right)


def _refine(
    p: Array, q: Array, logits: Array, tolerance: Any, steps: Any, newton: bool
) -> tuple[Array, Array]:
    """The shift of each column's logits that meets its margin, and the worst relative error."""
    logits -= logits.max(axis=1, keepdims=True)

    def balance(shift: Array) -> tuple[Array, Array, Array]:
        shifted = logits + shift + jnp.log(q)
        rows = jax.nn.softmax(shifted, axis=1)
        objective = q @ shift - p @ jax.nn.logsumexp(shifted, axis=1)
        return rows, jnp.where(q > 0, p @ rows / q, 1), objective

    def improve(state: Any) -> Any:
        shift, ratio, step = state
        shift -= jnp.log(ratio).clip(-300)
        rows, ratio, objective = balance(shift)
        if newton:
            ridge = q * jnp.abs(ratio - 1).max().clip(tolerance) / LONGEST_STEP
            direction = _solve_schur(rows, p, ridge, q * (1 - ratio))
            floor = objective - 1e-14 * (1 + jnp.abs(objective))
            length = lax.while_loop(
                lambda t: (t > 1e-6) & ~(balance(shift + t * direction)[2] > floor),
                lambda t: t / 3,
                1.0,
            )
            shift += length * direction
            ratio = balance(shift)[1]
        return shift, ratio, step + 1

    shift, ratio, _ = lax.while_loop(
        lambda state: (jnp.abs(state[1] - 1).max() > tolerance) & (state[2] < steps),
        improve,
        (0 * q, balance(0 * q)[1], 0),
    )
    return shift, jnp.abs(ratio - 1).max()


def entropic_plan(p: Array, q: Array, cost: Array, epsilon: Array) -> tuple[Array, Array]:
    total = p.sum()
    valid = (p >= 0).all() & (q >= 0).all() & jnp.isfinite(cost).all()
    valid &= (total > 0) & (jnp.abs(q.sum() - total) <= TOTAL_TOLERANCE * total)
    valid &= (epsilon > 0) & (epsilon < jnp.inf)
    p, q = (jnp.where(x > EMPTY_SHARE * total, x / x.sum(), 0) for x in (p, q))
    cost -= cost.min(axis=0)
    shift, error = _refine(p, q, -cost / epsilon, TOLERANCE, SCALINGS, newton=False)
    stalled = valid & ~(error <= TOLERANCE) & (cost.max() < SHARPEST * epsilon)

    def cool(state: Any) -> Any:
        potential, stage, _ = state
        stage = jnp.maximum(stage / COOLING, epsilon)
        last = stage == epsilon
        limits = jnp.where(last, TOLERANCE, STAGE_TOLERANCE), jnp.where(last, 500, 50)
        shift, _ = _refine(p, q, (potential - cost) / stage, *limits, newton=True)
        potential += stage * shift
        return potential - q @ potential, stage, ~last

    first = jnp.where(stalled, 0, epsilon * shift), COOLING * cost.max(), stalled
    potential = lax.while_loop(lambda state: state[2], cool, first)[0]
    plan = p[:, None] * jax.nn.softmax((potential - cost) / epsilon + jnp.log(q), axis=1)
    solved = valid & (jnp.abs(plan.sum(axis=0) - q) <= TOLERANCE * q + ROUNDING).all()
    return jnp.where(solved, total * plan, jnp.nan), ~solved


def entropic_pullback(
    q: Array, cost: Array, epsilon: Array, plan: Array, cotangent: Array
) -> tuple[Array, Array, Array, Array]:
    p = plan.sum(axis=1)
    rows = plan / p.clip(1e-300)[:, None]
    row_effect = (rows * cotangent).sum(axis=1)
    right = (plan * (cotangent - row_effect[:, None])).sum(axis=0)
    column_effect = _solve_schur(rows, p, 1e-14 * plan.sum(axis=0), right)
    column_effect = jnp.where(q > 0, column_effect - q @ column_effect / q.sum(), 0)
    row_effect -= rows @ column_effect
    by_cost = -plan * (cotangent - row_effect[:, None] - column_effect) / epsilon
    return row_effect, p.sum() / q.sum() * column_effect, by_cost, -(by_cost * cost).sum() / epsilon

"""The Ops under JAX. This module is imported when a graph is first rewritten for JAX.

Each Op's gradient is its own `pullback`. One without a body here runs its kernel on the CPU.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma, gammaln, logsumexp
from pytensor.compile.mode import JAX
from pytensor.gradient import NullType, disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor.type import TensorType

from pymc_iot.backend.kernel_op import KernelOp
from pymc_iot.kernels.paths import NO_EDGE
from pymc_iot.ops import counts, jax_sinkhorn, logarithm, paths, shares, transport

type Array = jax.Array


def _normalised(logits: Array) -> tuple[Array, Array]:
    log_sum = logsumexp(logits)
    return jnp.exp(logits - log_sum), log_sum


def _log_rising(x: Array, steps: Array) -> Array:
    """log Gamma(x + steps) - log Gamma(x). For large x, Stirling's series avoids cancellation."""
    end = x + steps
    series = (x - 0.5) * jnp.log1p(steps / x) + steps * (jnp.log(end) - 1) - steps / (12 * x * end)
    return jnp.where(x > 1e3, series, gammaln(end) - gammaln(x))


def _negative_binomial_terms(y: Array, log_mean: Array, a: Array) -> tuple[Array, Array, Array]:
    excess = log_mean - jnp.log(a)
    log_failure, log_success = -jnp.logaddexp(0, excess), -jnp.logaddexp(0, -excess)
    larger, smaller = jnp.maximum(a, y + 1), jnp.minimum(a, y + 1)
    ways = jnp.where(y >= 0, _log_rising(larger, smaller - 1) - gammaln(smaller), -jnp.inf)
    slope = jnp.log1p(y / a) + y / (2 * a * (a + y)) + (a**-2 - (a + y) ** -2) / 12
    slope = jnp.where(a > 1e3, slope, digamma(y + a) - digamma(a))
    pull = y / a * jnp.exp(log_failure) - jnp.exp(log_success)
    logp = ways + a * log_failure + jnp.where(y > 0, y * log_success, 0)
    return logp, a * pull, slope + log_failure - pull


def _range_terms(first: Array, log_mean: Array, a: Array, widths: Array) -> tuple[Array, ...]:
    steps = jnp.arange(counts.MOST_TERMS)[:, None]
    logp, *slopes = _negative_binomial_terms(first + steps, log_mean, a)
    total = logsumexp(logp := jnp.where(steps <= widths, logp, -jnp.inf), axis=0)
    return total, *((jnp.exp(logp - total) * x).sum(axis=0) for x in slopes)


def _powers_of_size(log_mean: Array, slope: Array) -> tuple[Array, Array, Array]:
    log_size = jnp.logaddexp(0, log_mean)
    return jnp.exp(slope * log_size), slope * jnp.exp(log_mean - log_size), log_size


def _path_lengths(weights: Array, edges: Array, nodes: Array) -> tuple[Array, Array]:
    """By Bellman and Ford's method, from every source at once."""
    n, count, (sources, targets) = nodes.size, weights.size, edges.T
    usable = (weights >= 0).all() & (edges >= 0).all() & (edges < n).all()

    def relax(state: Any) -> Any:
        length, last_edge, _ = state
        through = length[:, sources] + weights
        shorter = length.at[:, targets].min(through)
        offers = jnp.where(through == shorter[:, targets], jnp.arange(count), count)
        best, improved = jnp.full((n, n), count).at[:, targets].min(offers), shorter < length
        return shorter, jnp.where(improved, best, last_edge), improved.any()

    first = jnp.where(jnp.eye(n, dtype=bool), 0.0, jnp.inf), jnp.full((n, n), NO_EDGE), usable
    length, last_edge, _ = lax.while_loop(lambda state: state[2], relax, first)
    return jnp.where(usable, length, jnp.nan), last_edge


def _path_pullback(edges: Array, last_edge: Array, cotangent: Array) -> tuple[Array]:
    def step_back(state: Any) -> Any:
        edge, gradient = state
        before = jnp.take_along_axis(last_edge, edges[edge, 0], axis=1)
        gradient = gradient.at[edge].add(jnp.where(edge == NO_EDGE, 0, cotangent))
        return jnp.where(edge == NO_EDGE, NO_EDGE, before), gradient

    first = last_edge, jnp.zeros(len(edges))
    return (lax.while_loop(lambda state: (state[0] != NO_EDGE).any(), step_back, first)[1],)


BODIES: dict[type, Any] = {
    counts.NegativeBinomialTerms: _negative_binomial_terms,
    counts.OneAlphaTerms: _negative_binomial_terms,
    counts.PowersOfSize: _powers_of_size,
    counts.RangeTerms: _range_terms,
    paths.ShortestPaths: _path_lengths,
    paths.PathPullback: _path_pullback,
    logarithm.Logarithm: lambda table: (jnp.log(table),),
    shares.Normalise: _normalised,
    transport.Sinkhorn: jax_sinkhorn.entropic_plan,
    transport.SinkhornPullback: jax_sinkhorn.entropic_pullback,
}


def _on_host(op: KernelOp, *values: Array) -> Any:
    def call(*values: Any) -> list[np.ndarray]:
        results = op.fastest(*op.prepared(map(np.asarray, values)))
        return list(map(np.asarray, results, op.output_dtypes))

    shapes = op.infer_shape(None, [x.shape for x in values])
    kinds = list(map(jax.ShapeDtypeStruct, shapes, op.output_dtypes))
    return jax.pure_callback(call, kinds, *values, vmap_method="sequential")


def _backward(op: KernelOp, node: Apply, saved: Any, cotangents: Any) -> tuple[Any, ...]:
    inputs, outputs = [x.type() for x in node.inputs], [x.type() for x in node.outputs]
    seeds = [x.type() for x in outputs]
    # Later outputs may be by-products, such as derivatives, that have no gradient themselves.
    for used in (len(seeds), 1):
        given = [
            x if k < used and x.dtype == "float64" else disconnected_type()
            for k, x in enumerate(seeds)
        ]
        gradients = op.pullback(inputs, outputs, given)
        if not any(isinstance(x.type, NullType) for x in gradients):
            break
    else:
        raise NotImplementedError(f"{op} has no gradient: {gradients[0].type.why_null}.")
    wanted = [k for k, x in enumerate(gradients) if isinstance(x.type, TensorType)]
    graph = FunctionGraph([*inputs, *outputs, *seeds], [gradients[k] for k in wanted])
    JAX.optimizer.rewrite(graph)
    found = dict(zip(wanted, jax_funcify(graph)(*saved, *cotangents), strict=True))
    return tuple(found.get(k) for k in range(len(inputs)))


@jax_funcify.register(KernelOp)
def _jax_body(op: KernelOp, node: Apply, **_: Any) -> Any:
    body = BODIES.get(type(op), partial(_on_host, op))

    def forward(*values: Array) -> Any:
        results = tuple(body(*values))
        return results, (*values, *results)

    differentiable = jax.custom_vjp(lambda *values: forward(*values)[0])
    differentiable.defvjp(forward, partial(_backward, op, node))

    def apply(*values: Any) -> Any:
        results = differentiable(*map(jnp.asarray, values, op.inputs.values()))
        return results if len(results) > 1 else results[0]

    return apply

"""The ends of a symmetric operator's spectrum, by the Lanczos method.

The top eigenvector uses the thick restarts of K. Wu and H. Simon, SIAM Journal on Matrix Analysis
and Applications 22 (2000). A restart keeps several Ritz vectors, as the top eigenvalues of a
Frank-Wolfe gradient merge near the optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import indices, pick
from jaxcon.backend.lockstep import for_range, while_any
from jaxcon.backend.sharding import varying_like
from jaxcon.core.precision import epsilon
from jaxcon.linalg.decompositions import eigh
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import Pair, norm_inf, random_probe, reciprocal

_BASIS, KEPT = 32, 12
LEAST_SIZE = 2 * _BASIS  # of an operator
_MOST_RESTARTS = 200


class Ritz(NamedTuple):
    values: Array  # (KEPT,) from the largest down
    vectors: Array  # (KEPT, n)
    residual: Array  # the length of the first one's


class _Krylov(NamedTuple):
    V: Array  # (_BASIS + 1, n) orthonormal rows, and then zeros
    AV: Array  # (_BASIS, n)
    values: Array
    residual: Array
    done: Array
    restarts: Array


def top_eigenpairs(
    apply: LinearMap,
    start: Array,
    is_accurate: Callable[[Array, Array], Any] = lambda *_: False,
    most_restarts: int = _MOST_RESTARTS,
) -> Ritz:
    """Until the first `is_accurate(value, residual)`, or is exact to rounding.

    An operator whose norm is far below 1 counts as rounding.
    """
    n, eps = len(start), epsilon(start)

    def extend(j: Array, carry: Pair) -> Pair:
        V, AV = carry
        Av = apply(pick(V, j))
        # Noise at rounding level supplies a new direction once the Krylov space is exhausted.
        r = Av + eps * jnp.maximum(norm_inf(Av), 1) * random_probe(Av, j + 1)
        for _ in range(2):
            r -= (V @ r) @ V
        return V.at[j + 1].set(r * lax.rsqrt(r @ r)), AV.at[j].set(Av)

    def cycle(state: _Krylov) -> _Krylov:
        first = jnp.where(state.restarts > 0, jnp.int32(KEPT), jnp.int32(0))
        V, AV = for_range(_BASIS, extend, (state.V, state.AV), first)
        values, vectors = eigh(V[:-1] @ AV.T)
        size, values = jnp.maximum(norm_inf(values), 1), values[::-1][:KEPT]
        S = vectors[:, ::-1][:, :KEPT].T
        U, AU = S @ V[:-1], S @ AV
        # The residual lies along the next vector. What it has beside that is rounding, which no
        # restart removes.
        residual = jnp.abs(V[-1] @ (AU[0] - values[0] * U[0]))
        done = ~(residual > max(32 * eps, 1e-10) * size) | is_accurate(values[0], residual)
        V = jnp.concatenate([U, V[-1:], jnp.zeros((_BASIS - KEPT, n), start.dtype)])
        return _Krylov(V, AV.at[:KEPT].set(AU), values, residual, done, state.restarts + 1)

    V, unknown = jnp.zeros((_BASIS + 1, n), start.dtype), jnp.zeros(KEPT, start.dtype)
    V = jnp.where((indices(V) == 0)[:, None], start * lax.rsqrt(start @ start), V)
    found = _Krylov(V, jnp.zeros_like(V[:-1]), unknown, unknown[0], jnp.bool_(False), jnp.int32(0))
    found = while_any(lambda s: ~s.done & (s.restarts < most_restarts), cycle, found)
    return Ritz(found.values, found.V[:KEPT], found.residual)


def top_eigenvector(apply: LinearMap, like: Array) -> Array:
    """A unit vector for the largest eigenvalue. The operator's norm must be 0 or at least 1."""
    return top_eigenpairs(apply, random_probe(like, 0)).vectors[0]


def spectrum(apply: LinearMap, like: Array, steps: int) -> Pair:
    """Estimates, from within, of the lowest and highest eigenvalue. No basis is stored."""

    def step(carry: Any, _: None) -> tuple[Any, Pair]:
        before, v, beta = carry
        r = apply(v) - beta * before
        alpha = r @ v
        r -= alpha * v
        size = jnp.sqrt(r @ r)
        # Once the Krylov space is exhausted, the rest of the matrix is zero.
        size = jnp.where(size > 32 * epsilon(v) * (jnp.abs(alpha) + beta), size, 0)
        return (v, r * reciprocal(size), size), (alpha, size)

    v = random_probe(like, 0)
    start = jnp.zeros_like(v), v * lax.rsqrt(v @ v), jnp.zeros((), v.dtype)
    alphas, betas = lax.scan(step, varying_like(start, like), length=steps)[1]
    values = eigh(jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1))[0]
    return values[0], values[-1]

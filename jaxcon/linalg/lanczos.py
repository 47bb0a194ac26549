"""The ends of a symmetric operator's spectrum, by the Lanczos method.

The top eigenvector uses the thick restarts of K. Wu and H. Simon, SIAM Journal on Matrix Analysis
and Applications 22 (2000). A restart keeps several Ritz vectors, as the top eigenvalues of a
Frank-Wolfe gradient merge near the optimum.
"""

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

BASIS, _KEPT = 32, 12
_MOST_RESTARTS = 200


class _Krylov(NamedTuple):
    V: Array  # (BASIS + 1, n) orthonormal rows, and then zeros
    AV: Array  # (BASIS, n)
    error: Array  # the first row's residual, against the operator's norm
    restarts: Array


def top_eigenvector(apply: LinearMap, like: Array) -> Array:
    """A unit vector for the largest eigenvalue. The operator's norm must be 0 or at least 1."""
    n, eps = len(like), epsilon(like)

    def extend(j: Array, carry: Pair) -> Pair:
        V, AV = carry
        Av = apply(pick(V, j))
        # Noise at rounding level supplies a new direction once the Krylov space is exhausted.
        r = Av + eps * jnp.maximum(norm_inf(Av), 1) * random_probe(Av, j + 1)
        for _ in range(2):
            r -= (V @ r) @ V
        return V.at[j + 1].set(r * lax.rsqrt(r @ r)), AV.at[j].set(Av)

    def cycle(state: _Krylov) -> _Krylov:
        first = jnp.where(state.restarts > 0, jnp.int32(_KEPT), jnp.int32(0))
        V, AV = for_range(BASIS, extend, (state.V, state.AV), first)
        values, vectors = eigh(V[:-1] @ AV.T)
        S = vectors[:, ::-1][:, :_KEPT].T
        U, AU = S @ V[:-1], S @ AV
        error = jnp.linalg.norm(AU[0] - values[-1] * U[0]) / jnp.maximum(norm_inf(values), 1)
        V = jnp.concatenate([U, V[-1:], jnp.zeros((BASIS - _KEPT, n), like.dtype)])
        return _Krylov(V, AV.at[:_KEPT].set(AU), error, state.restarts + 1)

    # The eigenvalue's error is at most the residual, and its square unless there is a cluster.
    tol = max(32 * eps, 1e-10)
    v = random_probe(like, 0)
    V = jnp.zeros((BASIS + 1, n), like.dtype)
    V = jnp.where((indices(V) == 0)[:, None], v * lax.rsqrt(v @ v), V)
    start = _Krylov(V, jnp.zeros_like(V[:-1]), jnp.ones((), like.dtype), jnp.int32(0))
    return while_any(lambda s: (s.error > tol) & (s.restarts < _MOST_RESTARTS), cycle, start).V[0]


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

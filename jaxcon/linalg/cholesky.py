"""Dense Cholesky factorisations, by LAPACK or, where that is slower, row by row."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import indices, pick, pick_by_mask, put, put_rows
from jaxcon.backend.lapack import one_at_a_time, prefers_lapack
from jaxcon.backend.lockstep import for_range
from jaxcon.backend.target import GPU, TPU, target
from jaxcon.linalg.vectors import Pair, matvec

# LAPACK stores by columns. A symmetric K and an upper factor let it work with no transposition.
_cholesky = one_at_a_time(lambda K: lax.linalg.cholesky(K.T, symmetrize_input=False).T)
_cholesky_solve = one_at_a_time(lambda U, b: jax.scipy.linalg.cho_solve((U.T, True), b))


def cholesky_and_inverse(K: Array) -> Pair:
    """The lower triangular L with LL' = K, and its inverse. Not finite unless K is definite."""
    n = len(K)
    if prefers_lapack(n) or target() == GPU:  # where each row would take five launches
        return _by_lapack(K)
    if target() == TPU:
        return _in_place(K)

    # Row k of [L' | inverse] is row k of [K | I] less a mix of the rows above it (Crout).
    def next_row(k: Array, R: Array) -> Array:
        row = jnp.append(pick(K, k), indices(K) == k) - pick(R, k, axis=1) @ R
        row = jnp.where(indices(row) < k, 0, row * lax.rsqrt(pick(row, k)))
        return put(R, k, row)

    R = for_range(n, next_row, jnp.zeros((n, 2 * n), K.dtype))
    return R[:, :n].T, R[:, n:]


def _in_place(K: Array) -> Pair:
    """The same in half the memory: L' above the diagonal, and the inverse on it and below."""
    index = indices(K)
    lower = index <= index[:, None]

    def next_row(k: Array, R: Array) -> Array:
        mix = jnp.sum(
            pick_by_mask(R, k, axis=1)[:, None] * jnp.where(lower | (index >= k), R, 0), axis=0
        )
        row = jnp.where(index < k, 0, pick(K, k)) - mix
        return put_rows(R, k, (jnp.where(index == k, 1, row) * lax.rsqrt(pick(row, k)))[None])

    R = for_range(len(K), next_row, jnp.zeros_like(K))
    L = jnp.where(index == index[:, None], 1 / R, jnp.where(lower, R.T, 0))
    return L, jnp.where(lower, R, 0)


@one_at_a_time
def _by_lapack(K: Array) -> Pair:
    L, identity = lax.linalg.cholesky(K, symmetrize_input=False), jnp.eye(len(K), dtype=K.dtype)
    return L, lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)


def factor_definite(K: Array) -> Array:
    """A factor for `solve_definite`. It is not finite unless K is definite."""
    return _cholesky(K) if prefers_lapack(len(K)) else cholesky_and_inverse(K)[1]


def solve_definite(factor: Array, b: Array) -> Array:
    """K^-1 b, from K's factor."""
    return _cholesky_solve(factor, b) if prefers_lapack(len(b)) else matvec(factor, b) @ factor

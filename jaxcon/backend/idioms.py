"""Operations that XLA compiles well only if they are written in a certain way."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import pick, put
from jaxcon.backend.kernel import in_kernel, materialize
from jaxcon.backend.lockstep import for_range
from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.tuning import (
    MOST_OUTER_PRODUCTS,
    TPU_TILE,
)

T = TypeVar("T")

_REGISTER = 32  # bytes


def weighted_gram(X: Array, weights: Array) -> Array:
    """X' diag(weights) X. A kernel makes it row by row, with each row in whole registers."""
    if not in_kernel():
        return X.T @ (weights[:, None] * X)
    n, lanes = X.shape[1], _REGISTER // X.dtype.itemsize
    wide = lax.dynamic_update_slice(jnp.zeros((len(X), n + -n % lanes), X.dtype), X, (0, 0))
    wide, Xt = materialize(wide), materialize(X.T * materialize(weights))
    zeros = jnp.zeros((n, wide.shape[1]), X.dtype)
    return materialize(for_range(n, lambda i, Z: put(Z, i, pick(Xt, i) @ wide), zeros)[:, :n])


def matmul(X: Array, Y: Array) -> Array:
    """XY. A TPU's compiler unrolls a product that fits its fast memory, so it gets rows of X."""

    def by_tiles(X: Array, Y: Array) -> Array:
        tiles = jnp.pad(X, ((0, -len(X) % TPU_TILE), (0, 0))).reshape(-1, TPU_TILE, len(Y))
        return lax.collapse(lax.map(lambda rows: rows @ Y, tiles), 0, 2)[: len(X)]

    if len(X) <= TPU_TILE or mesh_of((X, Y)) is not None:
        return X @ Y
    return lax.platform_dependent(X, Y, tpu=by_tiles, default=jnp.matmul)


def minus_squares(matrix: Array, rows: Array, weights: Array) -> Array:
    """`matrix` less weight row row' for each row. A few of those fuse into one pass, in place."""
    if len(rows) > MOST_OUTER_PRODUCTS:
        return matrix - (rows.T * weights) @ rows
    for weight, row in zip(weights, rows, strict=True):
        matrix -= jnp.outer(weight * row, row)
    return matrix


def if_needed(needed: Array, compute: Callable[[], T], otherwise: T | None = None) -> T:
    """`compute()`. Unless it is `needed`, `otherwise` (by default zeros) must do as well."""
    if not in_kernel():
        return compute()
    if otherwise is None:
        otherwise = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    return lax.cond(needed, compute, lambda: otherwise)

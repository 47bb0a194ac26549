"""Operations that XLA compiles well only if they are written in a certain way."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.tuning import MOST_OUTER_PRODUCTS, TPU_TILE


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

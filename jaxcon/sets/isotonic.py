"""Isotonic regression: the nearest vector whose entries do not fall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import indices, pick
from jaxcon.backend.lockstep import while_any
from jaxcon.linalg.vectors import Pair


def block_means(v: Array, block: Array) -> Array:
    """For each entry, the mean of v over its block."""
    zeros = jnp.zeros_like(v)
    return zeros.at[block].add(v)[block] / zeros.at[block].add(1)[block]


class _Pools(NamedTuple):
    """The blocks so far: a stack, and on top of it the newest."""

    stack: Array  # (n + 1, 2) each block's mean and size, above a mean of -inf
    height: Array
    mean: Array
    size: Array
    read: Array  # how many entries of v the blocks hold


def pool_adjacent_violators(v: Array) -> Pair:
    """Each entry's block, and that block's mean. At most 2n steps, each on a few numbers."""
    n = len(v)

    def step(pools: _Pools) -> _Pools:
        stack, height, mean, size, read = pools
        row = jnp.stack([mean, size])[None]
        stack = lax.dynamic_update_slice_in_dim(stack, row, height + 1, 0)
        below, weight = pick(stack, height)
        merges, busy = below > mean, read <= n
        pooled = below * (weight / (weight + size)) + mean * (size / (weight + size))
        return _Pools(
            stack,
            height + jnp.where(busy, jnp.where(merges, -1, 1), 0).astype(height.dtype),
            jnp.where(merges, pooled, jnp.where(read < n, pick(v, read), jnp.inf)),
            jnp.where(merges, weight + size, 1),
            read + (busy & ~merges),
        )

    stack = jnp.full((n + 2, 2), -jnp.inf, v.dtype)
    start = _Pools(stack, jnp.int32(0), v[0], jnp.ones_like(v[0]), jnp.int32(1))
    stack, height, *_ = while_any(lambda pools: pools.read <= n, step, start)
    means, sizes = stack[1:-1].T
    ends = jnp.cumsum(jnp.where(indices(v) < height, sizes, 1).astype(jnp.int32))
    block = jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop"))
    return block, means[block]

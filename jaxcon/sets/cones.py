"""Cones of vectors."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import indices, pick
from jaxcon.backend.lockstep import while_any
from jaxcon.core.options import check_flag
from jaxcon.linalg.vectors import Pair, norm2, normalize
from jaxcon.sets.base import PER_SLICE, between, excess
from jaxcon.sets.slices import Axis, VectorSet


class SecondOrderCone(VectorSet):
    """`norm(x[:-1]) <= slope * x[-1]`, in the Euclidean norm.

    Args:
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        slope: A number, or one for each vector. For a friction cone it is the coefficient.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.SecondOrderCone().project([6, 8, 0])).round(3))
        [3. 4. 5.]
    """

    axis: Axis = None
    slope: Any = 1.0

    _parameters: ClassVar = {"slope": PER_SLICE}
    _sizes = ("slope",)

    def _project(self, v: Array) -> Array:
        (size, direction), t, slope = normalize(v[:-1]), v[-1], self.slope
        across, up = slope / (1 + slope * slope), 1 / (1 + slope * slope)
        height = jnp.maximum(size * across + t * up, 0)
        on_surface = height * jnp.append(slope * direction, jnp.ones_like(t))
        return jnp.where((size <= slope * t) & (t >= 0), v, on_surface)

    def _violation(self, v: Array) -> Array:
        return excess(jnp.maximum(norm2(v[:-1]) - self.slope * v[-1], -v[-1]))


class Monotone(VectorSet):
    """`x[0] <= x[1] <= ...`, or the reverse. Projecting is isotonic regression.

    Args:
        increasing: False for the reverse.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Monotone().project([1, 4, 2, 5]))
        [1. 3. 3. 5.]
    """

    increasing: bool = True
    axis: Axis = None

    _static = ("increasing", "axis")
    _is_polyhedral = True

    def _check_options(self) -> None:
        check_flag("increasing", self.increasing)

    def _project(self, v: Array) -> Array:
        v = v if self.increasing else -v
        block, means = _pool_adjacent_violators(lax.stop_gradient(v))
        # This adds zero, and gives the derivative of each block's mean.
        zeros = jnp.zeros_like(v)
        sizes = zeros.at[block].add(1)[block]
        change = zeros.at[block].add(v - lax.stop_gradient(v))[block] / sizes
        return (means + change) if self.increasing else -(means + change)

    def _violation(self, v: Array) -> Array:
        return excess(-jnp.diff(v) if self.increasing else jnp.diff(v))

    def _constraints(self, v: Array) -> Array:
        return between(jnp.diff(v) if self.increasing else -jnp.diff(v), lower=0)


class _Pools(NamedTuple):
    """The blocks so far: a stack, and on top of it the newest."""

    stack: Array  # (n + 1, 2) each block's mean and size, above a mean of -inf
    height: Array
    mean: Array
    size: Array
    read: Array  # how many entries of v the blocks hold


def _pool_adjacent_violators(v: Array) -> Pair:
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

"""Vectors with few nonzeros. The projection keeps the largest entries, and the first among ties."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.tuning import LARGEST_RANKED_BLOCK
from jaxcon.core.options import check_count
from jaxcon.linalg.vectors import norm_inf
from jaxcon.sets.slices import Axis, VectorSet


class Sparse(VectorSet):
    """At most k nonzeros in each vector, or in each block of it. It is not convex.

    Args:
        k: A Python integer.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        block: The length of a run of neighbouring entries: 2:4 sparsity is `k=2, block=4`. The last
            block of a vector may be shorter.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Sparse(1, block=2).project([3, -4, 2, 1]))
        [ 0. -4.  2.  0.]
    """

    k: int
    axis: Axis = None
    block: int | None = None

    _static = ("k", "axis", "block")
    _is_convex = False

    def _check_options(self) -> None:
        check_count("k", self.k, 1)
        if self.block is not None:
            check_count("block", self.block, self.k)

    def _project(self, v: Array) -> Array:
        length = min(self.block or len(v), len(v))
        sizes = jnp.pad(lax.stop_gradient(jnp.abs(v)), (0, -len(v) % length)).reshape(-1, length)
        is_kept = _among_largest(sizes, min(self.k, length)).ravel()[: len(v)]
        return jnp.where(is_kept | jnp.isnan(v), v, 0)

    def _violation(self, v: Array) -> Array:
        return norm_inf(v - self._project(v))


def _among_largest(sizes: Array, k: int) -> Array:
    """For each row, which k entries are its largest."""
    place = jnp.arange(sizes.shape[1], dtype=jnp.int32)
    if len(place) <= LARGEST_RANKED_BLOCK:
        others = ((i, sizes[:, i, None]) for i in range(len(place)))
        beaten = (jnp.where(i < place, other >= sizes, other > sizes) for i, other in others)
        return sum((flags.astype(jnp.int32) for flags in beaten), 0 * place) < k
    values, places = lax.top_k(sizes, k)
    least = values[:, -1:]
    last_tie = jnp.max(jnp.where(values == least, places, 0), axis=1, keepdims=True)
    return (sizes > least) | ((sizes == least) & (place <= last_tie))

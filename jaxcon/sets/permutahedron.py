"""The convex hull of the permutations of a vector.

In the order that sorts v, its projection is v less the isotonic regression of v - w, for the sorted
values w (M. Blondel, O. Teboul, Q. Berthet and J. Djolonga, ICML 2020).
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.indexing import indices
from jaxcon.linalg.vectors import or_one
from jaxcon.sets.base import SHARED, excess
from jaxcon.sets.isotonic import block_means, pool_adjacent_violators
from jaxcon.sets.slices import Axis, VectorSet


class Permutahedron(VectorSet):
    """The means of the permutations of `values`. With 1 to n, the projection gives soft ranks.

    Args:
        values: A vector, in any order.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> ranks = jc.sets.Permutahedron([1, 2, 3])
        >>> print(ranks.project([9.0, 0.5, 0.0]), ranks.lmo([9.0, 0.5, 0.0]))
        [3.   1.75 1.25] [1. 2. 3.]
    """

    values: Any
    axis: Axis = None

    _parameters: ClassVar = {"values": SHARED}
    _has_flat_faces = True

    def _check_options(self) -> None:
        if np.ndim(self.values) != 1:
            shape = np.shape(self.values)
            raise ValueError(f"Permutahedron's values must be a vector, got shape {shape}.")

    def _rules(self) -> dict[str, Any]:
        return {"values must be finite": abs(self.values) < np.inf}

    def _check_slice(self, *shape: int) -> None:
        if shape != self.values.shape:
            raise ValueError(
                f"Permutahedron has {len(self.values)} values, but x has vectors of {shape[0]}."
            )

    def _project(self, v: Array) -> Array:
        order, w = jnp.argsort(v), jnp.sort(self.values)
        v = v[order]
        block = _blocks(*lax.stop_gradient((v, w)))
        # Only differences within a block count, so a level of v costs no digits.
        starts = jnp.diff(block, prepend=-1) > 0
        first = lax.cummax(jnp.where(starts, indices(v), 0))
        rest = (v - v[first]) - (w - w[first])
        x = w + (rest - block_means(rest, block))
        return jnp.zeros_like(x).at[order].set(x, unique_indices=True)

    def _lmo(self, g: Array) -> Array:
        x = jnp.zeros_like(g).at[jnp.argsort(-g)].set(jnp.sort(self.values), unique_indices=True)
        return jnp.where(jnp.any(jnp.isnan(g)), jnp.nan, x)

    def _violation(self, v: Array) -> Array:
        sums = jnp.cumsum(jnp.sort(v) - jnp.sort(self.values))
        return excess(-sums, sums[-1])


def _blocks(v: Array, w: Array) -> Array:
    """No block spans a gap in v that is wider than all of w, so such gaps may be narrowed."""
    gaps = jnp.minimum(jnp.diff(v, prepend=v[:1]), 2 * or_one(w[-1] - w[0]))
    return pool_adjacent_violators(jnp.cumsum(gaps - jnp.diff(w, prepend=w[:1])))[0]

"""Constraints for each example or group, of which a minibatch shows only some.

A group that is absent has the value zero, so its multiplier stays. A scalar constraint is shared.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.arrays import Tree, is_concrete


def zeros_by_group(shapes: Tree, groups: int | None) -> Tree:
    def zeros(c: Any) -> Array:
        return jnp.zeros((groups, *c.shape[1:]) if groups and c.ndim else c.shape, c.dtype)

    return jax.tree.map(zeros, shapes)


class Minibatch(NamedTuple):
    """Without groups, its methods change nothing."""

    owners: Any = None  # (examples,) their groups, or below zero for padding
    counts: Any = None  # (groups,)
    is_valid: Any = True

    @classmethod
    def of(cls, groups: int | None, index: Any) -> "Minibatch":
        if groups is None:
            return cls()
        if index is None or np.ndim(index) != 1 or jnp.asarray(index).dtype.kind not in "iu":
            raise TypeError(
                "With groups, update needs index=, an integer array with the group of each example."
            )
        if is_concrete(index) and np.max(np.asarray(index), initial=0) >= groups:
            raise ValueError(f"index must be below groups={groups}, got {np.max(index)}.")
        index = jnp.asarray(index)
        counts = jax.ops.segment_sum(jnp.ones(len(index), jnp.int32), index, groups)
        return cls(index, counts, jnp.all(index < groups))

    def means(self, values: Tree) -> Tree:
        """From a row for each example to a row for each group."""

        def mean(c: Array) -> Array:
            if self.owners is None or not c.ndim:
                return c
            if len(c) != len(self.owners):
                raise ValueError(
                    f"A constraint has {len(c)} rows, but index has {len(self.owners)} examples."
                )
            sums = jax.ops.segment_sum(c, self.owners, len(self.counts))
            return sums / jnp.maximum(self._counts_like(c), 1).astype(c.dtype)

        return jax.tree.map(mean, values)

    def where_present(self, new: Tree, old: Tree) -> Tree:
        def chosen(new: Array, old: Array) -> Array:
            is_shared = self.owners is None or not new.ndim
            return new if is_shared else jnp.where(self._counts_like(new) > 0, new, old)

        return jax.tree.map(chosen, new, old)

    def _counts_like(self, c: Array) -> Array:
        return self.counts.reshape(-1, *[1] * (c.ndim - 1))

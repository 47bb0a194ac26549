"""Between pytrees and flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.sharding import shape_of, splits
from jaxcon.core.arrays import Tree, widest


class Layout(NamedTuple):
    """Where the leaves of a pytree lie in one flat vector. It is hashable.

    The vector has `parts` of equal length, each with its share of every leaf, cut along that leaf's
    axis in `cuts`. A leaf that has no such axis is filled up with zeros.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    parts: int = 1
    cuts: tuple[int | None, ...] = ()

    @classmethod
    def of(cls, tree: Tree) -> "Layout":
        """One leaf after the other."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves))

    @classmethod
    def by_device(cls, tree: Tree) -> "Layout":
        """One device's entries after the other's, so that flattening moves no data."""
        parts, cuts = splits(jax.tree.leaves(tree))
        return cls.of(tree)._replace(parts=parts, cuts=cuts)

    @property
    def size(self) -> int:
        """The number of entries, without the filling."""
        return sum(map(math.prod, self.shapes))

    def flat(self, tree: Tree) -> Array:
        if self.parts == 1:
            return flat(tree)

        def shares(leaf: Array, cut: int | None) -> Array:
            if cut is None:
                leaf, cut = jnp.pad(leaf.ravel(), (0, -leaf.size % self.parts)), 0
            return jnp.moveaxis(leaf, cut, 0).reshape(self.parts, leaf.size // self.parts)

        return jnp.hstack(list(map(shares, jax.tree.leaves(tree), self.cuts))).ravel()

    def tree(self, vector: Array) -> Tree:
        """The pytree, in the vector's dtype."""

        def leaf(shares: Array, shape: tuple[int, ...], cut: int | None) -> Array:
            if cut is None:
                return shares.ravel()[: math.prod(shape)].reshape(shape)
            return jnp.moveaxis(shares.reshape(shape[cut], *shape[:cut], *shape[cut + 1 :]), 0, cut)

        ends = np.cumsum([-(-math.prod(shape) // self.parts) for shape in self.shapes])
        rows = vector if self.parts == 1 else vector.reshape(self.parts, ends[-1])
        cuts = self.cuts or [None] * len(ends)
        shares = jnp.split(rows, ends[:-1], -1)
        return self.structure.unflatten(map(leaf, shares, self.shapes, cuts))

    def cast(self, tree: Tree) -> Tree:
        """The pytree in the original dtypes."""
        leaves = zip(jax.tree.leaves(tree), self.dtypes, strict=True)
        return self.structure.unflatten([a.astype(dtype) for a, dtype in leaves])

    def as_given(self, vector: Array) -> Tree:
        return self.cast(self.tree(vector))

    def fits(self, other: "Layout") -> bool:
        return (self.structure, self.shapes) == (other.structure, other.shapes)

    def __str__(self) -> str:
        return str(self.structure.unflatten([list(shape) for shape in self.shapes]))


def flat(tree: Tree) -> Array:
    """All entries as one vector, one leaf after the other."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def spread_over(value: Any, x: Tree) -> Tree:
    """Like x, from a prefix of the pytree x, or from one array for the flat x."""

    def over(part: Any, subtree: Tree) -> Tree:
        return jax.tree.map(
            lambda a: jnp.broadcast_to(jnp.asarray(part, a.dtype), a.shape), subtree
        )

    if jax.tree_util.all_leaves([value]) and np.ndim(value) and not isinstance(x, Array):
        return Layout.of(x).tree(over(value, flat(x)))
    return jax.tree.map(over, value, x)


def working_shapes(x: Tree) -> Tree:
    """The shapes of x, in the dtype that it is computed in."""
    dtype = widest(jax.tree.leaves(x))
    return jax.tree.map(lambda a: shape_of(a, dtype), x)


def one_block(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), tree)

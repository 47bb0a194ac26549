"""The A and B of the constraint Ax + Bz = c."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.core.arrays import Tree, as_real, narrowed, widest
from jaxcon.core.lanczos import spectrum
from jaxcon.core.layout import Layout, flat
from jaxcon.core.linalg import scattered, times
from jaxcon.core.matvec import traced
from jaxcon.core.operators import Matrix, Operator, squared
from jaxcon.core.packing import entries_of, is_sparse, packed
from jaxcon.core.record import Record
from jaxcon.sets.base import working_shapes

_LANCZOS_STEPS, _MARGIN = 30, 1.05


class Multiple(Record):
    """x times a number, and with a `count`, that many copies of it in a stack."""

    factor: Any
    count: int | None = None

    _static = ("count",)

    def times(self, x: Array) -> Array:
        x = jnp.asarray(self.factor, x.dtype) * x
        return x if self.count is None else jnp.broadcast_to(x, (self.count, len(x)))

    def transposed(self, y: Array) -> Array:
        return jnp.asarray(self.factor, y.dtype) * (y if self.count is None else y.sum(axis=0))

    def rows(self, v: Array) -> Array:
        """The product of v with the squares of the entries. The copies in a stack share it."""
        return jnp.asarray(self.factor, v.dtype) ** 2 * v

    def columns(self, W: Array) -> Array:
        """The diagonal of A'WA."""
        return self.rows(W) * (self.count or 1)

    def squared_norm(self, W: Array, D: Array, like: Array) -> Array:
        """The least number that, times D, is at least A'WA. Here D must be W."""
        return self.columns(jnp.ones((), like.dtype))

    def terms(self, x: Array) -> Array:
        """The size of the terms that cancel in each entry of the product."""
        return jnp.zeros((), x.dtype)


class Linear(Record):
    matrix: Any

    def times(self, x: Array) -> Array:
        return times(self.matrix, x)

    def transposed(self, y: Array) -> Array:
        return y @ self.matrix

    def rows(self, v: Array) -> Array:
        return times(squared(self.matrix), v)

    def columns(self, W: Array) -> Array:
        return W @ squared(self.matrix)

    def squared_norm(self, W: Array, D: Array, like: Array) -> Array:
        def product(x: Array) -> Array:
            return lax.rsqrt(D) * self.transposed(W * self.times(lax.rsqrt(D) * x))

        norm = spectrum(product, like, _LANCZOS_STEPS)[1]
        return _MARGIN * jnp.where(norm == 0, 1, norm)

    def terms(self, x: Array) -> Array:
        return self.times(x * scattered(x, 0))


Coupling = Multiple | Linear


def as_coupling(name: str, value: Any, x: Tree) -> tuple[Coupling, Layout]:
    """A user's number, matrix or function, and the shape of its product with x."""
    if not (callable(value) or hasattr(value, "todense") or np.ndim(value)):
        return Multiple(narrowed(as_real(name, value), like=x)), Layout.of(x)
    matrix, image = as_matrix(name, value, x)
    return Linear(matrix), image


def as_matrix(name: str, value: Any, x: Tree) -> tuple[Matrix, Layout]:
    """A matrix for the flat x, and the shape of its product. A function takes x as it is."""
    layout, dtype = Layout.of(x), widest(jax.tree.leaves(x))
    n = layout.size
    if callable(value):
        image = Layout.of(jax.eval_shape(value, working_shapes(x)))
        return traced(name, lambda v: flat(value(layout.tree(v))), n, dtype, key=value), image
    if is_sparse(value):
        entries = entries_of(name, value)
        value = packed(entries._replace(values=entries.values.astype(dtype)), symmetric=False)
    matrix = value if isinstance(value, Operator) else jnp.asarray(as_real(name, value), dtype)
    if matrix.shape[1:] != (n,):
        raise ValueError(f"{name} must have shape (m, {n}) to match {layout}, got {matrix.shape}.")
    return matrix.astype(dtype), Layout.of(jax.ShapeDtypeStruct(matrix.shape[:1], dtype))

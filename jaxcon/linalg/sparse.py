"""Sparse matrices, and their storage in plain JAX, in which a product is mostly gathers.

XLA fuses a sum of gathers into one parallel pass, but runs a scatter on one thread, through a
temporary array. So the first few entries of every row lie in a padded table, and what is left of
the longer rows lies in short segments, with one scattered sum for each (the hybrid format of
N. Bell and M. Garland, 2009). The transpose is stored in the same way. For the kernels
of a CPU there is `compressed.py`.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.indexing import IN_RANGE
from jaxcon.backend.target import CPU, target
from jaxcon.core.arrays import is_floating
from jaxcon.core.precision import from_float32
from jaxcon.linalg.operators import Entrywise, Operator, pattern
from jaxcon.linalg.outline import Outline


class Table(NamedTuple):
    """Groups of entries that each lie in one row, padded with zeros."""

    values: Any  # (width, groups)
    columns: Any  # (width, groups)

    def sums(self, x: Array, each: Any) -> Array:
        """Each group's product with x, a vector or a matrix, with `each` applied to the terms."""
        slots = zip(self.values[(..., *[None] * (x.ndim - 1))], self.columns, strict=True)
        terms = (each(values * x.at[columns].get(**IN_RANGE)) for values, columns in slots)
        return sum(terms, jnp.zeros(self.values.shape[1:] + x.shape[1:], x.dtype))


class Rows(NamedTuple):
    head: Table  # a group for each row
    tail: Table
    owners: Any  # the row of each group of the tail
    groups: Any  # (most, rows) each row's groups, then their count; empty if a row has too many

    @property
    def size(self) -> int:
        return self.head.values.shape[-1]

    def ranks(self) -> "Rows":
        return Rows(Table(2, 2), Table(2, 2), 1, 2)

    def matvec(self, x: Array, each: Any = jnp.positive) -> Array:
        head, tail, owners, groups = self
        if len(groups) and target() != CPU:  # a gather fuses with what follows, and a scatter not
            sums = tail.sums(x, each)
            sums = jnp.append(sums, jnp.zeros_like(sums[:1]), axis=0)
            return sum((sums.at[row].get(**IN_RANGE) for row in groups), head.sums(x, each))
        if len(owners):
            return head.sums(x, each).at[owners].add(tail.sums(x, each), **IN_RANGE)
        return head.sums(x, each)

    def entries(self) -> tuple[Array, Array, Array]:
        owners = (jnp.arange(self.size, dtype=jnp.int32), self.owners)
        parts = [
            (table.values, jnp.broadcast_to(rows, table.values.shape), table.columns)
            for table, rows in zip(self[:2], owners, strict=True)
        ]
        values, rows, columns = (jnp.append(a, b) for a, b in zip(*parts, strict=True))
        return values, rows, columns

    def by_row(self, term: Any) -> Array:
        (head, tail, owners, _), rows = self, jnp.arange(self.size, dtype=jnp.int32)
        first, rest = term(head.values, rows, head.columns), term(tail.values, owners, tail.columns)
        first, rest = (jnp.sum(terms, axis=0, dtype=terms.dtype) for terms in (first, rest))
        return first.at[owners].add(rest, **IN_RANGE)


class Sparse(Operator):
    """A sparse matrix. A subclass stores it."""

    _: dataclasses.KW_ONLY
    outline: Outline | None = None
    is_wide: bool = False  # whether it counts as float64, though its entries are float32

    _static: ClassVar[tuple[str, ...]] = ("outline", "is_wide")

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64) if self.is_wide else super().dtype

    def astype(self, dtype: Any) -> Self:
        if from_float32.value and dtype == np.float64:  # products then accumulate in float64
            return self._with(is_wide=True)
        return super().astype(dtype)

    def __matmul__(self, x: Array) -> Array:
        return self._product(x, False, jnp.positive)

    def __rmatmul__(self, y: Array) -> Array:
        return self._product(y, True, jnp.positive)

    def __abs__(self) -> Operator:
        return _Entrywise(self, squares=False)

    def __repr__(self) -> str:
        return f"Sparse({self.dtype}{list(self.shape)})"

    def diagonal(self) -> Array:
        return self._by_row(lambda values, i, j: jnp.where(i == j, values, 0)).astype(self.dtype)

    def todense(self) -> Array:
        values, rows, columns = self._entries()
        return jnp.zeros(self.shape, self.dtype).at[rows, columns].add(values, **IN_RANGE)

    def _squared(self) -> Operator:
        return _Entrywise(self, squares=True)

    def _pattern(self) -> Operator:
        return jax.tree.map(lambda a: pattern(a) if is_floating(a) else a, self)

    def _lone_columns(self) -> Array:
        count = self._by_row(lambda values, i, j: (values != 0).astype(jnp.int32))
        column = self._by_row(lambda values, i, j: jnp.where(values != 0, j, 0))
        return jnp.where(count == 1, column, -1)

    def _rmatmat(self, array: Array) -> Array:
        return self.__rmatmul__(array)  # `vmap` would transpose, and scatter with a stride

    def _stored(self) -> Array:
        return self._entries()[0].astype(self.dtype)

    def _product(self, v: Array, transposed: bool, each: Any) -> Array:
        """With a vector or a matrix, after `each` of the entries. If that changes them, v >= 0."""
        raise NotImplementedError

    def _entries(self) -> tuple[Array, Array, Array]:
        """All values, among them zeros, with their rows and columns."""
        raise NotImplementedError

    def _by_row(self, term: Any) -> Array:
        """Each row's sum of `term(values, rows, columns)`."""
        raise NotImplementedError


class Tables(Sparse):
    """`backward` is the transpose, or None if the matrix is meant to be symmetric."""

    forward: Any  # `Rows`, or in their place `Shares`
    backward: Any

    def _size(self) -> tuple[int, int]:
        return self.forward.size, (self.backward or self.forward).size

    def _ranks(self) -> Self:
        backward = self.backward and self.backward.ranks()
        return self._with(forward=self.forward.ranks(), backward=backward)

    def _product(self, v: Array, transposed: bool, each: Any) -> Array:
        """To map each term, and not each entry, saves a copy."""
        rows = (transposed and self.backward) or self.forward
        return _matvec(rows, jnp.sqrt(v) if each is jnp.square else v, each)

    def _entries(self) -> tuple[Array, Array, Array]:
        return self.forward.entries()

    def _by_row(self, term: Any) -> Array:
        return self.forward.by_row(term)


class _Entrywise(Entrywise):
    """Exact, for a sparse matrix."""

    def _product(self, v: Array, transposed: bool) -> Array:
        return self.matrix._product(v, transposed, jnp.square if self.squares else jnp.abs)


@functools.partial(jax.jit, static_argnums=2)  # traced once for all its uses
def _matvec(rows: Any, x: Array, each: Any) -> Array:
    return rows.matvec(x, each)

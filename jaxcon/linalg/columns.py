"""Some columns of a matrix, at a traced index, for about the cost of reading only those."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.idioms import combined_rows
from jaxcon.backend.indexing import IN_RANGE, indices
from jaxcon.backend.launches import over_pieces
from jaxcon.linalg.operators import Matrix, Operator
from jaxcon.linalg.sparse import Rows, Sparse, Table
from jaxcon.linalg.staging import unstaged


def columns_of(matrix: Matrix, index: Array, used: Array) -> Matrix:
    """`matrix[:, index]`. Of a sparse matrix, the columns that are not `used` are zero."""
    if isinstance(matrix, Sparse):
        transpose = unstaged(matrix.backward or matrix.forward)
        return _sparse_columns(transpose, len(matrix), index, used)
    return matrix.at[:, index].get(**IN_RANGE)  # type: ignore[union-attr]


def squared_lengths(columns: Matrix) -> Array:
    if isinstance(columns, SparseColumns):
        return _gathered(columns, jnp.ones(len(columns), columns.dtype), jnp.square)
    return jnp.ones(len(columns), columns.dtype) @ jnp.square(columns)  # type: ignore[arg-type]


class SymmetricColumns(Operator):
    """Those of a symmetric array, which are read from its rows, and never copied."""

    matrix: Array
    index: Array

    def __matmul__(self, x: Array) -> Array:
        return combined_rows(self.matrix, self.index, x)


class SparseColumns(Operator):
    """The tables of `sparse.py` for the transpose. Of the tail, the first `count` are in use."""

    head: Table
    tail: Table
    owners: Array
    count: Array
    rows: int

    _static = ("rows",)

    def __matmul__(self, x: Array) -> Array:
        return _product(False, self, x)

    def __rmatmul__(self, y: Array) -> Array:
        return _product(True, self, y)

    def _size(self) -> tuple[int, int]:
        return self.rows, self.head.values.shape[1]

    def _ranks(self) -> Any:
        return self._with(head=Table(2, 2), tail=Table(2, 2), owners=1, count=0)

    def _over_tail(self, add: Any, sums: Array) -> Array:
        """`add(sums, table, owners)` for each piece of the tail that is in use."""

        def piece(sums: Array, cut: Any) -> Array:
            return add(sums, Table(*map(cut, self.tail)), cut(self.owners))

        return over_pieces(piece, sums, self.count, len(self.owners))


def _sparse_columns(transpose: Rows, rows: int, index: Array, used: Array) -> SparseColumns:
    head, tail, owners, _ = transpose
    head = Table(jnp.where(used, head.values[:, index], 0), head.columns[:, index])
    if not len(owners):
        return SparseColumns(head, tail, owners, jnp.int32(0), rows)
    # The groups of the chosen columns move to the front.
    unused = jnp.full(transpose.head.values.shape[1], -1, jnp.int32)
    place = unused.at[index].set(jnp.where(used, indices(index), -1))[owners]
    ends = jnp.cumsum(place >= 0, dtype=jnp.int32)
    slots = jnp.where(place >= 0, ends - 1, len(owners))
    source = jnp.zeros_like(place).at[slots].set(indices(place), mode="drop")
    is_filled = indices(place) < ends[-1]
    tail = Table(jnp.where(is_filled, tail.values[:, source], 0), tail.columns[:, source])
    return SparseColumns(head, tail, jnp.where(is_filled, place[source], 0), ends[-1], rows)


def _gathered(matrix: SparseColumns, y: Array, each: Any = jnp.positive) -> Array:
    def add(sums: Array, table: Table, owners: Array) -> Array:
        return sums.at[owners].add(table.sums(y, each), **IN_RANGE)

    return matrix._over_tail(add, matrix.head.sums(y, each))


def _scattered(matrix: SparseColumns, x: Array) -> Array:
    def spread(sums: Array, table: Table, factors: Array) -> Array:
        return sums.at[table.columns.ravel()].add((table.values * factors).ravel(), **IN_RANGE)

    def add(sums: Array, table: Table, owners: Array) -> Array:
        return spread(sums, table, x.at[owners].get(**IN_RANGE))

    return matrix._over_tail(add, spread(lax.full((matrix.rows,), 0, x.dtype), matrix.head, x))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(transposed: bool, matrix: SparseColumns, v: Array) -> Array:
    """JAX cannot transpose the loop over pieces, which Hessian products need."""
    return _gathered(matrix, v) if transposed else _scattered(matrix, v)


_product.defvjp(
    lambda transposed, matrix, v: (_product(transposed, matrix, v), matrix),
    lambda transposed, matrix, v: (None, _product(not transposed, matrix, v)),
)

"""Sparse matrices, stored so that a product is mostly gathers.

XLA fuses a sum of gathers into one parallel pass, but runs a scatter on one thread, through a
temporary array. So the first few entries of every row lie in a padded table, and what is left of
the longer rows lies in short segments, with one scattered sum for each (the hybrid format of
N. Bell and M. Garland, 2009). The transpose is stored in the same way.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.arrays import as_real, is_concrete
from jaxcon.core.linalg import IN_RANGE, indices
from jaxcon.core.operators import Operator

_WIDEST = 16
# Against one gathered entry: a scattered one, and the code for one more slot of a table.
_SCATTER_COST, _SLOT_COST = 3, 4000


class _Table(NamedTuple):
    """Groups of entries that each lie in one row, padded with zeros."""

    values: Any  # (width, groups)
    columns: Any  # (width, groups)

    def sums(self, x: Array, each: Any) -> Array:
        """Each group's product with x, a vector or a matrix, with `each` applied to the terms."""
        slots = zip(self.values[(..., *[None] * (x.ndim - 1))], self.columns, strict=True)
        terms = (each(values * x.at[columns].get(**IN_RANGE)) for values, columns in slots)
        return sum(terms, jnp.zeros(self.values.shape[1:] + x.shape[1:], x.dtype))


class _Rows(NamedTuple):
    head: _Table  # a group for each row
    tail: _Table
    owners: Any  # the row of each group of the tail

    def times(self, x: Array, each: Any = jnp.positive) -> Array:
        head, tail, owners = self
        if len(owners):
            x = _kept(x)
            return head.sums(x, each).at[owners].add(tail.sums(x, each), **IN_RANGE)
        return head.sums(x, each) if len(head.values) < 2 else _kept(head.sums(_kept(x), each))

    def entries(self) -> tuple[Array, Array, Array]:
        """All values, with their rows and columns."""
        owners = (jnp.arange(self.head.values.shape[1], dtype=jnp.int32), self.owners)
        parts = [
            (table.values, jnp.broadcast_to(rows, table.values.shape), table.columns)
            for table, rows in zip(self[:2], owners, strict=True)
        ]
        values, rows, columns = (jnp.append(a, b) for a, b in zip(*parts, strict=True))
        return values, rows, columns


def _kept(v: Array) -> Array:
    """v, by way of memory. XLA would otherwise compute an entry again each time that it is read.

    On CPU it fuses across an `optimization_barrier`, but never across a scatter.
    """
    return v.at[np.zeros(2, np.int32)].add(0, **IN_RANGE) if len(v) else v


class Sparse(Operator):
    """A sparse matrix. `backward` is its transpose, or None if it is meant to be symmetric."""

    forward: _Rows
    backward: _Rows | None

    def __matmul__(self, x: Array) -> Array:
        return _times(self.forward, x)

    def __rmatmul__(self, y: Array) -> Array:
        return _times(self.backward or self.forward, y)

    def __abs__(self) -> Operator:
        return _Entrywise(self, squares=False)

    def __repr__(self) -> str:
        return f"Sparse({self.dtype}{list(self.shape)})"

    def diagonal(self) -> Array:
        return self._by_row(lambda values, rows, columns: jnp.where(rows == columns, values, 0))

    def todense(self) -> Array:
        values, rows, columns = self.forward.entries()
        return jnp.zeros(self.shape, self.dtype).at[rows, columns].add(values, **IN_RANGE)

    def _size(self) -> tuple[int, int]:
        m, n = (
            rows.head.values.shape[-1] for rows in (self.forward, self.backward or self.forward)
        )
        return m, n

    def _ranks(self) -> Self:
        ranks = _Rows(_Table(2, 2), _Table(2, 2), 1)
        return self._with(forward=ranks, backward=self.backward and ranks)

    def _squared(self) -> Operator:
        return _Entrywise(self, squares=True)

    def _lone_columns(self) -> Array:
        count = self._by_row(lambda values, rows, columns: (values != 0).astype(jnp.int32))
        column = self._by_row(lambda values, rows, columns: jnp.where(values != 0, columns, 0))
        return jnp.where(count == 1, column, -1)

    def _transposed_times(self, array: Array) -> Array:
        return self.__rmatmul__(array)  # `vmap` would transpose, and scatter with a stride

    def _by_row(self, term: Any) -> Array:
        """Each row's sum of `term(values, rows, columns)`."""
        head, tail, owners = self.forward
        rows = jnp.arange(len(self), dtype=jnp.int32)
        first, rest = term(head.values, rows, head.columns), term(tail.values, owners, tail.columns)
        first, rest = (jnp.sum(terms, axis=0, dtype=terms.dtype) for terms in (first, rest))
        return first.at[owners].add(rest, **IN_RANGE)


class _Entrywise(Operator):
    """|M|, or M with its entries squared. Mapping each term, and not each entry, saves a copy."""

    matrix: Sparse
    squares: bool

    _static = ("squares",)

    def __len__(self) -> int:
        return len(self.matrix)

    def __matmul__(self, x: Array) -> Array:
        return self._times(self.matrix.forward, x)

    def __rmatmul__(self, y: Array) -> Array:
        return self._times(self.matrix.backward or self.matrix.forward, y)

    def _times(self, rows: _Rows, v: Array) -> Array:
        return _times(rows, jnp.sqrt(v), jnp.square) if self.squares else _times(rows, v, jnp.abs)


_times = jax.jit(_Rows.times, static_argnums=2)  # traced once for all its uses


class Entries(NamedTuple):
    """A sparse matrix as a list. The arrays may have leading batch axes."""

    values: Any
    rows: Any
    columns: Any
    size: tuple[int, int]


def is_sparse(value: Any) -> bool:
    return hasattr(value, "todense") and not isinstance(value, Operator)


def entries_of(name: str, matrix: Any) -> Entries:
    """The entries of a SciPy sparse matrix, or of a JAX BCOO or BCSR."""
    if len(matrix.shape) < 2:
        raise ValueError(f"{name} must be a matrix, got a sparse array of shape {matrix.shape}.")
    size = matrix.shape[-2:]
    if hasattr(matrix, "tocoo") and len(matrix.shape) == 2:
        listed = matrix.tocoo(copy=False)
        return Entries(as_real(name, listed.data), listed.row, listed.col, size)
    if getattr(matrix, "n_sparse", None) != 2 or matrix.n_dense:
        raise TypeError(
            f"A sparse {name} must be a SciPy matrix, or a BCOO or BCSR whose last two axes are "
            f"its sparse ones; got {matrix!r}."
        )
    with jax.ensure_compile_time_eval():  # a known pattern stays known under jit
        if hasattr(matrix, "indptr"):
            find = jnp.vectorize(_row_of_each, signature="(m),(k)->(k)")
            rows, columns = find(matrix.indptr, matrix.indices), matrix.indices
        else:
            rows, columns = matrix.indices[..., 0], matrix.indices[..., 1]
        rows, columns = rows + size[0] * (rows < 0), columns + size[1] * (columns < 0)
        real = (rows < size[0]) & (columns < size[1])  # JAX pads with indices out of range
        rows, columns = (jnp.where(real, i, 0).astype(jnp.int32) for i in (rows, columns))
    values = jnp.broadcast_to(as_real(name, matrix.data), (*matrix.shape[:-2], rows.shape[-1]))
    return Entries(jnp.where(jnp.broadcast_to(real, values.shape), values, 0), rows, columns, size)


def _row_of_each(starts: Array, columns: Array) -> Array:
    return jnp.searchsorted(starts[1:], indices(columns), side="right")


def packed(entries: Entries, symmetric: bool) -> Sparse:
    """The operator. Its values must be floating already."""
    values, rows, columns, (m, n) = entries
    backward = None if symmetric else _pack(values, columns, rows, n)
    return Sparse(_pack(values, rows, columns, m), backward)


def _pack(values: Any, rows: Any, columns: Any, m: int) -> _Rows:
    if not is_concrete(rows) or rows.ndim > 1:  # no one pattern to plan for, so all is tail
        head = _Table(jnp.zeros((0, m), values.dtype), jnp.zeros((0, m), jnp.int32))
        return _Rows(head, _Table(values[..., None, :], columns[..., None, :]), rows)
    order, bounds = _sorted_by_row(np.asarray(rows), m)
    starts, ends = bounds[:-1], bounds[1:]
    first_width, width = _widths(ends - starts)
    groups = -(-np.maximum(ends - starts - first_width, 0) // width)
    owners = np.repeat(np.arange(m, dtype=np.int32), groups)
    place = np.arange(len(owners), dtype=bounds.dtype) - (np.cumsum(groups) - groups)[owners]

    def table(first: np.ndarray, end: np.ndarray, width: int) -> _Table:
        position = first.astype(bounds.dtype) + np.arange(width, dtype=bounds.dtype)[:, None]
        used, source = position < end, order.take(position, mode="clip")
        chosen = values[..., source]
        chosen = (np if isinstance(chosen, np.ndarray) else jnp).where(used, chosen, 0)
        return _Table(jnp.asarray(chosen), jnp.asarray(np.asarray(columns)[source], jnp.int32))

    segments = table(starts[owners] + first_width + width * place, ends[owners], width)
    return _Rows(table(starts, ends, first_width), segments, jnp.asarray(owners))


def _sorted_by_row(rows: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of the entries, and where each row starts in it. SciPy sorts in linear time."""
    import scipy.sparse  # here, as it takes longer to import than all of jaxcon

    where = rows, np.arange(len(rows), dtype=rows.dtype)
    matrix = scipy.sparse.csr_array((np.ones(len(rows), bool), where), (m, len(rows)))
    return matrix.indices, matrix.indptr


def _widths(lengths: np.ndarray) -> tuple[int, int]:
    """The widths of head and tail that make a product cheapest."""
    length, count = np.unique(lengths, return_counts=True)

    def cost(widths: tuple[int, int]) -> int:
        head, tail = widths
        groups = count @ -(-np.maximum(length - head, 0) // tail)
        return head * len(lengths) + groups * (tail + _SCATTER_COST) + _SLOT_COST * (head + tail)

    return min(((h, t) for h in range(_WIDEST + 1) for t in range(1, _WIDEST + 1)), key=cost)

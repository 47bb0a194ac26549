"""From SciPy's and JAX's sparse formats to those of `sparse.py` and `compressed.py`."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.tuning import MOST_GATHERED_GROUPS, SCATTER_COST, SLOT_COST, WIDEST_TABLE
from jaxcon.core.arrays import as_real, is_concrete, is_floating, widest
from jaxcon.core.memory import device_of
from jaxcon.kernels.library import has_cpu_kernels
from jaxcon.kernels.products import row_of_each
from jaxcon.linalg.compressed import Compressed
from jaxcon.linalg.operators import Operator
from jaxcon.linalg.outline import LEAST_SPARSE, MOST_ENTRIES, Outline
from jaxcon.linalg.sparse import Rows, Sparse, Table, Tables

_AXES = ("row", "column")
# Those that a head and its tail can have.
WIDTHS = np.array(list(itertools.product(range(WIDEST_TABLE + 1), range(1, WIDEST_TABLE + 1))))


class Entries(NamedTuple):
    """A sparse matrix as a list. The arrays may have leading batch axes.

    JAX's arrays may hold padding: entries whose indices are out of range.
    """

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
        listed = _checked(name, matrix).tocoo(copy=False)
        return Entries(as_real(name, listed.data), listed.row, listed.col, size)
    if getattr(matrix, "n_sparse", None) != 2 or matrix.n_dense:
        raise TypeError(
            f"A sparse {name} must be a SciPy matrix, or a BCOO or BCSR whose last two axes are "
            f"its sparse ones; got {matrix!r}."
        )
    with jax.ensure_compile_time_eval():  # a known pattern stays known under jit
        if hasattr(matrix, "indptr"):
            find = jnp.vectorize(row_of_each, signature="(m),(k)->(k)")
            rows, columns = find(matrix.indptr, matrix.indices), matrix.indices
        else:
            rows, columns = matrix.indices[..., 0], matrix.indices[..., 1]
        # JAX pads with an index that equals the size. Sharded indices stay on their devices.
        if is_concrete((rows, columns)) and getattr(rows, "is_fully_replicated", True):
            for axis, index, count in zip(_AXES, (rows, columns), size, strict=True):
                _check_range(name, axis, np.asarray(index), -count, count + 1, count)
        rows, columns = rows + size[0] * (rows < 0), columns + size[1] * (columns < 0)
    values = jnp.broadcast_to(as_real(name, matrix.data), (*matrix.shape[:-2], rows.shape[-1]))
    return Entries(values, rows, columns, size)


def _checked(name: str, matrix: Any) -> Any:
    """SciPy does not check the indices that it is given, and a bad one can crash it."""
    if matrix.ndim != 2:
        return matrix
    if matrix.format in ("csr", "csc"):
        starts, is_csr = matrix.indptr, matrix.format == "csr"
        wrong = np.flatnonzero((np.diff(starts, prepend=0) < 0) | (starts > len(matrix.indices)))
        if len(wrong):
            raise ValueError(
                f"{name} has {starts[wrong[0]]} at indptr[{wrong[0]}]. Those must rise from 0 to "
                f"its {len(matrix.indices)} entries."
            )
        indices = {int(is_csr): matrix.indices[: starts[-1]]}
    else:
        indices = dict(enumerate((matrix.row, matrix.col))) if matrix.format == "coo" else {}
    for axis, index in indices.items():
        _check_range(name, _AXES[axis], index, 0, matrix.shape[axis], matrix.shape[axis])
    return matrix


def _check_range(name: str, axis: str, index: np.ndarray, first: int, end: int, count: int) -> None:
    if index.size and not first <= index.min() <= index.max() < end:
        place = np.flatnonzero((index < first) | (index >= end))[0]
        raise ValueError(
            f"{name} has the {axis} index {index.flat[place]} at entry {place}, but it has "
            f"{count} {axis}s."
        )


def _padded_with_zeros(entries: Entries) -> Entries:
    """With all indices in range."""
    values, rows, columns, size = entries
    if not isinstance(rows, Array):
        return entries
    with jax.ensure_compile_time_eval():
        real = (rows < size[0]) & (columns < size[1])
        rows, columns = (jnp.where(real, i, 0).astype(jnp.int32) for i in (rows, columns))
    return Entries(jnp.where(jnp.broadcast_to(real, values.shape), values, 0), rows, columns, size)


def packed(entries: Entries, symmetric: bool, by_columns: bool = False) -> Sparse:
    """The operator. Its values must be floating already. A CPU stores it `by_columns`, or rows."""
    values, rows, columns, (m, n) = _padded_with_zeros(entries)
    if rows.ndim == 1 and _compresses(values):
        if by_columns:
            return Compressed.of(*_by_rows(values, columns, rows, n), m, True)
        return Compressed.of(*_by_rows(values, rows, columns, m), n, False)
    backward = None if symmetric else _pack(values, columns, rows, n)
    return Tables(_pack(values, rows, columns, m), backward)


def _compresses(values: Any) -> bool:
    return device_of(values).platform == "cpu" and has_cpu_kernels()


def _by_rows(values: Any, rows: Any, columns: Any, m: int) -> tuple[Any, Any, Any]:
    """The values and the columns in the order of the rows, and where each row starts."""
    if not is_concrete((rows, columns)):
        order: Any = jnp.argsort(rows)
        return values[..., order], columns[order], jnp.searchsorted(rows[order], jnp.arange(m + 1))
    order, starts = _sorted_by_row(np.asarray(rows), m)
    values = np.asarray(values) if is_concrete(values) else values
    return values[..., order], np.asarray(columns)[order], starts


def outlined(entries: Entries, symmetric: bool) -> Sparse:
    """`packed`, with the outline that a factorisation needs, if it may be worth one."""
    matrix = packed(entries, symmetric)
    rows: Any = entries.rows
    if not is_concrete(rows) or rows.ndim > 1 or entries.size[1] < LEAST_SPARSE:
        return matrix
    if len(rows) > MOST_ENTRIES:
        return matrix
    # Packing the entries' numbers shows where each lands.
    _, rows, columns, (m, _) = _padded_with_zeros(entries)
    numbers: Any = np.arange(1, len(rows) + 1, dtype=np.int32)
    if isinstance(matrix, Compressed):
        numbers = _by_rows(numbers, rows, columns, m)[0]
    else:
        with jax.ensure_compile_time_eval():
            head, tail = _pack(numbers, rows, columns, m)[:2]
        numbers = np.append(head.values, tail.values)
    stored = np.flatnonzero(numbers)
    lists = (np.asarray(a)[numbers[stored] - 1] for a in (rows, columns))
    return matrix._with(outline=Outline.of(*lists, stored))


def packed_once(name: str, value: Any) -> Any:
    """A SciPy matrix as an operator, which is a pytree. Anything else stays as it is."""
    if not hasattr(value, "tocoo"):
        return value
    value = _checked(name, value)
    given = as_real(name, np.zeros(0, value.dtype))
    dtype = widest([given if is_floating(given) else np.float64(0)])
    if value.dtype != dtype:  # before repeated entries are summed, which integers could overflow
        value = value.tocoo()
        value = type(value)((value.data.astype(dtype), value.coords), value.shape)
    if value.ndim != 2 or not _compresses(None):
        return packed(entries_of(name, value), False)
    value = value.tocsc()
    count = value.indptr[-1]
    return Compressed.of(
        value.data[:count], value.indices[:count], value.indptr, value.shape[0], True
    )


def unpacked(matrix: Any) -> Entries:
    """The entries again, as NumPy arrays that all have the matrix's batch axes."""
    *batch, m, n = matrix.shape
    values, rows, columns = (_of_compressed if isinstance(matrix, Compressed) else _of_tables)(
        matrix
    )
    used = np.any(values != 0, axis=tuple(range(len(batch))))
    return Entries(values[..., used], rows[..., used], columns[..., used], (m, n))


def _of_compressed(matrix: Compressed) -> Any:
    def entries(values: Array, indices: Array, starts: Array) -> Any:
        return matrix._with(values=values, indices=indices, starts=starts)._entries()

    each = jnp.vectorize(entries, signature="(k),(k),(m)->(k),(k),(k)")
    return map(np.asarray, each(matrix.values, matrix.indices, matrix.starts))


def _of_tables(matrix: Tables) -> Any:
    batch = matrix.shape[:-2]
    stored, first, rank = jax.tree.map(np.asarray, matrix.forward), np.int32(0), 2
    if not isinstance(stored, Rows):  # its arrays have an axis for the devices
        stored, first, rank = stored.rows, stored.first[..., None], 3
    head, tail, owners, _ = stored

    def listed(table: Table, rows: np.ndarray) -> list[np.ndarray]:
        arrays = table.values, rows[..., None, :], table.columns
        shape = table.values.shape[-rank:]
        full = (np.broadcast_to(a, (*batch, *shape)) for a in arrays)
        return [a.reshape(*batch, math.prod(shape)) for a in full]

    own = np.arange(stored.size, dtype=np.int32)
    pairs = zip(listed(head, first + own), listed(tail, first + owners), strict=True)
    return (np.concatenate(pair, axis=-1) for pair in pairs)


def _pack(values: Any, rows: Any, columns: Any, m: int) -> Rows:
    if not is_concrete(rows) or rows.ndim > 1:  # no one pattern to plan for, so all is tail
        head = Table(jnp.zeros((0, m), values.dtype), jnp.zeros((0, m), jnp.int32))
        return Rows(head, Table(values[..., None, :], columns[..., None, :]), rows, head.columns)
    rows, columns = np.asarray(rows), np.asarray(columns)
    widths = WIDTHS[cheapest_widths(tail_groups(rows), m)].tolist()
    return tables(values, rows, columns, m, widths, jnp.asarray)


def tables(
    values: Any, rows: np.ndarray, columns: np.ndarray, m: int, widths: list[int], put: Any
) -> Rows:
    """With these widths of head and tail. Each array is `put` in its place once it is made."""
    (order, bounds), (first_width, width) = _sorted_by_row(rows, m), widths
    starts, ends = bounds[:-1], bounds[1:]
    groups = -(-np.maximum(ends - starts - first_width, 0) // width)
    owners = np.repeat(np.arange(m, dtype=np.int32), groups)
    place = np.arange(len(owners), dtype=bounds.dtype) - (np.cumsum(groups) - groups)[owners]

    def table(first: np.ndarray, end: np.ndarray, width: int) -> Table:
        position = first.astype(bounds.dtype) + np.arange(width, dtype=bounds.dtype)[:, None]
        used, source = position < end, order.take(position, mode="clip")
        chosen = values[..., source]
        chosen = (np if isinstance(chosen, np.ndarray) else jnp).where(used, chosen, 0)
        return Table(put(chosen), put(columns[source].astype(np.int32, copy=False)))

    segments = table(starts[owners] + first_width + width * place, ends[owners], width)
    most = groups.max(initial=0)
    by_row = np.full((most if most <= MOST_GATHERED_GROUPS else 0, m), len(owners), np.int32)
    if len(by_row):
        by_row[place, owners] = np.arange(len(owners))
    return Rows(table(starts, ends, first_width), segments, put(owners), put(by_row))


def _sorted_by_row(rows: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of the entries, and where each row starts in it. SciPy sorts in linear time."""
    import scipy.sparse  # here, as it takes longer to import than all of jaxcon

    where = rows, np.arange(len(rows), dtype=rows.dtype)
    matrix = scipy.sparse.csr_array((np.ones(len(rows), bool), where), (m, len(rows)))
    return matrix.indices, matrix.indptr


def tail_groups(rows: np.ndarray) -> np.ndarray:
    """How many groups the tail has, for each pair of `WIDTHS`."""
    length, count = np.unique(np.bincount(rows), return_counts=True)
    head, tail = WIDTHS.T[:, :, None]
    return -(-np.maximum(length - head, 0) // tail) @ count


def cheapest_widths(groups: np.ndarray, m: int) -> int:
    """The pair of `WIDTHS` that makes a product cheapest."""
    head, tail = WIDTHS.T
    return int(np.argmin(head * m + groups * (tail + SCATTER_COST) + SLOT_COST * (head + tail)))

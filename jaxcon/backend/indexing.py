"""Indexing by a traced index.

Under `vmap` an index differs between problems, so a mask over the whole vector beats a gather.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.reductions import entry, fused_reduce
from jaxcon.backend.target import TPU, target
from jaxcon.backend.tuning import WIDEST_MASKED

# For `array.at[index]`, to leave out the code that checks an index.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def indices(vector: Array) -> Array:
    """0, 1, ... for each entry of `vector`."""
    return lax.iota(jnp.int32, len(vector))


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` without the handling of negative indices, which costs compile time."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def pick_rows(array: Array, first: Array, count: int) -> Array:
    """`array[first : first + count]`, moved back if it would end beyond the array."""
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array` with this value at `index` of its first axis."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def pick_by_mask(matrix: Array, index: Array, axis: int = 0) -> Array:
    """`pick`, but on a TPU by a pass over the matrix, which leaves the compiler any layout."""
    if target() != TPU:
        return pick(matrix, index, axis)
    here = lax.broadcasted_iota(jnp.int32, matrix.shape, axis) == index
    return jnp.sum(jnp.where(here, matrix, 0), axis)


def pick_row(matrix: Array, index: Array) -> Array:
    """`matrix[index]`. On a TPU a gather puts the batch's axis first, and so pads short rows."""
    return (pick if matrix.shape[1] > WIDEST_MASKED else pick_by_mask)(matrix, index)


def put_rows(array: Array, first: Array, rows: Array, axis: int = 0) -> Array:
    """`array` with these rows from `first` on, which must be the same for all of a batch.

    JAX would turn the update into a scatter under `vmap`.
    """

    @jax.custom_batching.custom_vmap
    def update(array: Array, rows: Array, first: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            array, rows, first, axis, allow_negative_indices=False
        )

    @update.def_vmap
    def batch(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        array, rows = (
            a if batched[i] else lax.broadcast(a, (size,)) for i, a in enumerate(operands[:2])
        )
        return put_rows(array, operands[2], rows, axis + 1), True

    return update(array, rows, first)


def entries_at(index: Array, *vectors: Array) -> list[Array]:
    """Each vector's entry at this index. They mean nothing if it is out of range."""
    return fused_reduce(*(entry(v, indices(v) == index) for v in vectors))


def with_entry(vector: Array, index: Array, value: Array, condition: Array) -> Array:
    """`vector`, with this value at `index` if the condition holds."""
    return jnp.where((indices(vector) == index) & condition, value, vector)

"""Indexing by a traced index.

Under `vmap` an index differs between problems, so a mask over the whole vector beats a gather. In a
kernel an index is an address.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.kernel import in_kernel
from jaxcon.backend.lockstep import for_range
from jaxcon.backend.reductions import entry, fused_reduce

# For `array.at[index]`, to leave out the code that checks an index.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def indices(vector: Array) -> Array:
    """0, 1, ... for each entry of `vector`."""
    return lax.iota(jnp.int32, len(vector))


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` without the handling of negative indices, which costs compile time."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array` with this value at `index` of its first axis."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def entries_at(index: Array, *vectors: Array) -> list[Array]:
    """Each vector's entry at this index. They mean nothing if it is out of range."""
    if in_kernel():
        return [pick(v, index) for v in vectors]
    return fused_reduce(*(entry(v, indices(v) == index) for v in vectors))


def with_entry(vector: Array, index: Array, value: Array, condition: Array) -> Array:
    """`vector`, with this value at `index` if the condition holds."""
    if in_kernel():
        return put(vector, index, jnp.where(condition, value, pick(vector, index)))
    return jnp.where((indices(vector) == index) & condition, value, vector)


def add_at(size: int, index: Array, values: Array) -> Array:
    """A vector of this size that holds the sum of the values with each index."""
    zeros = jnp.zeros(size, values.dtype)
    if not in_kernel():
        return zeros.at[index].add(values, **IN_RANGE)

    def add(i: Array, sums: Array) -> Array:
        return put(sums, pick(index, i), pick(sums, pick(index, i)) + pick(values, i))

    return for_range(len(values), add, zeros)

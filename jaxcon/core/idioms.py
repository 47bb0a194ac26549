"""Simple operations that are best written in one way under `vmap` and in another in a kernel.

Under `vmap` an index differs between problems, so a mask over the whole vector beats a gather, and
a branch saves nothing. In a kernel an index is an address and a branch is real.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.kernel import in_kernel, stored
from jaxcon.core.linalg import IN_RANGE, indices, pick, put
from jaxcon.core.reductions import entry, together

T = TypeVar("T")

_REGISTER = 32  # bytes
_SHORT = 24  # entries; LLVM unrolls a loop up to about this long


def entries_at(index: Array, *vectors: Array) -> list[Array]:
    """Each vector's entry at this index. They mean nothing if it is out of range."""
    if in_kernel():
        return [pick(v, index) for v in vectors]
    return together(*(entry(v, indices(v) == index) for v in vectors))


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

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(values)), add, zeros)


def inner(X: Array, Y: Array) -> Array:
    """XY'."""
    if not in_kernel() or not len(Y):
        return jnp.inner(X, Y)
    Yt, zeros = stored(Y.T), jnp.zeros((len(X), len(Y)), X.dtype)
    return lax.fori_loop(
        jnp.int32(0), jnp.int32(len(X)), lambda i, Z: put(Z, i, pick(X, i) @ Yt), zeros
    )


def entrywise(function: Callable[[Array], Array], matrix: Array) -> Array:
    """`function(matrix)`, as one long loop, where a loop for each row might not be vectorised."""
    if not in_kernel():
        return function(matrix)
    return stored(function(matrix.ravel())).reshape(matrix.shape)


def vectorised(matrix: Array) -> Array:
    """The same matrix. A kernel computes it in vector registers even if its rows are short.

    With long rows it does so anyway, and `stored` would only cost a copy.
    """
    return stored(matrix) if matrix.shape[-1] <= _SHORT else matrix


def if_needed(needed: Array, compute: Callable[[], T], otherwise: T | None = None) -> T:
    """`compute()`. Unless it is `needed`, `otherwise` (by default zeros) must do as well."""
    if not in_kernel():
        return compute()
    if otherwise is None:
        otherwise = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    return lax.cond(needed, compute, lambda: otherwise)


def on_whole_registers(function: Callable[..., T], state: T, *constants: Any) -> T:
    """The next state, from a function on which zeros at the end of each axis have no effect.

    A kernel does the remainder of a loop one entry at a time, which can take longer than the rest.
    """
    if not in_kernel():
        return function(state, *constants)
    lanes = _REGISTER // max(a.dtype.itemsize for a in jax.tree.leaves(state))

    def padded(array: Array) -> Array:
        shape = [size + -size % lanes for size in array.shape]
        return lax.dynamic_update_slice(jnp.zeros(shape, array.dtype), array, [0] * array.ndim)

    new = function(*jax.tree.map(padded, (state, *constants)))
    return jax.tree.map(lambda a, old: lax.slice(a, [0] * a.ndim, old.shape), new, state)

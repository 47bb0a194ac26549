"""From what users pass to floating arrays."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = Any


def is_concrete(tree: Tree) -> bool:
    """Whether all values can be inspected now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_floating(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)


def widest(arrays: Iterable[Any]) -> np.dtype:
    """The dtype to compute in: the widest of these arrays', and at least float32."""
    wide = any(a.dtype.itemsize >= 8 for a in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def with_dtype(value: Any, dtype: Any) -> Array:
    """`jnp.asarray`, which takes as long as a small solve even if it has nothing to do."""
    is_ready = not getattr(value, "weak_type", True) and value.dtype == dtype
    return value if is_ready else jnp.asarray(value, dtype)


def as_real(name: str, value: Any) -> Array | np.ndarray:
    """One dense array of real numbers, or an error that names it."""
    if isinstance(value, Array) and value.dtype in (np.float32, np.float64):
        return value
    if hasattr(value, "todense"):
        raise TypeError(f"{name} must be dense, but is sparse; convert it first.")
    on_device = isinstance(value, Array) or not is_concrete(value)
    try:
        array = jnp.asarray(value) if on_device else np.asarray(value)
        if array.dtype == object and None not in array:  # integers beyond 64 bits
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


def as_real_tree(name: str, tree: Tree) -> Tree:
    """A pytree of real arrays and Python numbers. A (nested) list of numbers is one array."""

    def is_list(node: Any) -> bool:
        if not isinstance(node, list) or not node:
            return False
        return all(isinstance(item, int | float | np.generic) or is_list(item) for item in node)

    def convert(leaf: Any) -> Any:
        return leaf if isinstance(leaf, int | float) else as_real(name, leaf)

    return jax.tree.map(convert, tree, is_leaf=is_list)


def as_floating(name: str, tree: Tree) -> Tree:
    """A pytree of floating JAX arrays. Integers and Python numbers follow the floating arrays."""

    tree = as_real_tree(name, tree)
    leaves = jax.tree.leaves(tree)
    if not leaves:
        raise ValueError(f"{name} holds no array: got {tree!r}.")
    typed = [leaf for leaf in leaves if is_floating(leaf)]
    common = widest(typed) if typed else jax.dtypes.canonicalize_dtype(np.float64)
    return jax.tree.map(lambda a: jnp.asarray(a, None if is_floating(a) else common), tree)


def narrowed(parameters: Tree, like: Tree) -> Tree:
    """With the host's numbers in the dtype of `like`, so that no float64 enters float32 code."""
    dtype = widest(jax.tree.leaves(like))
    with np.errstate(over="ignore"):
        return jax.tree.map(
            lambda a: a if isinstance(a, Array) else np.asarray(a, dtype), parameters
        )

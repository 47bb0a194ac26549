"""True subgradients for a function that takes a maximum.

JAX differentiates `jnp.max` by finding the entries that equal its result. Under `jit`, XLA may
compute an entry twice and round it in two ways. Then none is equal, and the gradient is zero. A
bundle method would take that for a minimum, so here the largest entry is found by its index.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend import jaxprs
from jaxcon.core.arrays import Tree

_INDEX: dict[str, Any] = {"reduce_max": jnp.argmax, "reduce_min": jnp.argmin}


def with_indexed_maxima(fun: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function. Maxima in the body of a loop or a branch stay as they are."""

    def indexed(x: Tree, *args: Any) -> Tree:
        closed, result = jax.make_jaxpr(lambda x: fun(x, *args), return_shape=True)(x)
        found = jaxprs.run_inlined(_indexed, _has_maxima, closed, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(result), found)

    return indexed


def _has_maxima(closed: Any) -> bool:
    return any(e.primitive.name in _INDEX for e in jaxprs.equations(closed))


def _indexed(equation: Any) -> jaxprs.Operation | None:
    if (index := _INDEX.get(equation.primitive.name)) and equation.invars[0].aval.size > 1:
        return functools.partial(_extreme, index, tuple(equation.params["axes"]))
    return None


def _extreme(index: Callable[..., Array], axes: tuple[int, ...], array: Array) -> list[Array]:
    last = jnp.moveaxis(array, axes, tuple(range(-len(axes), 0)))
    entries = jax.lax.collapse(last, last.ndim - len(axes))
    places = jax.lax.broadcasted_iota(int, entries.shape, entries.ndim - 1)
    chosen = places == index(entries, axis=-1, keepdims=True)
    return [jnp.sum(entries, axis=-1, where=chosen, dtype=entries.dtype)]

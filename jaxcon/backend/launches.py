"""Loops of small steps on a GPU, where a launch or a wait for the host costs more than its work.

XLA waits for the host at each test of a loop, and launches a kernel for each scalar that the loop
carries. Here a GPU tests once in a block of steps, and the scalars travel in one array. Other
platforms get a plain loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import for_range, in_loop, select, while_any, while_each
from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.target import GPU, on_gpu, target
from jaxcon.backend.tuning import FEW_ENTRIES

T = TypeVar("T")


def while_in_blocks(
    busy: Callable[[T], Array], step_if: Callable[[Array, T], T], state: T, block: int
) -> T:
    """`while_any`, but a GPU takes `block` steps between two tests.

    `step_if(needed, state)` must do no harm where it is not needed.
    """

    def step(state: T) -> T:
        return step_if(busy(state), state)

    def one_by_one(state: T) -> T:
        return while_any(busy, lambda s: step_if(in_loop(busy(s)), s), state)

    def in_blocks(state: T) -> T:
        # Over a mesh the scalars need not all lie alike, nor vary along the same axes.
        if mesh_of(state) is not None or jax.sharding.get_abstract_mesh().manual_axes:
            return while_any(busy, lambda s: for_range(block, lambda _, s: step(s), s), state)
        pack, unpack = _packing(state)
        steps = functools.partial(for_range, block, lambda _, packed: pack(step(unpack(packed))))
        return unpack(while_any(lambda packed: busy(unpack(packed)), steps, pack(state)))

    return on_gpu(in_blocks, one_by_one, state)


def repeated(step: Callable[[Array, T], T], state: T, count: Array, block: int) -> T:
    """`step(k, state)` for each k below `count`. From there on, a step must change nothing."""

    def loop(block: int, state: T) -> T:
        def steps(carry: tuple[Array, T]) -> tuple[Array, T]:
            k, state = carry
            if block == 1:
                return k + 1, step(k, state)
            return k + block, for_range(block, lambda i, s: step(k + i, s), state)

        return while_any(lambda carry: carry[0] < count, steps, (jnp.int32(0), state))[1]

    return on_gpu(functools.partial(loop, block), functools.partial(loop, 1), state)


def while_or_once(busy: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`while_each`, but within `while_in_blocks` a GPU takes one step, and is called again."""
    if target() == GPU:
        return select(busy(state), step(state), state)
    return while_each(busy, step, state)


def _packing(like: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """To and from a form in which the small arrays of such a pytree share arrays of words."""
    tree: Any
    leaves, tree = jax.tree.flatten(like)
    types = [jax.typeof(leaf) for leaf in leaves]
    small = {i: word for i, a in enumerate(types) if (word := _word(a))}
    groups = [[i for i in small if small[i] == word] for word in dict.fromkeys(small.values())]

    def pack(state: Any) -> Any:
        leaves = jax.tree.leaves(state)
        words = [
            jnp.concatenate([_as(small[i], jnp.asarray(leaves[i])).ravel() for i in g])
            for g in groups
        ]
        return words, {i: leaf for i, leaf in enumerate(leaves) if i not in small}

    def unpack(packed: Any) -> Any:
        leaves = dict(packed[1])
        for words, group in zip(packed[0], groups, strict=True):
            ends = np.cumsum([types[i].size for i in group]).tolist()
            for i, end in zip(group, ends, strict=True):
                part = words[end - types[i].size : end].reshape(types[i].shape)
                leaves[i] = _as(types[i].dtype, part)
        return tree.unflatten([leaves[i] for i in range(len(types))])

    return pack, unpack


def _word(type_: Any) -> np.dtype | None:
    """The integers that hold such an array, if it is small and plain."""
    size = math.prod(type_.shape)
    if not isinstance(size, int) or not 0 < size <= FEW_ENTRIES:
        return None
    if type_.dtype in (np.bool_, np.int32, np.float32):
        return np.dtype(np.int32)
    return np.dtype(np.int64) if type_.dtype == np.float64 else None


def _as(dtype: np.dtype, array: Array) -> Array:
    if np.bool_ in (dtype, array.dtype):
        return array.astype(dtype)
    return lax.bitcast_convert_type(array, dtype)

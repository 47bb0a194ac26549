"""Control flow that stays cheap under `vmap`.

A vmapped `while_loop` selects between the old and the new value of all that it carries, and a
vmapped `cond` runs both branches. Here the whole batch takes each decision together, so a loop
carries its matrices in place, and work that no problem needs is skipped.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcon.backend.sharding import with_fixed_types
from jaxcon.core.precision import full_precision

T = TypeVar("T")


_batch_max_p = Primitive("batch_max")
_batch_max_p.def_impl(lambda value: value)
_batch_max_p.def_abstract_eval(lambda value: value)
mlir.register_lowering(_batch_max_p, lambda context, value: [value])
batching.primitive_batchers[_batch_max_p] = lambda a, _: (batch_max(jnp.max(a[0], initial=0)), None)


def batch_max(value: Array) -> Array:
    """The maximum of a scalar, which is not negative, over the enclosing `vmap`s."""
    return _batch_max_p.bind(value)


_in_loop_p = Primitive("in_loop")
_in_loop_p.def_impl(jnp.ones_like)
_in_loop_p.def_abstract_eval(lambda condition: condition)
mlir.register_lowering(_in_loop_p, lambda context, _: [mlir.ir_constant(np.True_)])
batching.primitive_batchers[_in_loop_p] = lambda a, axes: (a[0], axes[0])


def in_loop(condition: Array) -> Array:
    """The condition of a loop or a branch, seen from inside. A problem that is alone meets it."""
    return _in_loop_p.bind(condition)


def knowing_batch(function: Callable[..., T], size: int = 1) -> Callable[..., T]:
    """`function(size, *arrays)` as one of the arrays, where `size` counts the enclosing `vmap`s."""
    told = jax.custom_batching.custom_vmap(lambda *arrays: function(size, *arrays))

    @told.def_vmap
    @full_precision
    def batch(more: int, batched: list[bool], *arrays: Array) -> tuple[T, bool]:
        axes = [0 if is_batched else None for is_batched in batched]

        def mapped(count: int, *arrays: Array) -> T:
            return jax.vmap(functools.partial(function, count), axes)(*arrays)

        return knowing_batch(mapped, size * more)(*arrays), True

    return told


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of pytrees, which `vmap` turns into a loop on a CPU. It closes over no tracer.

    Each problem then takes only its own steps, on data that stays in the cache.
    """
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    @full_precision
    def batch(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)
        each = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}

        def one(call: Callable[..., T], own: dict[int, Array]) -> T:
            return call(*jax.tree.unflatten(tree, [own.get(i, a) for i, a in enumerate(leaves)]))

        serial = functools.partial(lax.map, functools.partial(one, looped))
        together = jax.vmap(functools.partial(one, function))
        result = lax.platform_dependent(each, cpu=serial, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return looped


def while_any(busy: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Apply `step` until no problem is `busy`. It must do no harm to one that is done."""

    def loop(typed: Callable[[T], T], state: T) -> T:
        return lax.while_loop(lambda s: batch_max(busy(s)), lambda s: typed(step(s)), state)

    return with_fixed_types(loop, state)


def while_each(
    busy: Callable[[T], Array], step: Callable[[T], T], state: T, max_iters: Any = None
) -> T:
    """Apply `step` to each problem while it is `busy`, and leave the others as they are."""
    if max_iters is None:
        return while_any(busy, lambda s: select(in_loop(busy(s)), step(s), s), state)

    def goes_on(carry: tuple[Array, T]) -> Array:
        return busy(carry[1]) & (carry[0] < max_iters)

    def counted(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, select(in_loop(goes_on(carry)), step(carry[1]), carry[1])

    return while_any(goes_on, counted, (jnp.int32(0), state))[1]


def for_range(stop: int, step: Callable[[Array, T], T], state: T, first: Any = 0) -> T:
    """Apply `step(i, state)` for i from `first` to `stop` - 1."""

    def loop(typed: Callable[[T], T], state: T) -> T:
        ends = jnp.int32(first), jnp.int32(stop)
        return lax.fori_loop(*ends, lambda i, s: typed(step(i, s)), state)

    return with_fixed_types(loop, state)


def cond_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `needed`, else `otherwise`. It runs only if some problem needs it."""

    def branch(typed: Callable[[T], T], start: tuple[Array, T]) -> T:
        def computed() -> T:
            return typed(select(in_loop(needed), compute(), otherwise))

        return lax.cond(batch_max(needed), computed, lambda: start[1])

    return with_fixed_types(branch, (needed, otherwise))


def zeros_unless(needed: Array, compute: Callable[[], T]) -> T:
    """`cond_any`, where nothing else is of use."""
    compute = jax.jit(compute)  # so that it is traced once
    return cond_any(needed, compute, jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))


def in_place_unless(is_done: Array, mend: Callable[[T], T], state: T) -> T:
    """`state` or `mend(state)`. This is a loop, as XLA would copy the state for a branch."""
    start = ~is_done, state
    return while_each(lambda carry: carry[0], lambda c: (jnp.bool_(False), mend(c[1])), start)[1]


def select(condition: Array, chosen: T, other: T) -> T:
    """`where` over two pytrees. A leaf that both hold is passed on, and so stays shared."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), chosen, other)

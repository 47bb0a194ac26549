"""Compiling a whole batch of cone programs, with their loops and branches, as one CPU kernel.

XLA's CPU runtime calls a kernel for each operation, which takes longer than the operation itself
on a small problem. It does compile very small loops whole, by marking them as a "small call". The
same mark, set here, does that for a solver.

A kernel can call no library: it must hold no product of two matrices, decomposition, scatter, sort
or callback, and no float reduction of `LONGEST` entries or more. Before 0.12, JAX refuses to
compile those, and JAX 0.12 goes back to a kernel for each operation.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxcon.backend import versions
from jaxcon.backend.reductions import entry, fused_reduce
from jaxcon.backend.switches import switch

T = TypeVar("T")

LONGEST = 4096

_inside = jax.make_user_context(False)


def kernel_enabled() -> bool:
    """Whether to use the mark. JAXCON_CPU_KERNEL says so with 1 or 0, and otherwise JAX's version.

    An XLA that only ignores the mark runs the same code more slowly. But one that reads it in a new
    way could refuse to compile, or abort the process, which no trial here could survive. So by
    default only a tested XLA is shown the mark.
    """
    choice = switch("JAXCON_CPU_KERNEL")
    is_on = versions.is_tested() if choice is None else choice
    return is_on and versions.set_xla_metadata is not None


def in_kernel() -> bool:
    """Whether the code being traced is inside `as_one_kernel`, where a problem is alone."""
    return _inside.value


def as_one_kernel(function: Callable[[Any], T], data: Any) -> T:
    """`function(data)`. It must close over no traced array."""

    # Before 0.12, JAX aborts the process on a kernel that leaves an argument unread. So one result
    # reads them all, and barriers keep XLA from dropping that result or copying constants in.
    def kernel(data: Any) -> tuple[T, Array]:
        firsts = (a.ravel()[0] == 0 for a in jax.tree.leaves(data) if a.size)
        return function(data), functools.reduce(operator.or_, firsts)

    with _inside(True):
        results = jax.jit(kernel)(lax.optimization_barrier(data))
    results = versions.set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


def materialize(array: Array) -> Array:
    """The same array. A kernel computes it once, and not again within each operation that uses it.

    LLVM unrolls a short innermost loop before it could vectorise it. The extra axis prevents that.
    """
    if not in_kernel() or not array.size:
        return array
    once = jax.jit(lax.optimization_barrier)(array[..., None])
    return versions.set_xla_metadata(once, inlineable="false")[..., 0]


def materialized(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with results that are computed once, and not again wherever they are used."""

    @functools.wraps(function)
    def kept(*args: Any) -> Any:
        if not in_kernel():
            return function(*args)
        results = fuse_scalars(function(*args))
        return jax.tree.map(lambda a: materialize(a) if a.ndim else a, results)

    return kept


def fuse_scalars(tree: Any) -> Any:
    """The same values, with all the scalars among them made by one kernel.

    On CPU, XLA gives every result a kernel of its own, and copies into each the whole chain of
    cheap operations that leads to it. Only a reduction may have many results, so this is one:
    over each scalar and a zero.
    """
    leaves, structure = jax.tree.flatten(tree)
    if all(leaf.ndim for leaf in leaves):
        return tree
    first = lax.iota(np.int32, 2) == 0
    pairs = [entry(lax.broadcast(leaf, (2,)), first) for leaf in leaves if leaf.ndim == 0]
    scalars = iter(fused_reduce(*pairs))
    return jax.tree.unflatten(structure, [leaf if leaf.ndim else next(scalars) for leaf in leaves])

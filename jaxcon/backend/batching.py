"""The one way to batch: leading axes and `jax.vmap` both end in the platform's schedule.

Over a mesh, each device solves its own part of the batch.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcon.backend.devices import batch_type, on_each_device, unvarying
from jaxcon.backend.platforms import SCHEDULES, all_at_once
from jaxcon.backend.schedules import Task, empty_results
from jaxcon.backend.target import CPU
from jaxcon.backend.versions import enable_x64
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import for_cpu_alone, full_precision


def solve_batch(task: Task, data: tuple[Tree, Tree], ranks: tuple[Tree, Tree]) -> Tree:
    """Solve each problem in `data = (matrices, rest)`.

    `ranks` gives each leaf's number of axes in one problem. Any axes before those broadcast.
    """
    depth = max(jax.tree.leaves(jax.tree.map(lambda a, rank: a.ndim - rank, data, ranks)))
    data = jax.tree.map(lambda a, rank: a[(None,) * (depth + rank - a.ndim)], data, ranks)
    leaves, tree = jax.tree.flatten(data)
    results = _batch_p.bind(*leaves, task=task, tree=tree, depth=depth)
    return jax.tree.unflatten(jax.tree.structure(task.empty()), results)


def over_batch(function: Callable[..., Tree], arguments: tuple[Tree, ...], ranks: Tree) -> Tree:
    """A function of one problem, on arguments whose leaves have batch axes that broadcast."""
    depth = max(jax.tree.leaves(jax.tree.map(lambda a, rank: a.ndim - rank, arguments, ranks)))
    if depth == 0:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    outer = [a.ndim - rank == depth for a, rank in zip(leaves, jax.tree.leaves(ranks), strict=True)]
    size = jnp.broadcast_shapes(*(a.shape[:1] for a in itertools.compress(leaves, outer)))
    axes = [0 if o and a.shape[:1] == size else None for a, o in zip(leaves, outer, strict=True)]
    leaves = [a[0] if o and i is None else a for a, o, i in zip(leaves, outer, axes, strict=True)]
    inner = functools.partial(over_batch, function, ranks=ranks)
    return jax.vmap(lambda *leaves: inner(jax.tree.unflatten(tree, leaves)), axes)(*leaves)


# The batch is one primitive whose operands all have `depth` batch axes. `vmap` only adds an axis,
# and the solver is traced once, when the whole batch and the platform are known.


def _result_types(*leaves: Any, task: Task, tree: Tree, depth: int) -> list[Any]:
    shape = jnp.broadcast_shapes(*(a.shape[:depth] for a in leaves))
    return [batch_type(leaves, shape, a) for a in jax.tree.leaves(task.empty())]


def _add_axis(leaves: Any, axes: Any, *, depth: int, **params: Any) -> tuple[Any, list[int]]:
    pairs = zip(leaves, axes, strict=True)
    leaves = [jnp.expand_dims(a, 0) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]
    results = _batch_p.bind(*leaves, depth=depth + 1, **params)
    return results, [0] * len(results)


def _spread(*leaves: Array, depth: int, **options: Any) -> list[Array]:
    shape = jnp.broadcast_shapes(*(a.shape[:depth] for a in leaves))
    return on_each_device(functools.partial(_solve, depth=depth, **options), list(leaves), shape)


def _lower(platform: str | None, context: Any, *operands: Any, **params: Any) -> Any:
    # What is exported has to run where jaxcon is not installed, and so calls no kernel of ours.
    is_exported = context.module_context.lowering_parameters.for_export
    schedule = SCHEDULES.get(platform, SCHEDULES[None])
    options: Any = {"schedule": schedule, "platform": None if is_exported else platform}
    lower = mlir.lower_fun(functools.partial(_spread, **options))
    # Inside a user's shard_map, no loop here needs to know what varies between devices.
    types = {k: list(map(unvarying, getattr(context, k))) for k in ("avals_in", "avals_out")}
    with for_cpu_alone(platform == CPU):
        return lower(context.replace(**types), *operands, **params)


@full_precision
def _solve(
    leaves: list[Array],
    task: Task,
    tree: Tree,
    depth: int,
    schedule: Any,
    platform: str | None = None,
) -> list[Array]:
    shape = jnp.broadcast_shapes(*(a.shape[:depth] for a in leaves))
    size, data = math.prod(shape), jax.tree.unflatten(tree, leaves)
    # With 64 bits enabled, even Python's scalars would put float64 into float32 code.
    wide = any(a.dtype.itemsize == 8 for a in leaves)
    with enable_x64(wide):
        if jax.export.is_symbolic_dim(size):
            schedule = all_at_once
        elif size and platform and task.native:
            results = task.native(platform, shape, data)
            if results is not None:
                return jax.tree.leaves(results)
        results = empty_results(task, 0) if size == 0 else schedule(task, shape, data)
        return [a.reshape(shape + a.shape[1:]) for a in jax.tree.leaves(results)]


_batch_p = Primitive("solve_batch")
_batch_p.multiple_results = True
_batch_p.def_impl(functools.partial(_spread, schedule=all_at_once))
_batch_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_batch_p] = _add_axis
for _platform in (*SCHEDULES, "cuda"):
    mlir.register_lowering(_batch_p, functools.partial(_lower, _platform), _platform)

"""The one way to batch: leading axes and `jax.vmap` both end in `_solve`.

On CPU a batch is solved in chunks that fit the cache, so a slow problem holds up only its own
chunk. An accelerator takes the whole batch at once. Either way, shared data is prepared once, and
a further attempt is spent only on the problems that ask for it. Over a mesh, each device solves its
own part of the batch.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcon.core.devices import batch_type, on_each_device, unvarying
from jaxcon.core.linalg import IN_RANGE
from jaxcon.core.lockstep import select
from jaxcon.core.progress import Bar

Tree = Any

# What a chunk's inner loop touches should fit a core's L2 cache. Beyond a certain count, waiting
# for the chunk's slowest problem costs more than is saved in overhead per operation.
_CHUNK_BYTES = 2**19
_LARGEST_CHUNK = 128


class Task(NamedTuple):
    """How to solve one problem, given as two pytrees: `matrices`, often shared, and the `rest`.

    Attributes:
        prepare: `(matrices, attempt) -> prepared`. Attempts count from 0.
        solve: `(prepared, rest, attempt, previous result) -> (result, try again?)`.
        blank: Makes the result before the first attempt.
        attempts: The most attempts that one problem gets.
        footprint: The bytes that one problem's inner loop touches.
        bar: It counts the problems of a batch in chunks. Any other batch passes it on to `solve`,
            by that name, to count steps.
    """

    prepare: Callable[[Tree, Array], Tree]
    solve: Callable[..., tuple[Tree, Array]]
    blank: Callable[[], Tree]
    attempts: int
    footprint: int
    bar: Bar | None = None


def solve_batch(task: Task, data: tuple[Tree, Tree], ranks: tuple[Tree, Tree]) -> Tree:
    """Solve each problem in `data = (matrices, rest)`.

    `ranks` gives each leaf's number of axes in one problem. Any axes before those broadcast.
    """
    depth = max(jax.tree.leaves(jax.tree.map(lambda a, rank: a.ndim - rank, data, ranks)))
    data = jax.tree.map(lambda a, rank: a[(None,) * (depth + rank - a.ndim)], data, ranks)
    leaves, tree = jax.tree.flatten(data)
    results = _batch_p.bind(*leaves, task=task, tree=tree, depth=depth)
    return jax.tree.unflatten(jax.tree.structure(task.blank()), results)


def over_batch(function: Callable[..., Tree], arguments: tuple[Tree, ...], ranks: Tree) -> Tree:
    """A function of one problem, on arguments whose leaves have batch axes that broadcast."""
    depth = max(jax.tree.leaves(jax.tree.map(lambda a, rank: a.ndim - rank, arguments, ranks)))
    if depth == 0:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    outer = [a.ndim - rank == depth for a, rank in zip(leaves, jax.tree.leaves(ranks), strict=True)]
    size = np.broadcast_shapes(*(a.shape[:1] for a in itertools.compress(leaves, outer)))
    axes = [
        0 if has and a.shape[:1] == size else None for a, has in zip(leaves, outer, strict=True)
    ]
    leaves = [
        a[0] if has and axis is None else a
        for a, has, axis in zip(leaves, outer, axes, strict=True)
    ]
    return jax.vmap(
        lambda *leaves: over_batch(function, jax.tree.unflatten(tree, leaves), ranks), axes
    )(*leaves)


# The batch is one primitive whose operands all have `depth` batch axes. `vmap` only adds an axis,
# and the solver is traced once, when the whole batch and the platform are known.


def _result_types(*leaves: Any, task: Task, tree: Tree, depth: int) -> list[Any]:
    shape = np.broadcast_shapes(*(a.shape[:depth] for a in leaves))
    return [batch_type(leaves, shape, a) for a in jax.tree.leaves(task.blank())]


def _add_axis(
    leaves: Any, axes: Any, *, depth: int, **params: Any
) -> tuple[list[Array], list[int]]:
    leaves = [
        jnp.expand_dims(a, 0) if i is None else jnp.moveaxis(a, i, 0)
        for a, i in zip(leaves, axes, strict=True)
    ]
    results = _batch_p.bind(*leaves, depth=depth + 1, **params)
    return results, [0] * len(results)


def _spread(*leaves: Array, depth: int, **options: Any) -> list[Array]:
    shape = np.broadcast_shapes(*(a.shape[:depth] for a in leaves))
    return on_each_device(functools.partial(_solve, depth=depth, **options), list(leaves), shape)


def _lowering(chunked: bool) -> Any:
    lower = mlir.lower_fun(functools.partial(_spread, chunked=chunked))

    def rule(context: Any, *operands: Any, **params: Any) -> Any:
        # Inside a user's shard_map, no loop here needs to know what varies between devices.
        types = {k: list(map(unvarying, getattr(context, k))) for k in ("avals_in", "avals_out")}
        return lower(context.replace(**types), *operands, **params)

    return rule


def _solve(leaves: list[Array], task: Task, tree: Tree, depth: int, chunked: bool) -> list[Array]:
    shape = np.broadcast_shapes(*(a.shape[:depth] for a in leaves))
    size = math.prod(shape)
    chunk = chunk_size(size, task.footprint) if chunked and size else size
    # With 64 bits enabled, even Python's scalars would put float64 into float32 code.
    wide = any(a.dtype.itemsize == 8 for a in leaves)
    with jax.enable_x64(wide), jax.numpy_rank_promotion("allow"):
        results = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), task.blank())
        if size:
            results = _attempts(task, jax.tree.unflatten(tree, leaves), shape, results, chunk)
        return [a.reshape(shape + a.shape[1:]) for a in jax.tree.leaves(results)]


_batch_p = Primitive("solve_batch")
_batch_p.multiple_results = True
_batch_p.def_impl(functools.partial(_spread, chunked=False))
_batch_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_batch_p] = _add_axis
mlir.register_lowering(_batch_p, _lowering(chunked=False))
mlir.register_lowering(_batch_p, _lowering(chunked=True), "cpu")


def chunk_size(size: int, footprint: int) -> int:
    """How many problems a CPU solves in step, evened out so that the last chunk is full too."""
    most = min(max(_CHUNK_BYTES // footprint, 1), _LARGEST_CHUNK)
    return math.ceil(size / math.ceil(size / most))


def _attempts(task: Task, data: Tree, shape: tuple[int, ...], blank: Tree, chunk: int) -> Tree:
    """Pass over the open problems, `chunk` at a time, until none asks for another attempt."""
    size = math.prod(shape)
    matrix_axes, rest_axes = jax.tree.map(lambda a: None if _is_shared(a, shape) else 0, data)
    all_shared = not jax.tree.leaves(matrix_axes)
    watched = {"bar": task.bar} if task.bar and chunk == size else {}

    def one_pass(carry: tuple[Array, Tree, Array]) -> tuple[Array, Tree, Array]:
        attempt, results, is_open = carry
        shared = task.prepare(_take(data[0], shape, None), attempt) if all_shared else None

        def solve(matrices: Tree, rest: Tree, previous: Tree) -> tuple[Tree, Array]:
            prepared = shared if all_shared else task.prepare(matrices, attempt)
            return task.solve(prepared, rest, attempt, previous, **watched)

        solve_all: Callable[..., Tree] = jax.vmap(solve, (matrix_axes, rest_axes, 0))
        if size == 1:
            matrices, rest = _take(data, shape, None)
            new, again = solve(matrices, rest, jax.tree.map(lambda a: a[0], results))
            return attempt + 1, jax.tree.map(lambda a: a[None], new), again[None]
        if chunk == size:
            new, again = solve_all(*_take(data, shape, None), results)
            return attempt + 1, jax.vmap(select)(is_open, new, results), again & is_open

        count = jnp.sum(is_open, dtype=jnp.int32)
        queue = _positions(is_open)

        def one_chunk(i: Array, outcome: tuple[Tree, Array]) -> tuple[Tree, Array]:
            # The last chunk is filled up with copies of its last problem.
            index = queue[jnp.minimum(i * chunk + jnp.arange(chunk, dtype=jnp.int32), count - 1)]
            previous = jax.tree.map(lambda a: _rows(a, index), outcome[0])
            new = solve_all(*_take(data, shape, index), previous)
            if task.bar:
                task.bar.solved(i * chunk, (i + 1) * chunk, size)
            return jax.tree.map(lambda a, b: a.at[index].set(b, **IN_RANGE), outcome, new)

        chunks = (count + chunk - 1) // chunk
        results, is_open = lax.fori_loop(jnp.int32(0), chunks, one_chunk, (results, is_open))
        return attempt + 1, results, is_open

    start = (jnp.int32(0), blank, jnp.ones(size, bool))
    if task.attempts == 1:
        return one_pass(start)[1]
    return lax.while_loop(lambda c: (c[0] < task.attempts) & jnp.any(c[2]), one_pass, start)[1]


def _rows(array: Array, index: Array) -> Array:
    return array.at[index].get(**IN_RANGE)


def _positions(mask: Array) -> Array:
    """The indices at which `mask` holds, in order, and then padding."""
    index = lax.iota(jnp.int32, len(mask))
    return lax.sort(jnp.where(mask, index, len(mask)))


def _is_shared(array: Array, shape: tuple[int, ...]) -> bool:
    return math.prod(array.shape[: len(shape)]) == 1


def _take(data: Tree, shape: tuple[int, ...], index: Array | None) -> Tree:
    """The problems at these flat positions (None: all). Shared leaves get no batch axis."""

    def take(array: Array) -> Array:
        own, core = array.shape[: len(shape)], array.shape[len(shape) :]
        if _is_shared(array, shape):
            return array.reshape(core)
        if index is None:
            return jnp.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)
        flat = array.reshape(math.prod(own), *core)
        if own == shape:
            return _rows(flat, index)
        # Broadcasting the positions, and not the data, keeps a grid of problems small.
        source = jnp.broadcast_to(lax.iota(jnp.int32, len(flat)).reshape(own), shape).ravel()
        return _rows(flat, _rows(source, index))

    return jax.tree.map(take, data)

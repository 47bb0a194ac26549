"""A task for a batch, and the order in which plain JAX works through it: many problems in step.

It passes over the open problems until none asks for another attempt, and prepares shared data once
in each pass. The leaves of `data` start with axes that broadcast to `shape`; results have one axis
for the whole batch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import IN_RANGE
from jaxcon.backend.lockstep import select
from jaxcon.backend.progress import Bar
from jaxcon.core.arrays import Tree


class Workload(NamedTuple):
    """What a platform needs to know of one problem, to choose a schedule."""

    n: int  # the side of the square matrices that it factors
    longest: int  # the length of its longest vector
    footprint: int  # the bytes that its inner loop touches


class FastPath(NamedTuple):
    """A way to solve most problems with no branch. Those that it leaves start afresh.

    Attributes:
        prepare: `matrices -> prepared`.
        solve: `(prepared, rest, does the batch share its matrices?) -> (result, does it stand?)`.
    """

    prepare: Callable[[Tree], Tree]
    solve: Callable[[Tree, Tree, bool], tuple[Tree, Array]]


class Task(NamedTuple):
    """How to solve one problem, given as two pytrees: `matrices`, often shared, and the `rest`.

    Attributes:
        prepare: `(matrices, attempt) -> prepared`. Attempts count from 0.
        solve: `(prepared, rest, attempt, previous result) -> (result, try again?)`.
        empty: Makes the result before the first attempt.
        attempts: The most attempts that one problem gets.
        workload: The size and kind of the work.
        bar: It counts the problems of a batch in chunks. Any other batch passes it on to `solve`,
            by that name, to count steps.
        fast_path: An attempt before all others, which an accelerator always makes.
        native: `(platform, the batch's shape, data) -> results`, for the whole batch by a C++
            kernel in place of all the above. It gives None where there is no such kernel.
    """

    prepare: Callable[[Tree, Array], Tree]
    solve: Callable[..., tuple[Tree, Array]]
    empty: Callable[[], Tree]
    attempts: int
    workload: Workload
    bar: Bar | None = None
    fast_path: FastPath | None = None
    native: Callable[[str, tuple[int, ...], Tree], Tree] | None = None


def by_kernel_alone(native: Any, empty: Tree) -> Task:
    """A task with no plain JAX. Where the kernel does not run, its results are `empty`."""
    return Task(
        prepare=lambda *_: None,
        solve=lambda _, __, attempt, previous: (previous, attempt < 0),
        empty=lambda: empty,
        attempts=1,
        workload=Workload(1, 1, sum(a.nbytes for a in jax.tree.leaves(empty))),
        native=native,
    )


def in_lockstep(
    task: Task, shape: tuple[int, ...], chunk: int, data: Tree, so_far: Tree = None
) -> Tree:
    """Solve `chunk` problems at a time, under `vmap`. `so_far` is what a fast path gave."""
    size = math.prod(shape)
    matrix_axes, rest_axes = jax.tree.map(lambda a: None if is_shared(a, shape) else 0, data)
    all_shared = not jax.tree.leaves(matrix_axes)
    watcher = task.bar and (task.bar if chunk == size else task.bar.for_chunks())
    watched = {"bar": watcher} if watcher else {}

    def one_pass(carry: tuple[Array, Tree, Array]) -> tuple[Array, Tree, Array]:
        attempt, results, is_open = carry
        shared = task.prepare(taken(data[0], shape, None), attempt) if all_shared else None

        def solve(matrices: Tree, rest: Tree, previous: Tree) -> tuple[Tree, Array]:
            prepared = shared if all_shared else task.prepare(matrices, attempt)
            return task.solve(prepared, rest, attempt, previous, **watched)

        solve_all: Callable[..., Tree] = jax.vmap(solve, (matrix_axes, rest_axes, 0))
        if size == 1:
            matrices, rest = taken(data, shape, None)
            new, again = solve(matrices, rest, jax.tree.map(lambda a: a[0], results))
            return attempt + 1, jax.tree.map(lambda a: a[None], new), again[None]
        if chunk == size:
            new, again = solve_all(*taken(data, shape, None), results)
            return attempt + 1, jax.vmap(select)(is_open, new, results), again & is_open

        count = jnp.sum(is_open, dtype=jnp.int32)
        queue = _positions(is_open)

        def one_chunk(i: Array, outcome: tuple[Tree, Array]) -> tuple[Tree, Array]:
            # The last chunk is filled up with copies of its last problem.
            index = queue[jnp.minimum(i * chunk + jnp.arange(chunk, dtype=jnp.int32), count - 1)]
            previous = jax.tree.map(lambda a: _rows(a, index), outcome[0])
            new = solve_all(*taken(data, shape, index), previous)
            if task.bar:
                task.bar.solved(i * chunk, (i + 1) * chunk, size)
            return jax.tree.map(lambda a, b: a.at[index].set(b, **IN_RANGE), outcome, new)

        chunks = (count + chunk - 1) // chunk
        results, is_open = lax.fori_loop(jnp.int32(0), chunks, one_chunk, (results, is_open))
        return attempt + 1, results, is_open

    results, is_open = so_far or (empty_results(task, size), jnp.ones(size, bool))
    start = jnp.int32(0), results, is_open
    if task.attempts == 1 and so_far is None:
        return one_pass(start)[1]
    return lax.while_loop(lambda c: (c[0] < task.attempts) & jnp.any(c[2]), one_pass, start)[1]


def empty_results(task: Task, size: int) -> Tree:
    """The results before the first attempt."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), task.empty())


def _rows(array: Array, index: Array) -> Array:
    return array.at[index].get(**IN_RANGE)


def _positions(mask: Array) -> Array:
    """The indices at which `mask` holds, in order, and then padding."""
    index = lax.iota(jnp.int32, len(mask))
    return lax.sort(jnp.where(mask, index, len(mask)))


def is_shared(array: Array, shape: tuple[int, ...]) -> bool:
    """Whether all problems of a batch of this shape have the same."""
    return math.prod(array.shape[: len(shape)]) == 1


def taken(data: Tree, shape: tuple[int, ...], index: Array | None) -> Tree:
    """The problems at these flat positions (None: all). Shared leaves get no batch axis."""

    def take(array: Array) -> Array:
        own, core = array.shape[: len(shape)], array.shape[len(shape) :]
        if is_shared(array, shape):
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

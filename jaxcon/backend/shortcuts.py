"""The ways for a batch to take a task's `Shortcut`.

Each gives the results, and which problems are still open. Those keep the task's empty result.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.indexing import put_rows
from jaxcon.backend.lanes import over_lanes
from jaxcon.backend.lockstep import for_range, select
from jaxcon.backend.schedules import Task, empty_results, is_shared, one_by_one, taken
from jaxcon.backend.tuning import LANES
from jaxcon.core.arrays import Tree


def shares_matrices(shape: tuple[int, ...], data: Tree) -> bool:
    """Whether there are several problems, and all have the same `matrices`."""
    return math.prod(shape) > 1 and all(is_shared(a, shape) for a in jax.tree.leaves(data[0]))


def all_together(task: Task, shape: tuple[int, ...], data: Tree) -> tuple[Tree, Array]:
    """Under one `vmap`, on an accelerator."""
    short = _as_task(task, shares_matrices(shape, data))
    axes = jax.tree.map(lambda a: None if is_shared(a, shape) else 0, data)
    solve = jax.vmap(functools.partial(_whole, short), tuple(axes), axis_size=math.prod(shape))
    return solve(*taken(data, shape, None))


def each_alone(task: Task, shape: tuple[int, ...], data: Tree) -> tuple[Tree, Array]:
    """One problem after another in a CPU's kernel, which is the smallest program."""
    return one_by_one(_as_task(task, shares_matrices(shape, data)), shape, data)


def in_lanes(task: Task, shape: tuple[int, ...], data: Tree) -> tuple[Tree, Array]:
    """`LANES` problems at a time in a CPU's kernel. The last group overlaps the one before."""
    size, shared = math.prod(shape), shares_matrices(shape, data)
    short, varies = _as_task(task, shared), jax.tree.map(lambda a: not is_shared(a, shape), data)
    if shared:
        prepared = short.prepare(taken(data[0], shape, None), jnp.int32(0))
        short = short._replace(prepare=lambda *_: prepared)

    def one_group(i: Array, outcome: Tree) -> Tree:
        first = jnp.minimum(i * LANES, size - LANES)
        group = taken(data, shape, first + lax.iota(jnp.int32, LANES))
        new = over_lanes(functools.partial(_whole, short), varies, *group)
        return jax.tree.map(lambda array, rows: put_rows(array, first, rows), outcome, new)

    return for_range(math.ceil(size / LANES), one_group, empty_results(short, size))


def _as_task(task: Task, shared: bool) -> Task:
    """The shortcut as a task of one attempt. Its result also says whether the problem is open."""
    shortcut = task.shortcut
    assert shortcut is not None

    def solve(prepared: Tree, rest: Tree, *_: Tree) -> tuple[Tree, Array]:
        result, stands = shortcut.solve(prepared, rest, shared)
        result = select(stands, result, jax.tree.map(jnp.asarray, task.empty()))
        return (result, ~stands), jnp.bool_(False)

    return Task(
        prepare=lambda matrices, _: shortcut.prepare(matrices, shared),
        solve=solve,
        empty=lambda: (task.empty(), np.True_),
        attempts=1,
        workload=task.workload,
    )


def _whole(short: Task, matrices: Tree, rest: Tree) -> Tree:
    return short.solve(short.prepare(matrices, jnp.int32(0)), rest)[0]

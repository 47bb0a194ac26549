"""The seam at which a platform plugs in its schedule: how it works through a batch.

A schedule takes a task, the batch's shape and its data, and gives the results along one axis. The
batch is lowered once the platform is known, so only that platform's schedule is ever traced.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.backend.products import products_as_sums
from jaxcon.backend.schedules import Task, in_lockstep, is_shared, taken
from jaxcon.backend.target import CPU, GPU, TPU, targeting
from jaxcon.backend.tuning import (
    CHUNK_BYTES,
    GPU_CHUNK_BYTES,
    LARGEST_CHUNK,
    MOST_GPU_CHUNKS,
    MOST_SUMMED,
    TPU_CHUNK,
)
from jaxcon.core.arrays import Tree

Schedule = Callable[[Task, tuple[int, ...], Tree], Tree]


def for_cpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """In chunks that fit the cache."""
    with targeting(CPU):
        work, size = task.workload, math.prod(shape)
        most = min(max(CHUNK_BYTES // work.footprint, 1), LARGEST_CHUNK)
        # The chunks are evened out, so that the last is full too.
        return in_lockstep(task, shape, math.ceil(size / math.ceil(size / most)), data)


def all_at_once(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """The whole batch in lockstep."""
    return in_lockstep(task, shape, math.prod(shape), data)


def for_gpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """With few launches and few waits for the host."""
    size, work = math.prod(shape), task.workload
    chunks = min(max(size * work.footprint // GPU_CHUNK_BYTES, 1), MOST_GPU_CHUNKS)
    summed = not _shares_matrices(shape, data) or size * work.n * work.longest <= MOST_SUMMED
    with targeting(GPU):
        return _fast_path_first(task, shape, math.ceil(size / chunks), summed, data)


def for_tpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """With the batch along the 128 lanes wherever rows are too short to fill them."""
    chunk, summed = min(math.prod(shape), TPU_CHUNK), not _shares_matrices(shape, data)
    with targeting(TPU):
        return _fast_path_first(task, shape, chunk, summed, data)


def _fast_path_first(
    task: Task, shape: tuple[int, ...], chunk: int, summed: bool, data: Tree
) -> Tree:
    """The whole batch takes the fast path, and what it leaves goes `chunk` problems at a time."""
    if task.fast_path is None or task.bar:
        return all_at_once(task, shape, data)
    with products_as_sums(summed):
        so_far = _by_fast_path(task, shape, data)
    return in_lockstep(task, shape, chunk, data, so_far)


def _by_fast_path(task: Task, shape: tuple[int, ...], data: Tree) -> tuple[Tree, Array]:
    """The results, and which problems are still open. Those keep the task's empty result."""
    fast_path, shared = task.fast_path, _shares_matrices(shape, data)
    assert fast_path is not None

    def solve(matrices: Tree, rest: Tree) -> tuple[Tree, Array]:
        result, stands = fast_path.solve(fast_path.prepare(matrices), rest, shared)
        return select(stands, result, jax.tree.map(jnp.asarray, task.empty())), ~stands

    axes = jax.tree.map(lambda a: None if is_shared(a, shape) else 0, data)
    return jax.vmap(solve, tuple(axes), axis_size=math.prod(shape))(*taken(data, shape, None))


def _shares_matrices(shape: tuple[int, ...], data: Tree) -> bool:
    """Whether there are several problems, and all have the same `matrices`."""
    return math.prod(shape) > 1 and all(is_shared(a, shape) for a in jax.tree.leaves(data[0]))


# By the name of the platform. None stands for all others.
SCHEDULES: dict[str | None, Schedule] = {CPU: for_cpu, TPU: for_tpu, None: for_gpu}

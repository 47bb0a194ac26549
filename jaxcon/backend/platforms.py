"""The seam at which a platform plugs in its schedule: how it works through a batch.

A schedule takes a task, the batch's shape and its data, and gives the results along one axis. The
batch is lowered once the platform is known, so only that platform's schedule is ever traced.
"""

import functools
import math
from collections.abc import Callable

import jax
from jax import lax

from jaxcon.backend.devices import whole_on_each_device
from jaxcon.backend.kernel import as_one_kernel, kernel_enabled
from jaxcon.backend.products import products_as_sums
from jaxcon.backend.schedules import Task, Workload, in_lockstep, one_by_one
from jaxcon.backend.shortcuts import all_together, each_alone, in_lanes, shares_matrices
from jaxcon.backend.target import CPU, GPU, TPU, targeting
from jaxcon.backend.tuning import (
    CHUNK_BYTES,
    FEWEST_FOR_LANES,
    GPU_CHUNK_BYTES,
    LARGEST_CHUNK,
    MOST_GPU_CHUNKS,
    MOST_IN_LANES,
    MOST_SHARED_IN_LANES,
    MOST_SUMMED,
    TPU_CHUNK,
)
from jaxcon.core.arrays import Tree

Schedule = Callable[[Task, tuple[int, ...], Tree], Tree]


def for_cpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """In a single kernel, or else in chunks that fit the cache."""
    with targeting(CPU):
        work, size = task.workload, math.prod(shape)
        if work.suits_kernel and not task.bar and kernel_enabled():
            solve = functools.partial(_in_kernel, task, shape)
            return whole_on_each_device(functools.partial(as_one_kernel, solve), data)
        most = min(max(CHUNK_BYTES // work.footprint, 1), LARGEST_CHUNK)
        # The chunks are evened out, so that the last is full too.
        return in_lockstep(task, shape, math.ceil(size / math.ceil(size / most)), data)


def _in_kernel(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """Many small problems take the shortcut in lanes. All that are open go one after another."""
    size, shared, so_far = math.prod(shape), shares_matrices(shape, data), None
    if task.earlier:
        so_far = jax.tree.map(lambda a: lax.collapse(a, 0, len(shape)), task.earlier(data[1]))
    elif task.shortcut and task.shortcut.on_cpu and suits_lanes(task.workload, size, shared):
        so_far = in_lanes(task, shape, data)
    if not task.attempts:
        return (so_far or each_alone(task, shape, data))[0]
    return one_by_one(task, shape, data, so_far)


def suits_lanes(work: Workload, size: int, shared: bool) -> bool:
    """Whether a batch of this size, which may share its matrices, is faster side by side."""
    most = MOST_SHARED_IN_LANES if shared and work.longest <= 4 * work.n else MOST_IN_LANES
    return size >= FEWEST_FOR_LANES and work.longest**2 * work.itemsize <= most


def all_at_once(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """The whole batch in lockstep."""
    return in_lockstep(task, shape, math.prod(shape), data)


def for_gpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """With few launches and few waits for the host."""
    size, work = math.prod(shape), task.workload
    chunks = min(max(size * work.footprint // GPU_CHUNK_BYTES, 1), MOST_GPU_CHUNKS)
    summed = not shares_matrices(shape, data) or size * work.n * work.longest <= MOST_SUMMED
    with targeting(GPU):
        return _shortcut_first(task, shape, math.ceil(size / chunks), summed, data)


def for_tpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """With the batch along the 128 lanes wherever rows are too short to fill them."""
    chunk, summed = min(math.prod(shape), TPU_CHUNK), not shares_matrices(shape, data)
    with targeting(TPU):
        return _shortcut_first(task, shape, chunk, summed, data)


def _shortcut_first(
    task: Task, shape: tuple[int, ...], chunk: int, summed: bool, data: Tree
) -> Tree:
    """The whole batch takes the shortcut, and what it leaves goes `chunk` problems at a time."""
    if task.shortcut is None or task.bar:
        return all_at_once(task, shape, data)
    with products_as_sums(summed):
        so_far = all_together(task, shape, data)
    return in_lockstep(task, shape, chunk, data, so_far)


# By the name of the platform. None stands for all others.
SCHEDULES: dict[str | None, Schedule] = {CPU: for_cpu, TPU: for_tpu, None: for_gpu}


def holds_whole_batch() -> bool:
    """Whether the default platform needs working memory for all problems at once."""
    return SCHEDULES.get(jax.default_backend(), SCHEDULES[None]) is not for_cpu

"""The seam at which a platform plugs in its schedule: how it works through a batch.

A schedule takes a task, the batch's shape and its data, and gives the results along one axis. The
batch is lowered once the platform is known, so only that platform's schedule is ever traced.
"""

import functools
import math
from collections.abc import Callable

import jax

from jaxcon.backend.kernel import LONGEST, as_one_kernel, kernel_enabled
from jaxcon.backend.schedules import Task, in_lockstep, one_by_one
from jaxcon.backend.tuning import CHUNK_BYTES, LARGEST_CHUNK, LARGEST_FOR_KERNEL
from jaxcon.core.arrays import Tree

Schedule = Callable[[Task, tuple[int, ...], Tree], Tree]


def on_cpu(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """One problem after another in a single kernel, or else in chunks that fit the cache."""
    work, size = task.workload, math.prod(shape)
    fits = work.n <= LARGEST_FOR_KERNEL and work.longest < LONGEST
    if fits and work.vector_operations_only and not task.bar and kernel_enabled():
        return as_one_kernel(functools.partial(one_by_one, task, shape), data)
    most = min(max(CHUNK_BYTES // work.footprint, 1), LARGEST_CHUNK)
    # The chunks are evened out, so that the last is full too.
    return in_lockstep(task, shape, math.ceil(size / math.ceil(size / most)), data)


def all_at_once(task: Task, shape: tuple[int, ...], data: Tree) -> Tree:
    """The whole batch in lockstep, as suits an accelerator."""
    return in_lockstep(task, shape, math.prod(shape), data)


# By the name of the platform. None stands for all others.
SCHEDULES: dict[str | None, Schedule] = {"cpu": on_cpu, None: all_at_once}


def holds_whole_batch() -> bool:
    """Whether the default platform needs working memory for all problems at once."""
    return SCHEDULES.get(jax.default_backend(), SCHEDULES[None]) is all_at_once

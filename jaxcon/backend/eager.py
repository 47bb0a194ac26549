"""What a call on a CPU can do outside `jit`, and no other can.

It can look at one program's results before it compiles the next, give the compiler options, and
run a program on several threads.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcon.backend.closure import Closure
from jaxcon.backend.kernel import kernel_enabled
from jaxcon.backend.platforms import holds_whole_batch, suits_lanes
from jaxcon.backend.schedules import Workload
from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.tuning import (
    FEWEST_FOR_A_CORE,
    FEWEST_FOR_LANES,
    MOST_UNOPTIMIZED,
    MOST_UNTUNED,
    PART_BYTES,
)
from jaxcon.backend.versions import enable_x64
from jaxcon.core.arrays import Tree, is_concrete


def eager_size(tree: Tree) -> int:
    """How many problems the enclosing `vmap`s make of these arrays, which have no derivative.

    It is 0 under `jit` or in a loop, over a mesh, and on an accelerator.
    """
    if holds_whole_batch() or not kernel_enabled() or mesh_of(tree) is not None:
        return 0
    if jax.debug_nans.value or jax.debug_infs.value:  # which an open problem's result would trip
        return 0
    size = _mapped_size_p.bind(*(a for a in jax.tree.leaves(tree) if not is_concrete(a)))
    return int(size) if is_concrete(size) else 0


def _one_more_axis(arrays: Any, axes: Any) -> tuple[Any, None]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    inner = _mapped_size_p.bind(*arrays)
    return np.int32(int(inner) * size) if is_concrete(inner) else inner, None


_mapped_size_p = Primitive("mapped_size")
_mapped_size_p.def_impl(lambda *_: np.int32(1))
_mapped_size_p.def_abstract_eval(lambda *_: jax.core.ShapedArray((), np.int32))
mlir.register_lowering(_mapped_size_p, mlir.lower_fun(lambda *_: np.int32(0), False))
batching.primitive_batchers[_mapped_size_p] = _one_more_axis


class Compiler(NamedTuple):
    """Options for a program that no other `jit` encloses.

    LLVM's first level compiles a kernel sooner than its third, and to faster code, as it unrolls
    fewer of the loops that it could vectorise.
    """

    level: int = 1
    register_bits: int = 256


class Plan(NamedTuple):
    shortcut: Compiler | None  # if that is a program of its own, which runs first
    in_full: Compiler
    parts: int  # of the batch, which the cores share out


def plan_for(work: Workload, size: int, shared: bool, has_shortcut: bool, most_parts: int) -> Plan:
    """For a batch of this size, which may share its matrices."""
    entries = size * work.n * work.longest
    cores = max(min(_count_cores(), entries // FEWEST_FOR_A_CORE), 1)
    rounds = math.ceil(size * work.footprint / (cores * PART_BYTES)) if cores > 1 else 1
    parts = min(most_parts, cores * rounds)
    usual = Compiler(level=int(entries > MOST_UNOPTIMIZED))
    if has_shortcut and suits_lanes(work, size, shared):
        return Plan(Compiler(register_bits=512), usual, min(parts, size // FEWEST_FOR_LANES))
    return Plan(usual if has_shortcut and entries <= MOST_UNTUNED else None, usual, parts)


def is_tiny(tree: Tree) -> bool:
    """Whether an eager call on these arrays and functions does too little to be optimised."""
    if not is_concrete(tree) or sum(map(np.size, jax.tree.leaves(tree))) > MOST_UNOPTIMIZED:
        return False
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure))
    sizes = (node.most_entries for node in nodes if isinstance(node, Closure))
    return max(sizes, default=0) <= MOST_UNOPTIMIZED and eager_size(tree) == 1


@functools.cache
def outermost_jit(function: Callable[..., Tree], compiler: Compiler) -> Any:
    """`jax.jit` of a function whose first argument is static. A user's own flags prevail."""
    names = "xla_backend_optimization_level", "xla_cpu_prefer_vector_width"
    pairs, flags = zip(names, compiler, strict=True), os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in pairs if name not in flags}
    return jax.jit(function, static_argnums=0, compiler_options=options)


def _count_cores() -> int:
    """Those on which this thread may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parts(function: Callable[[int, Any], Tree], size: int, count: int) -> Tree:
    """`function(length, first)` for `count` parts of a batch, by a thread for each core, joined.

    XLA runs one thread's programs in order. All parts have one length, and so share their code.
    """
    length, x64 = -(-size // count), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    firsts = np.minimum(np.arange(0, size, length, dtype=np.int32), size - length)
    own, *others = np.array_split(firsts, min(_count_cores(), len(firsts)))

    def finished(firsts: np.ndarray) -> list[Tree]:
        with enable_x64(x64):
            return [jax.block_until_ready(function(length, first)) for first in firsts]

    pending = _threads(os.getpid()).map(finished, others)
    return _joined([*finished(own), *itertools.chain(*pending)], size)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jaxcon")


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Tree], size: int) -> Tree:
    def join(*arrays: Array) -> Array:
        overlap = sum(map(len, arrays)) - size
        return jnp.concatenate([*arrays[:-1], arrays[-1][overlap:]])

    return jax.tree.map(join, *parts)

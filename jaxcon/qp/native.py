"""The active-set method by the C++ kernel, which takes a whole batch in one call.

These are called once the platform is known. Where one gives None, plain JAX runs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.batching import over_batch, solve_batch
from jaxcon.backend.regions import Platform
from jaxcon.backend.schedules import by_kernel_alone, is_shared, taken
from jaxcon.backend.target import CPU, platform_of
from jaxcon.core.precision import from_float32
from jaxcon.core.solution import Solution
from jaxcon.kernels import qp_calls
from jaxcon.kernels.library import plain_jax, use_on
from jaxcon.kernels.qp_calls import Job
from jaxcon.linalg.matrix_free import Matvec
from jaxcon.linalg.operators import Diagonal, Matrix, dense, ranks
from jaxcon.linalg.vectors import Pair
from jaxcon.qp.problem import QP, WEIGHTS

_MOST_FORMED = 2**25  # entries of the batch's operators, which the kernel needs as arrays


def suits_kernel(P: Matrix | None, A: Matrix | None, n: int, has_slacks: bool) -> bool:
    """By the form and size of the data. A function has to be tested for being linear."""
    parts = jax.tree.leaves((P, A), lambda node: isinstance(node, Matvec))
    if plain_jax.value or any(isinstance(part, Matvec) for part in parts):
        return False
    m = 0 if A is None else A.shape[-2]
    return isinstance(n * m, int) and qp_calls.takes_dense(n, m, has_slacks)


def is_on(device: Any) -> bool:
    return use_on(platform_of(device)).is_on


def runs_on(platform: Platform) -> bool:
    return platform.kernels is not None and use_on(platform.kernels).is_on


def solve(
    data: dict[str, Any], empty: Solution, platform: str, shape: tuple[int, ...]
) -> Solution | None:
    names = [name for name in (*qp_calls.OUTPUTS, "slack") if getattr(empty, name) is not None]
    found = _run(Job.SOLVE, data, [getattr(empty, name) for name in names], platform, shape)
    return found and Solution(**dict(zip(names, found, strict=True)))


def solve_with_working_set(
    data: dict[str, Any], empty: Solution, platform: str, shape: tuple[int, ...]
) -> tuple[Solution, Array, Array] | None:
    """Also the basis and the slots, as in qp/batch.h. x must have no bounds."""
    empty, x = empty.replace(violation=empty.dual), empty.x
    like = [*(getattr(empty, name) for name in qp_calls.OUTPUTS), np.outer(x, x), x]
    found = _run(Job.SOLVE, data, like, platform, shape)
    return found and (Solution(**dict(zip(qp_calls.OUTPUTS, found, strict=False))), *found[-2:])


def solve_kkt(
    data: dict[str, Any], empty: Any, platform: str, shape: tuple[int, ...]
) -> Pair | None:
    return _run(Job.DIFFERENTIATE, data, empty, platform, shape)


def factor_of(qp: QP, P: Matrix, A: Matrix) -> Array:
    """What the kernel keeps of a prepared problem. Plain JAX gives zeros, which it ignores."""
    has_slacks = qp.quadratic_penalty is not None
    weights = {k: a for k in WEIGHTS if has_slacks and (a := getattr(qp, k)) is not None}
    zeros = np.zeros(qp_calls.factor_words(qp.n), np.int32)

    def native(platform: str, shape: tuple[int, ...], data: Any) -> Any:
        found = _run(Job.PREPARE, data[0], [zeros], platform, shape)
        return found and found[0]

    task = by_kernel_alone(native, zeros)
    axes = {"P": ranks(P), "A": ranks(A)} | dict.fromkeys(weights, 1)
    return solve_batch(task, ({"P": P, "A": A} | weights, None), (axes, None))


def _run(job: Job, data: dict[str, Any], like: Any, platform: str, shape: tuple[int, ...]) -> Any:
    P, A = data["P"], data["A"]
    matrices = {"P": None, "diagonal": P.entries} if isinstance(P, Diagonal) else {"P": P}
    matrices["A"] = A if A.shape[-2] else None
    operators = {k: M for k, M in matrices.items() if not isinstance(M, Array | None)}
    if not use_on(platform).is_on or (data.get("cones") is not None and platform != CPU):
        return None
    if sum(math.prod(M.shape) for M in operators.values()) > _MOST_FORMED:
        return _in_pieces(job, data, like, platform, shape)
    matrices |= {k: over_batch(dense, (M,), (ranks(M),)) for k, M in operators.items()}
    if from_float32.value:  # the dtype of tol tells the kernel what counts as rounding
        matrices["tol"] = data.get("tol", np.zeros((1,) * len(shape))).astype(np.float32)
    return qp_calls.run(job, A.shape[-1], A.shape[-2], shape, data | matrices, like)


def _in_pieces(job: Job, data: Any, like: Any, platform: str, shape: tuple[int, ...]) -> Any:
    """The last piece is filled up with copies of the last problem."""
    (m, n), size = data["A"].shape[-2:], math.prod(shape)
    length = _MOST_FORMED // (n * (n + m))

    def piece(index: Array) -> Any:
        part = jax.tree.map(
            lambda a, own: own[None] if is_shared(a, shape) else own,
            data,
            taken(data, shape, index),
        )
        return _run(job, part, like, platform, (length,))

    places = jnp.minimum(jnp.arange(size + -size % length, dtype=np.int32), size - 1)
    found = jax.lax.map(piece, places.reshape(-1, length))
    return [jax.lax.collapse(a, 0, 2)[:size].reshape(shape + a.shape[2:]) for a in found]

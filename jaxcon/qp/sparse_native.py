"""Solves by the C++ kernel for sparse QPs, and when that is the faster way."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon.backend.batching import over_batch, solve_batch
from jaxcon.backend.regions import Platform
from jaxcon.backend.schedules import by_kernel_alone
from jaxcon.backend.sharding import mesh_of
from jaxcon.core.arrays import is_concrete
from jaxcon.core.memory import device_of
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits
from jaxcon.kernels import qp_calls
from jaxcon.kernels.library import has_cpu_kernels
from jaxcon.kernels.qp_calls import Job
from jaxcon.kernels.sparse_qp import Pattern, analysed
from jaxcon.linalg.operators import Matrix, ranks
from jaxcon.linalg.outline import LEAST_SPARSE, MOST_ENTRIES, Outline, outline_of, values_of
from jaxcon.linalg.packing import Entries, outlined
from jaxcon.linalg.vectors import Pair
from jaxcon.qp.admm.method import QuadraticADMM
from jaxcon.qp.interior_point.method import InteriorPoint
from jaxcon.qp.problem import QP, RANKS, has_operators, has_soft_rows
from jaxcon.qp.setup.prepared import empty_solution, matrices_of
from jaxcon.qp.setup.warm_start import WARM_RANKS, WarmStart

# A factor may take this work for each entry of the data, or else this much in all. Beyond that,
# some thousands of steps of linearised ADMM cost less than twenty factorisations.
_WORK_FOR_ENTRY, _WORK_IN_ANY_CASE = 5e4, 1e9
_TIME_TO_CONVERT = 1e6  # a call from Python spends it on finding a dense matrix's pattern


def takes(qp: QP, method: Any) -> bool:
    """Whether the kernel has the method that a user gave, and for None, whether it is faster."""
    is_admm = isinstance(method, QuadraticADMM) and method.finish and not method.linearized
    if method and not (is_admm or (isinstance(method, InteriorPoint) and not method.short_step)):
        return False
    if has_soft_rows(qp) or not has_operators(qp) or not has_cpu_kernels():
        return False
    pattern = pattern_of(*matrices_of(qp))
    return pattern is not None and (bool(method) or _is_faster(pattern, qp.n, qp.m))


def without_zeros(qp: QP) -> QP:
    """With its dense matrices made sparse, if their values are known and that is faster."""
    dense = {name: M for name in "PA" if isinstance(M := getattr(qp, name), Array)}
    if not isinstance(qp.n * qp.m, int) or qp.n < LEAST_SPARSE or has_soft_rows(qp):
        return qp
    if is_concrete(qp) and math.prod(qp.batch_shape) * _dense_time(qp.n, qp.m) < _TIME_TO_CONVERT:
        return qp
    if not has_cpu_kernels() or mesh_of(qp) or device_of(qp).platform != "cpu":
        return qp
    known = {name: np.asarray(M) for name, M in dense.items() if is_concrete(M) and M.ndim == 2}
    changes = {}
    for name, M in known.items():
        if np.count_nonzero(M) <= min(M.size / 4, MOST_ENTRIES):
            rows, columns = np.nonzero(M)
            changes[name] = outlined(Entries(M[rows, columns], rows, columns, M.shape), name == "P")
    return sparse if changes and takes(sparse := qp.replace(**changes), None) else qp


def runs_on(platform: Platform) -> bool:
    return platform.kernels == "cpu"


def _is_faster(pattern: Pattern, n: int, m: int) -> bool:
    time = 2 * pattern.work + 40 * pattern.entries + 400 * (n + m)
    return time < _dense_time(n, m) or not qp_calls.takes_dense(n, m, has_slacks=False)


def _dense_time(n: int, m: int) -> float:
    """That of the active-set method. Times here are about the nanoseconds on one core."""
    return 0.15 * n * n * (n + m)


def pattern_of(P: Matrix, A: Matrix) -> Pattern | None:
    """None if a pattern is not known, or its factor is too large."""
    m, n = A.shape[-2:]
    if not isinstance(n * m, int) or n < LEAST_SPARSE:
        return None
    of_P, of_A = outline_of(P), outline_of(A)
    if of_P is None or of_A is None or len(of_P.rows) + len(of_A.rows) > MOST_ENTRIES:
        return None
    return _analysed(of_P, of_A, n, m)


@functools.lru_cache(16)
def _analysed(P: Outline, A: Outline, n: int, m: int) -> Pattern | None:
    most = max(_WORK_FOR_ENTRY * (len(P.rows) + len(A.rows) + n + m), _WORK_IN_ANY_CASE)
    return analysed(n, m, (P.rows, P.columns), (A.rows, A.columns), most)


def solve(qp: QP, limits: Limits, start: WarmStart | None, method: Any) -> Solution:
    """On a platform that it `runs_on`, for the method that a user gave."""
    vectors = {k: a for k, a in vars(qp).items() if RANKS[k] < 2 and a is not None}
    data, axes = vectors | limits._asdict(), RANKS | WARM_RANKS._asdict()
    data |= start._asdict() if start else {}
    if isinstance(method, QuadraticADMM):
        data["admm"] = np.array([method.rho, method.alpha, method.adaptive], qp.dtype)
        axes["admm"] = 1
    empty = empty_solution(qp.n, qp.m, qp.dtype)
    names = [name for name in qp_calls.OUTPUTS if getattr(empty, name) is not None]
    like = [getattr(empty, name) for name in names]
    found: Any = _run(Job.SOLVE, *matrices_of(qp), data, {k: axes.get(k, 0) for k in data}, like)
    return Solution(**dict(zip(names, found, strict=True)))


def solve_kkt(P: Matrix, A: Matrix, active: Array, r: Array, s: Array) -> Pair:
    """As `derivative/kkt.py` states it."""
    data, like = (
        {"active": active, "q": r, "targets": s},
        [np.zeros(v.shape[-1], r.dtype) for v in (r, s)],
    )
    x, y = _run(Job.DIFFERENTIATE, P, A, data, dict.fromkeys(data, 1), like)
    return x, y


def _run(job: Job, P: Matrix, A: Matrix, data: Any, axes: Any, like: list[Any]) -> list[Array]:
    pattern: Any = pattern_of(P, A)
    (m, n), given = A.shape[-2:], {"P": P, "A": A}
    values = {name: over_batch(values_of, (M,), (ranks(M),)) for name, M in given.items()}

    def call(_: str, shape: tuple[int, ...], arrays: Any) -> Any:
        return qp_calls.run(job, n, m, shape, arrays[0] | arrays[1], like, pattern.words)

    of_values = jax.tree.map(lambda _: 1, values)
    return solve_batch(by_kernel_alone(call, like), (values, data), (of_values, axes))

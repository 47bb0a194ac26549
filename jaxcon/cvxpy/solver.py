"""`Solver`: what CVXPY calls with a canonical problem."""

import time
import types
from typing import Any, ClassVar

import jax
import numpy as np
from cvxpy import PowConeND, SolverError
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from jax.typing import DTypeLike

from jaxcon.backend.versions import enable_x64
from jaxcon.conic.cones import Cones
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.qp.method import QPMethod
from jaxcon.solve_conic import solve_conic

# With more entries a matrix stays sparse. Up to here, any pattern shares one compiled program.
MOST_DENSE_ENTRIES = 1e6
_NEAR = 1e-4  # the residuals and gap of an answer that is `optimal_inaccurate`
_OPTIONS = ("tol", "max_steps")
_NAMES = {
    Status.SOLVED: "Solved",
    Status.INFEASIBLE: "PrimalInfeasible",
    Status.UNBOUNDED: "DualInfeasible",
    Status.MAX_STEPS: "MaxIterations",
}


class Solver(CLARABEL):
    """jaxcon as the `solver` of a CVXPY problem, with duals, statuses and warm starts.

    `solve` passes on `tol` and `max_steps`. A problem with only linear constraints goes to the
    methods for QPs. `problem.solver_stats.extra_stats` is jaxcon's own `Solution`.

    Args:
        method: As in `solve_conic`.
        dtype: That of the solve, whatever `jax_enable_x64` says.

    Examples:
        >>> import cvxpy as cp
        >>> import jaxcon as jc
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2])), [cp.sum(x) <= 1])
        >>> print(f"{problem.solve(solver=jc.cvxpy.Solver()):.3f}", x.value.round(3) + 0)
        2.000 [0. 1.]
    """

    # CVXPY's `ConicSolver` for Clarabel lays out the cones as `solve_conic` does, in all versions.

    # CVXPY then splits a power cone of more rows into those of three.
    SUPPORTED_CONSTRAINTS: ClassVar = [
        c for c in CLARABEL.SUPPORTED_CONSTRAINTS if c is not PowConeND
    ]
    MIP_CAPABLE = True  # so that `apply` gets to refuse integers by name
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def __init__(self, method: QPMethod[Any] | None = None, dtype: DTypeLike = "float64") -> None:
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}.")
        self.method, self.dtype = method, np.dtype(dtype)

    # CVXPY keeps its canonical form and our warm start only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and (self.method, self.dtype) == (
            other.method,
            other.dtype,
        )

    def __hash__(self) -> int:
        return hash((type(self.method), self.dtype))

    def name(self) -> str:
        return "JAXCON"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> Any:
        if problem.is_mixed_integer():
            raise SolverError("This problem has integer or boolean variables, which jaxcon lacks.")
        return super().apply(problem)

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        options = {k: value for k, value in solver_opts.items() if k != "use_quad_obj"}
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(f"jaxcon's options are {' and '.join(_OPTIONS)}; got {unknown[0]}.")
        cache, cones = {} if solver_cache is None else solver_cache, cones_of(data["dims"])
        last = cache.get(self.name()) if warm_start else None
        if last is None or (last.dual.shape, last.x.shape) != (data["b"].shape, data["c"].shape):
            last = None
        P, A = (_as_matrix(data.get(name), self.dtype) for name in "PA")
        q, b, start = (
            data["c"].astype(self.dtype),
            data["b"].astype(self.dtype),
            time.perf_counter(),
        )
        with enable_x64(self.dtype == np.float64):
            found = solve_conic(P, q, A, b, cones, self.method, warm_start=last, **options)
            cache[self.name()] = found = jax.device_get(found)
        if verbose:
            print(found)
        return _as_result(found, time.perf_counter() - start)

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        inverted.attr["solver_specific_stats"] = solution.whole
        return inverted


def cones_of(dims: Any) -> Cones:
    return Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


def _as_matrix(sparse: Any, dtype: np.dtype) -> Any:
    if sparse is None:
        return None
    is_small = sparse.shape[0] * sparse.shape[1] <= MOST_DENSE_ENTRIES
    return (sparse.toarray() if is_small else sparse).astype(dtype)


def _as_result(found: Solution, seconds: float) -> Any:
    """In the fields that CVXPY reads. A failure raises, with jaxcon's own account of it."""
    status = Status(int(found.status))
    worst = np.max([found.primal_residual, found.dual_residual, found.gap])
    is_near = status == Status.STALLED and worst <= _NEAR
    if status not in _NAMES and not is_near:
        try:
            found.check()
        except RuntimeError as error:
            raise SolverError(f"jaxcon failed with {error}") from None
    return types.SimpleNamespace(
        status="AlmostSolved" if is_near else _NAMES[status],
        x=np.array(found.x, float),
        z=np.array(found.dual, float),
        obj_val=float(found.objective),
        iterations=int(found.steps),
        solve_time=seconds,
        whole=found,
    )

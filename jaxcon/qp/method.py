"""What the QP methods add to the protocol: how they prepare P and A, and their defaults."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcon.backend.progress import Bar
from jaxcon.core.memory import check_fits
from jaxcon.core.precision import full_precision, precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, S, checked_limits, drive, reported
from jaxcon.engine.method import Method
from jaxcon.engine.tightening import Tightening, for_float64, tightened
from jaxcon.engine.verdict import confirmed
from jaxcon.linalg.operators import Matrix
from jaxcon.qp.problem import QP, checked_qp
from jaxcon.qp.setup.matrices import Matrices, factored, unfactored
from jaxcon.qp.setup.prepared import Prepared, assemble, has_bounds, matrices_of
from jaxcon.qp.setup.sparse_kkt import with_plan
from jaxcon.qp.setup.warm_start import WarmStart, checked_warm_start
from jaxcon.qp.solver import QPSolver
from jaxcon.qp.termination.fragility import hides_details, is_fragile
from jaxcon.qp.termination.residuals import worst_residual

_FURTHER = 1e-7  # as float32 holds a P with a condition number of up to the inverse of this


class QPMethod(Method[S]):
    """A method for `solve_qp`."""

    _factors_P: ClassVar[bool] = True  # then a problem that stalls is worth a `retry`
    _matrix_free: ClassVar[bool] = False  # whether it forms no dense matrix
    _is_fast: ClassVar[bool] = True  # whether more digits cost it only a few more steps
    _is_exact: ClassVar[bool] = True  # whether it ends at rounding level, whatever tol is
    _takes_plan: ClassVar[bool] = False  # whether it has a sparse factorisation, and a `retry`

    def init(
        self,
        qp: QP,
        tol: ArrayLike | None = None,
        max_steps: ArrayLike | None = None,
        warm_start: Solution | None = None,
    ) -> S:
        """The state for one problem, before the first step. The arguments are as in `solve_qp`."""
        if checked_qp(qp).batch_shape:
            raise ValueError(
                f"init takes one problem, but qp has batch axes {qp.batch_shape}; use jax.vmap."
            )
        method = resolve_method(self, qp)
        limits = method._limits(qp, tol, max_steps)
        return method._init(qp, limits, checked_warm_start(qp, warm_start))

    @jax.jit
    @full_precision
    def _init(self, qp: QP, limits: Limits, start: WarmStart | None) -> S:
        matrices = self._prepare(*matrices_of(qp), has_bounds(qp), retry=jnp.bool_(False))
        return reported(self._start(assemble(matrices, vars(qp)), limits, start))

    def _attempt(
        self, problem: Prepared, limits: Limits, start: Any, tightens: bool, bar: Bar | None = None
    ) -> Solution:
        """A solve of one problem. It `tightens` the tolerance for data that were float32."""
        rule = None
        if tightens:
            rounding = 2 * precision(jnp.float32).noise * (problem.cones is None)
            fragile = _is_fragile if self._is_fast else _misleads_a_slow_method
            rule = Tightening(self._is_fast, worst_residual, fragile, _FURTHER, rounding)
        elif limits.tol.dtype == jnp.float64 and problem.cones is None and not self._is_exact:
            factors = self._takes_plan or not self._matrix_free
            rule = for_float64(limits.tol, worst_residual, _is_fragile, falls_back=factors)
        state = self._start(problem, limits, start)
        return tightened(functools.partial(drive, bar=bar), self._step, state, rule).solution

    def _confirmed(self, state: Any) -> Solution:
        qp = state.problem.as_qp()
        method = resolve_method(self, qp)
        solver = QPSolver(_alone, method, method, None)
        return confirmed(solver, qp, state.limits, (None, None), (state.solution, None))

    def _limits(self, qp: QP, tol: ArrayLike | None, max_steps: ArrayLike | None) -> Limits:
        defaults = precision(qp.dtype).tol, self._default_steps(qp.n, qp.m)
        return checked_limits(tol, max_steps, qp.dtype, defaults)

    def _for(self, qp: QP) -> "QPMethod[Any]":
        """The form of this method that suits the problem."""
        return self

    def _prepare(self, P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
        if self._takes_plan:
            return with_plan(P, A, has_bounds, retry)
        if not self._factors_P:
            return unfactored(P, A, has_bounds, by_products=self._matrix_free)
        return factored(P, A, has_bounds, retry)

    def _cones_for_kernel(self, qp: QP, cones: Any) -> Any:
        """The cones as the C++ kernel reads them, if it has this method and takes the problem."""
        return None

    def _attempts(self, n: int, m: int) -> int:
        return 1 + (self._factors_P or self._takes_plan)

    def _patience(self, problem: Prepared) -> Any:
        """The steps after which a first attempt gives way to the second."""
        return jnp.iinfo(jnp.int32).max

    def _dense_entries(self, n: int, m: int) -> int:
        """About how many entries of dense matrices one problem needs at once."""
        return 0 if self._matrix_free else n * (8 * n + 4 * m)

    def _own_entries(self, n: int, m: int) -> int:
        """Those of them that are its own, in a batch that shares P and A."""
        return self._dense_entries(n, m) // 4

    def _default_steps(self, n: int, m: int) -> int:
        raise NotImplementedError


def _is_fragile(problem: Prepared, solution: Solution) -> Array:
    of_cones = () if problem.cones is None else (problem.q, problem.upper, problem.cones.curved)
    matrices = problem.matrices
    is_definite = matrices.shift is None or ~matrices.singular
    return is_fragile(matrices.P, matrices.A, solution.x, of_cones, is_definite)


def _misleads_a_slow_method(problem: Prepared, solution: Solution) -> Array:
    return _is_fragile(problem, solution) | hides_details(problem.matrices, problem.q, solution)


def _alone(method: Any, _: None, qp: QP, kept: None, limits: Limits, start: Any, *rest: Any) -> Any:
    """`search`, for one problem that was float32."""
    matrices = method._prepare(*matrices_of(qp), has_bounds(qp), retry=jnp.bool_(False))
    return method._attempt(assemble(matrices, vars(qp)), limits, start, tightens=True)


def resolve_method(method: QPMethod[Any], qp: QP) -> QPMethod[Any]:
    """The form of the method that suits the problem, if that fits in memory."""
    chosen = method._for(qp)
    size = chosen._dense_entries(qp.n, qp.m) * qp.dtype.itemsize
    check_fits(f"{type(method).__name__}'s dense matrices, for n = {qp.n} and m = {qp.m},", size)
    return chosen

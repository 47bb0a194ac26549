"""A cone program as a QP whose rows lie in cones: the choice of method, and the batch."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.backend.float64 import widened
from jaxcon.backend.lockstep import while_any
from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform
from jaxcon.backend.sharding import automatically
from jaxcon.backend.target import CPU
from jaxcon.conic.admm import ConicADMM
from jaxcon.conic.balance import row_factors
from jaxcon.conic.cones import Cones
from jaxcon.conic.derivative import with_derivative
from jaxcon.conic.interior_point import ConicInteriorPoint
from jaxcon.conic.product import Product
from jaxcon.core.precision import full_precision, precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits, checked_limits
from jaxcon.engine.verdict import Found, Stage, solved, where_each
from jaxcon.linalg.vectors import matvec
from jaxcon.qp.admm.method import QuadraticADMM
from jaxcon.qp.derivative.rule import each_product
from jaxcon.qp.interior_point.method import InteriorPoint
from jaxcon.qp.method import QPMethod, resolve_method
from jaxcon.qp.problem import QP
from jaxcon.qp.search import search
from jaxcon.qp.solve import checked_method, suits_interior_point
from jaxcon.qp.solver import QPSolver
from jaxcon.qp.termination.residuals import decided


def _method_for(qp: QP, cones: Cones, method: Any, dtype: Any) -> QPMethod[Any]:
    """The form for cones of a user's method, or of the default for steps in this dtype."""
    if method is None:
        method = InteriorPoint() if suits_interior_point(qp, dtype) else QuadraticADMM()
    if isinstance(method, QuadraticADMM):
        return ConicADMM(**vars(method))
    if not isinstance(method, InteriorPoint) or method.short_step:
        raise TypeError(
            f"method must be None, InteriorPoint() or ADMM() for cones; got {method!r}."
        )
    return ConicInteriorPoint()


def checked_options(qp: QP, cones: Cones, method: Any, tol: Any, max_steps: Any) -> Any:
    """The methods for steps in the problem's dtype and in float64, and the limits."""
    own, wide = (_method_for(qp, cones, method, dtype) for dtype in (qp.dtype, np.float64))
    limits = checked_limits(tol, max_steps, qp.dtype, (precision(qp.dtype).tol, None))
    return (checked_method(qp, own), resolve_method(wide, qp)), limits


@dataclasses.dataclass
class _ConeSolver(QPSolver):
    """The problem is any data, of which `as_qp` makes a QP whose `upper` is b."""

    as_qp: Any = None

    def solve(self, data: Any, limits: Limits, start: Any, stage: Stage) -> Found:
        qp, warm = self._qp(data), start[1]
        if not (self.cones.cones.psd and isinstance(qp.A, Array)):
            return super().solve(qp, limits, (None, warm), stage)
        return self._balanced(qp, self.with_default_steps(data, limits), warm, stage)

    def _balanced(self, qp: Any, limits: Limits, warm: Any, stage: Stage) -> Found:
        """Balancing a matrix can unbalance its dual. So what stalls is balanced half as far."""
        given = qp.A.astype(qp.dtype), qp.upper.astype(qp.dtype)
        full = over_batch(functools.partial(row_factors, self.cones), given, (2, 1))

        def solve(factors: Array, steps: Array) -> Found:
            start = None, warm and warm._replace(dual=warm.dual / factors)
            allowed = limits._replace(max_steps=steps)
            found = QPSolver.solve(self, _scaled(qp, factors), allowed, start, stage)[0]
            return _unscaled(found, factors), jnp.broadcast_to(factors, found.dual.shape)

        def is_due(carry: tuple[Array, Found]) -> Array:
            return (carry[0] == 0) | ((carry[0] == 1) & (carry[1][0].status == Status.STALLED))

        def attempt(carry: tuple[Array, Found]) -> tuple[Array, Found]:
            count, old = carry
            left = jnp.where(is_due(carry), limits.max_steps - old[0].steps, 0)
            new = solve(jnp.where(count == 0, full, jnp.sqrt(full)), left)
            best = where_each((count == 0) | (is_due(carry) & decided(new[0])), new, old)
            return count + 1, (best[0].replace(steps=old[0].steps + new[0].steps), best[1])

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, full, limits.max_steps))
        return while_any(lambda c: jnp.any(is_due(c)), attempt, (jnp.int32(0), nothing))[1]

    def with_derivative(self, data: Any, found: Found) -> Solution:
        (solution, factors), rule = found, functools.partial(with_derivative, cones=self.cones)
        if factors is None:
            return automatically(rule, self._qp(data), solution, like=solution)
        qp, solution = _scaled(self._qp(data), factors), _unscaled(solution, 1 / factors)
        return _unscaled(automatically(rule, qp, solution, like=solution), factors)

    def begins_in_float32(self, data: Any, platform: Platform) -> bool:
        qp = self._qp(data)
        is_native = self.in_float64._cones_for_kernel(qp, self.cones) is not None
        return not (is_native and platform.kernels == CPU) and super().begins_in_float32(
            qp, platform
        )

    def is_fragile(self, data: Any, solution: Solution) -> Array:
        return super().is_fragile(self._qp(data), solution)

    def with_default_steps(self, data: Any, limits: Limits) -> Limits:
        return super().with_default_steps(self._qp(data), limits)

    def widened(self, data: Any) -> Any:
        return widened(data) if self.as_qp else super().widened(data)

    def _qp(self, data: Any) -> Any:
        return self.as_qp(*data) if self.as_qp else data


def _scaled(qp: Any, factors: Array) -> QP:
    return qp.replace(A=factors[..., None] * qp.A, upper=factors * qp.upper)


def _unscaled(solution: Solution, factors: Array) -> Solution:
    return solution.replace(dual=solution.dual * factors, slack=solution.slack / factors)


@functools.partial(jax.jit, static_argnames=("progress", "as_qp"))
@full_precision
def solve_in_cones(
    data: Any, cones: Cones, options: Any, warm_start: Any, progress: str, as_qp: Any = None
) -> Solution:
    """`data` is the QP, or the arguments of `as_qp`. `progress` names the bar, if there is one."""
    (method, wide), limits = options
    solver = _ConeSolver(
        search, method, wide, Bar(progress) if progress else None, Product(cones), as_qp
    )
    solution = solved(solver, data, limits, (None, warm_start))
    if solver.bar:
        solver.bar.close(solution)
    return solution


@jax.jit
@full_precision
def with_slack(qp: Any, solution: Solution) -> Solution:
    """That of a cone program that has been solved as a QP."""
    alive = (solution.ok | (solution.status == Status.STALLED))[..., None]
    x = jnp.where(alive, solution.x, jax.lax.stop_gradient(solution.x))
    slack = qp.upper - each_product(matvec, qp.A.astype(x.dtype), x) if qp.m else solution.dual
    return solution.replace(slack=jnp.where(alive, slack, jax.lax.stop_gradient(slack)))

"""Sequential quadratic programming (J. Nocedal and S. Wright, Numerical Optimization, chapter 18).

With H the Hessian of the Lagrangian f + y'c, or an estimate of it, each step solves

    minimize d'Hd/2 + g'd  subject to  lower <= c + Jd <= upper

(`subproblem.py`), moves along d (`merit.py`), and takes that QP's multipliers as the next y.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.closure import trace
from jaxcon.backend.layout import flat, working_shapes
from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_choice
from jaxcon.core.record import Record
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Problem, Statement, state_problem
from jaxcon.linalg.vectors import matvec, norm_inf, or_one
from jaxcon.nonlinear.merit import Memory, newton_step
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.subproblem import Model, hessian, model_at
from jaxcon.nonlinear.termination import Monitor, check_termination
from jaxcon.objectives.point import Point

_PATIENCE = 12
_POWELL = 0.2  # the least share of its curvature along a step that a BFGS update leaves


class Secant(NamedTuple):
    """BFGS's estimate, and the last step, from which the next update is made."""

    B: Array  # (n, n) zero until it has a scale
    s: Array  # (n,)
    gradient: Array  # (n,) the Lagrangian's before that step, with the multipliers after it


class SQPState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    monitor: Monitor
    point: Point
    y: Array  # (m,)
    memory: Memory
    secant: Secant | None


class SQP(Nonlinear[SQPState], kw_only=True):
    """Sequential quadratic programming, for up to a few hundred variables and constraints.

    With H the Hessian of the Lagrangian and J the Jacobian of the constraints c, each step solves

        minimize d'Hd/2 + g'd  subject to  c + Jd = 0 for `eq`, and <= 0 for `ineq`

    and searches along d. With no constraints it is Newton's method.

    Args:
        hessian: "exact"; "bfgs", which needs no second derivatives; or "gauss-newton", for which
            `fun` returns residuals, and the objective is half the sum of their squares.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> x0 = jnp.array([1.0, 0.0])
        >>> solution = jc.minimize(jnp.sum, x0, eq=lambda x: x @ x - 2, method=jc.SQP())
        >>> print(np.array(solution.x).round(3), f"{solution.dual.eq:.3f}")
        [-1. -1.] 0.500
    """

    hessian: str = "exact"

    _default_steps: ClassVar[int] = 500
    _scales_columns: ClassVar[bool] = True
    _converges: ClassVar[str] = "fast"

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, "exact", "bfgs", "gauss-newton")

    def _objective(self, given: Statement) -> Problem:
        if self.hessian != "gauss-newton":
            return state_problem(given)
        squares = _Squares(trace(given.fun, working_shapes(given.x0), given.args)[0], given.has_aux)
        return state_problem(given._replace(fun=squares, args=()))._with(objective=squares)

    def _start(self, problem: Program, limits: Limits, start: Start) -> SQPState:
        x, y = first_iterate(problem, start)
        zero, point = jnp.zeros_like(x), problem.evaluate(x)
        secant = Secant(jnp.outer(zero, zero), zero, zero) if self.hessian == "bfgs" else None
        solution, memory = first_solution(problem, point), Memory.first(jnp.append(y, x))
        return SQPState(problem, limits, solution, Monitor.first(x), point, y, memory, secant)

    def _step(self, state: SQPState) -> SQPState:
        program, limits, _, monitor, point, y, memory, secant = state
        model = model_at(program, point.x, monitor.length(point.x))
        J = model.C[: len(y)]
        if secant is not None:
            # Curvature learnt far away can be so high that steps no longer change x.
            restart = (memory.t == 0) | (monitor.stall.idle == _PATIENCE // 3)
            H = _bfgs(secant, point.g + y @ J, point, model, restart)
        elif self.hessian == "exact":
            H = hessian(lambda x: program.lagrangian(x, y), point.x)
        else:
            H = _gauss_newton(program, point.x, y)

        step = newton_step(program, model, program.evaluate, point, H, memory, running(state))
        x, y = step.point.x, step.y[: len(y)]
        solution, monitor, kkt = check_termination(state, x, y, step.progressed, _PATIENCE, True)
        y = jnp.where((kkt.f_scale > 0) | step.memory.elastic, y, 0)
        if secant is not None:
            secant = Secant(H, x - point.x, point.g + y @ J)
        return SQPState(program, limits, solution, monitor, step.point, y, step.memory, secant)


def _bfgs(secant: Secant, gradient: Array, point: Point, model: Model, restart: Array) -> Array:
    """The update with M. Powell's damping (1978), which keeps B definite."""
    B, s, change = secant.B, secant.s, gradient - secant.gradient
    Bs = matvec(B, s)
    sBs, sy = s @ Bs, s @ change
    theta = jnp.where(sy >= _POWELL * sBs, 1, (1 - _POWELL) * sBs / (sBs - sy))
    r = theta * change + (1 - theta) * Bs
    new = B - jnp.outer(Bs, Bs / sBs) + jnp.outer(r, r / (s @ r))
    pull = norm_inf(point.g * model.size)
    first = jnp.diag(or_one(pull) / model.size**2)
    new = jnp.where(jnp.isfinite(norm_inf(new)), new, B)
    return jnp.where(restart | (norm_inf(B) == 0), first, new)


def _gauss_newton(program: Any, x: Array, y: Array) -> Array:
    """It leaves out the residuals' second derivatives, and keeps those of the rows."""
    R = jax.jacfwd(lambda x: program.objective.parts(program.tree(x))[0])(x)
    return R.T @ R + hessian(lambda x: y @ program.rows(x).c, x)


class _Squares(Record):
    """Half the sum of the squares of a function's values."""

    function: Any
    has_aux: bool

    _static = ("has_aux",)

    def parts(self, x: Tree) -> tuple[Array, Any]:
        result = self.function(x)
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("With has_aux=True, fun must return (residuals, aux).")
        residuals, aux = result if self.has_aux else (result, None)
        return flat(residuals), aux

    def __call__(self, x: Tree) -> Any:
        r, aux = self.parts(x)
        return (r @ r / 2, aux) if self.has_aux else r @ r / 2

"""The method of multipliers (M. Hestenes, 1969; M. Powell, 1969; R. Rockafellar, 1974).

A round minimizes, over the set and only as far as the rows' violation warrants,

    f(x) + sum((pushed^2 - y^2) / (2 rho)),    pushed = y + rho c(x), at least 0 for inequalities

Then y becomes `pushed`, and rho rises on each row whose error has not fallen enough. A step is one
of projected L-BFGS, so that in a batch each problem ends its rounds in its own time. The solution
is that of the last round.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_flag
from jaxcon.core.precision import epsilon, precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.method import Start
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.polish import verdict
from jaxcon.first_order.quasi_newton import Descent, descend, forgetting, restarted
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, reciprocal, safe_divide
from jaxcon.nonlinear.derivative import with_derivative, with_refined_duals
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.optimality import linearized, objective_terms, perturbations, row_changes
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.termination import Monitor, check_termination, overflows
from jaxcon.objectives.point import PROBE, Point

_GAIN = 100  # a row's first stiffness, against the objective's
_GROWTH, _ENOUGH = 5, 0.25  # rho grows by this factor, unless the row's error fell to this share
_RUNAWAY = 0.1  # a relative violation at which a round that has left its rows far behind is undone
_STALE = 1e-3  # a fall in the natural rho that shows the last one to be out of date
_FAINT = 1e-6  # a pull of the multipliers, against the rows' stiffness, that rounding can spoil
_LONGEST_ROUND = 200  # steps, and a quarter of those taken so far
_PATIENCE = 12  # rounds


class Round(NamedTuple):
    y: Array  # (m,)
    rho: Array  # (m,)
    natural: Array  # (m,) the highest rho that suited a point since rho was last out of date
    x: Array  # (n,) where it began,
    errors: Array  # (m,) the rows' errors there, and
    scale: Array  # (m,) their sizes
    threshold: Array  # the projected gradient at which it ends, or
    last_step: Array  # the step


class AugmentedLagrangianState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    monitor: Monitor
    descent: Descent  # its point's aux is (f, c)
    round: Round


class AugmentedLagrangian(Nonlinear[AugmentedLagrangianState], kw_only=True):
    """The augmented Lagrangian method. It forms no matrix, and keeps x in any set by projection.

    For equalities c, each round takes these steps, the first by projected L-BFGS:

        x <- argmin f(x) + y'c(x) + rho |c(x)|^2 / 2,    y <- y + rho c(x)

    Args:
        multipliers: False gives the quadratic penalty method. Its rho must grow to about 1 / tol,
            so its default tol is looser: 3e-3 in float32 and 1e-5 in float64.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> x0, method = jnp.array([1.0, 0.0]), jc.AugmentedLagrangian()
        >>> solution = jc.minimize(jnp.sum, x0, ineq=lambda x: x @ x - 2, method=method)
        >>> print(np.array(solution.x).round(2))
        [-1. -1.]
    """

    multipliers: bool = True

    _static = ("multipliers",)
    _linearizes: ClassVar[bool] = False
    _scales_columns: ClassVar[bool] = True
    _converges: ClassVar[str] = "fast"

    def __post_init__(self) -> None:
        check_flag("multipliers", self.multipliers)

    def _default_tol(self, dtype: Any) -> float:
        return precision(dtype).tol ** (1 if self.multipliers else 0.625)

    def _start(self, problem: Program, limits: Limits, start: Start) -> AugmentedLagrangianState:
        x, y = first_iterate(problem, start)
        y, length = y * self.multipliers, or_one(norm_inf(x))
        rho, scale = _natural_penalty(problem, x, length)
        descent = _restarted(problem, y, rho, x, length, None)
        errors = jnp.abs(problem.rows(x).excess)
        threshold = 0.01 * norm_inf(descent.r)
        first = Round(y, rho, rho, x, errors, scale, threshold, jnp.int32(_LONGEST_ROUND))
        solution = first_solution(problem, problem.evaluate(x))
        return AugmentedLagrangianState(problem, limits, solution, Monitor.first(x), descent, first)

    def _step(self, state: AugmentedLagrangianState) -> AugmentedLagrangianState:
        program, limits, solution = state.problem, state.limits, state.solution
        descent, now = state.descent, state.round
        evaluate, busy = functools.partial(_augmented, program, now.y, now.rho), running(state)
        descent, stuck = descend(program, evaluate, descent, busy)
        x, (f, c), steps = descent.point.x, descent.point.aux, solution.steps + 1
        far = jnp.any(jnp.where(program.is_equality, jnp.abs(c), c) > 2 * now.scale)
        ends = stuck | far | overflows(x, f) | (norm_inf(descent.r) <= now.threshold)
        ends |= steps >= jnp.minimum(now.last_step, limits.max_steps)

        state = state._replace(descent=descent)
        going_on = state._replace(solution=solution.replace(steps=steps))
        return cond_any(busy & ends, lambda: self._next_round(state, far), going_on)

    def _next_round(self, state: AugmentedLagrangianState, far: Array) -> AugmentedLagrangianState:
        """`far` says that this one was cut short, as a violation outgrew its row's size."""
        program, tol, descent, now = state.problem, state.limits.tol, state.descent, state.round
        x, (_, c) = descent.point.x, descent.point.aux
        y, slow = _pushed(program, now.y, now.rho, c), state.solution.steps + 1 >= now.last_step
        moved = slow & (norm_inf(x - now.x) > tol * norm_inf(x) + epsilon(x) * state.monitor.reach)
        solution, monitor, kkt = check_termination(state, x, y, far | moved, _PATIENCE, refine=True)
        passed = running(state) & solution.ok
        x, solution = cond_any(passed, lambda: _polished(state, solution), (x, solution))

        errors, length = jnp.abs(jnp.where(y != 0, c, 0)), monitor.length(x)
        natural, scale = _natural_penalty(program, x, length)
        enough = jnp.where(slow, now.errors, _ENOUGH * self.multipliers * now.errors)
        lags = (errors > tol / 4 * kkt.row_size) & (errors > enough)
        at_rounding = (kkt.primal <= tol) & (monitor.stall.idle > 0)
        rho, natural, arrived = _next_penalty(now, natural, lags, slow, at_rounding)
        y = jnp.where(jnp.any(arrived), 0, y)

        # The next round goes on until stationarity is a little ahead of feasibility.
        wanted = jnp.maximum(norm_inf(safe_divide(errors, kkt.row_size + errors)), tol) / 30
        reached = jnp.where(norm_inf(descent.r) > 0, norm_inf(descent.r), now.threshold)
        threshold = reached * jnp.clip(safe_divide(wanted, kkt.stationarity), 0.01, 10)
        last_step = solution.steps + _LONGEST_ROUND + solution.steps // 4
        scale = jnp.maximum(scale, now.scale)
        new = Round(y * self.multipliers, rho, natural, x, errors, scale, threshold, last_step)

        # Either x has only grown, and the round goes on; or rho was too weak, and it is undone.
        runaway = far & ~(kkt.primal < _RUNAWAY)
        new = select(far, now._replace(x=x, scale=scale), new)
        undone = now._replace(rho=10 * now.rho), state.monitor
        new, monitor = select(runaway, undone, (new, monitor))
        solution = with_status(solution, runaway & (solution.status == Status.DIVERGED), RUNNING)
        descent = forgetting(descent, jnp.any(new.rho != now.rho))
        descent = _restarted(program, new.y, new.rho, new.x, monitor.length(new.x), descent)
        new = new._replace(threshold=jnp.minimum(new.threshold, norm_inf(descent.r) / 4))
        return state._replace(solution=solution, monitor=monitor, descent=descent, round=new)

    def _result(self, state: AugmentedLagrangianState) -> Solution:
        """y has rho times the rows' rounding, which on stiff data can be most of it."""
        solution, now = state.solution, state.round
        if now.y.dtype != jnp.float64:
            return solution
        pull, stiffness = norm_inf(now.y * now.scale), norm_inf(now.natural * now.scale**2)
        is_faint = (pull > 0) & (pull < _FAINT * stiffness)
        return with_refined_duals(state.problem, solution, solution.ok & is_faint)

    def _with_derivative(self, problem: Program, solution: Solution, more: Any) -> Solution:
        """y has rho times the rows' errors, which on stiff data can hide that a bound is active."""
        return with_derivative(problem, solution, refine=True)


def _next_penalty(now: Round, natural: Array, lags: Array, slow: Array, noisy: Array) -> Any:
    """rho, which rises on each row that `lags`; the natural rho; and where that was out of date."""
    # A large rho slows a round, and magnifies the rows' rounding in its gradient.
    eases = (slow & (now.rho > natural)) | (noisy & (_GAIN * now.rho > natural))
    raised = jnp.minimum(_GROWTH * now.rho, jnp.finfo(natural.dtype).max ** 0.6)
    rho = jnp.where(lags, raised, jnp.where(eases, now.rho / _GROWTH, now.rho))
    # Rounds that came from far away leave rho and y on the scale of where they began.
    arrived = ~lags & (natural < _STALE * now.natural)
    rho = jnp.where(arrived, jnp.maximum(natural, rho * (natural / now.natural)), rho)
    return rho, jnp.where(arrived, natural, jnp.maximum(natural, now.natural)), arrived


def _polished(state: AugmentedLagrangianState, solution: Solution) -> tuple[Array, Solution]:
    """A lower point of this round's objective if Newton's method finds one, and the verdict."""
    program, now = state.problem, state.round
    objective = jax.tree_util.Partial(_on_tree, program, now.y, now.rho)
    problem = program._with(objective=objective, has_aux=False)
    start = Polish.first(problem.evaluate(state.descent.point.x))
    credit = products_allowed(start.point.x, solution.steps // 4)
    found = polish(problem, start, state.limits.tol, credit, running(state) & solution.ok)
    return found.point.x, verdict(solution, found, state.limits.tol)


def _on_tree(program: Program, y: Array, rho: Array, x: Tree) -> Array:
    return _value(program, y, rho, program.flat(x))[0]


def _restarted(
    program: Program, y: Array, rho: Array, x: Array, length: Array, old: Descent | None
) -> Descent:
    return restarted(program, _augmented(program, y, rho, x), or_one(length), old)


def _pushed(program: Program, y: Array, rho: Array, c: Array) -> Array:
    return jnp.where(program.is_equality | (y + rho * c > 0), y + rho * c, 0)


def _value(program: Program, y: Array, rho: Array, x: Array) -> tuple[Array, Any]:
    f, c = program.value(x)[0], program.rows(x).c
    # An inequality is held where its pushed multiplier would be zero. NaN is kept.
    held = jnp.where(~program.is_equality & (y + rho * c < 0), -y / rho, c)
    return f + held @ (y + rho / 2 * held), (f, c)


def _augmented(program: Program, y: Array, rho: Array, x: Array) -> Point:
    (psi, aux), g = jax.value_and_grad(_value, 3, has_aux=True)(program, y, rho, x)
    return Point(x, psi, g, aux)


def _natural_penalty(program: Program, x: Array, length: Array) -> Pair:
    """The rho that makes each row `_GAIN` times as stiff as the objective, and the rows' sizes."""
    size = jnp.abs(x) + 0.1 * or_one(length)
    moves, (rows, pull) = perturbations(size, 0, 4), linearized(program, x)
    scale = jnp.mean(row_changes(rows, pull, moves), axis=0) + jnp.abs(rows.c)
    terms = objective_terms(program, program.evaluate(x), program.onto(x + PROBE * moves[0]))
    scale = or_one(scale)
    return _GAIN * or_one(jnp.mean(size * terms)) * reciprocal(scale) ** 2, scale * len(x) ** 0.5

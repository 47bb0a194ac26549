"""From a method's iterate to a solution and its status."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select, while_any
from jaxcon.core.precision import epsilon, precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import running
from jaxcon.engine.stall import StallMonitor
from jaxcon.linalg.vectors import norm_inf, safe_divide
from jaxcon.nonlinear.optimality import Residuals, is_infeasible, kkt_test
from jaxcon.nonlinear.program import Program
from jaxcon.objectives.point import Point

_REFINED = 20  # an error this far below tol is not worth another step
_COSTLY = 0.01  # a share of f that is due to the rows' errors
_SUSPECT = 100  # the multipliers' pull, against the objective's, that hints at infeasibility


class Monitor(NamedTuple):
    reach: Array  # the largest size that x has had
    stall: StallMonitor

    @classmethod
    def first(cls, x: Array) -> "Monitor":
        return cls(norm_inf(x), StallMonitor.first(norm_inf(x)))

    def length(self, x: Array) -> Array:
        """The size that x counts as. A higher floor would let a far start loosen the test."""
        return jnp.maximum(norm_inf(x), epsilon(x) ** 2 * self.reach)

    def has_vanished(self, x: Array) -> Array:
        """Whether x may be on its way to zero, where no relative test can pass."""
        return norm_inf(x) <= precision(x.dtype).tol * self.reach

    def resolved(self, gap: Array, point: Point) -> Array:
        """The size of an error in f, less its rounding if x has no size left to judge it by."""
        rounding = self.has_vanished(point.x) * jnp.abs(point.f) * precision(gap.dtype).noise
        return jnp.maximum(jnp.abs(gap) - rounding, 0)

    def relative_gap(self, gap: Array, kkt: Residuals) -> Array:
        return safe_divide(self.resolved(gap, kkt.point), kkt.objective_size)


def check_termination(
    state: Any,
    x: Array,
    y: Array,
    fell: Any,
    patience: int,
    refine: bool = False,
    judge: Any = None,
) -> tuple[Solution, Monitor, Residuals]:
    """The solution after a step to x and y.

    A method stalls after `patience` tests in which neither the error nor its own merit `fell`.
    One that converges fast is worth another step to `refine` a point that passes. One that bounds
    the objective's error puts that in the place of stationarity, by `judge(residuals)`.
    """
    program, (tol, max_steps), old = state.problem, state.limits, state.solution
    size, steps = norm_inf(x), old.steps + 1
    monitor = state.monitor._replace(reach=jnp.maximum(state.monitor.reach, size))

    def test(x: Array) -> Residuals:
        return kkt_test(program, x, y, monitor.length(x), tol, steps)

    if judge is None:
        kkt = _or_origin(program, test, x, running(state) & monitor.has_vanished(x), tol)
    else:
        kkt = judge(test(x))
    error = jnp.maximum(kkt.primal, kkt.dual)
    shrinks = (size < 0.75 * norm_inf(program.flat(old.x))) & (size == monitor.length(x))
    monitor = monitor._replace(stall=monitor.stall.after(error, progressed=fell | shrinks))

    pull = jnp.abs(y) @ (kkt.row_size + jnp.abs(kkt.rows.excess))
    suspect = (kkt.primal > tol) & ((pull > _SUSPECT * kkt.f_scale) | (monitor.stall.idle > 0))
    test_y = functools.partial(is_infeasible, program, kkt, y, monitor.reach)
    infeasible = cond_any(running(state) & suspect, test_y, jnp.bool_(False))
    found = _reported(program, old, kkt)
    dual = program.shaped(safe_divide(kkt.rows.admissible(y), norm_inf(y)))
    proof = found.replace(objective=jnp.full_like(error, jnp.inf), dual=dual)
    found, passed = select(infeasible, proof, found), error <= tol
    if refine:
        earlier = jnp.maximum(old.primal_residual, old.dual_residual)
        found = select((earlier <= tol) & ~(error < earlier), old, found)
        # Near a least value of zero, even a violation within tol can make up most of f.
        persists = (found.gap > _COSTLY * jnp.abs(found.objective)) & (monitor.stall.idle < 3)
        is_last = steps >= max_steps
        passed = (passed & is_last) | ((earlier <= tol) & (is_last | ~persists))
        passed |= error <= tol / _REFINED
        error = jnp.where(earlier <= tol, earlier, error)
    status = first_that_holds(
        (passed, Status.SOLVED),
        (error <= tol, RUNNING),
        (infeasible, Status.INFEASIBLE),
        (overflows(x, kkt.point.f), Status.DIVERGED),
        (monitor.stall.stalled(patience), Status.STALLED),
    )
    return found.replace(status=status, steps=steps), monitor, kkt


def _or_origin(
    program: Program, test: Callable[[Array], Residuals], x: Array, vanished: Array, tol: Array
) -> Residuals:
    """The verdict on x, or on the origin if that passes. As a loop, the test compiles only once."""

    def attempt(carry: tuple[Array, Residuals]) -> tuple[Array, Residuals]:
        first = carry[0] == 0
        new = test(jnp.where(first, x, program.onto(jnp.zeros_like(x))))
        passes = vanished & (jnp.maximum(new.primal, new.dual) <= tol)
        return carry[0] + 1, select(first | passes, new, carry[1])

    empty = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(test, x))
    return while_any(lambda carry: carry[0] < 1 + vanished, attempt, (jnp.int32(0), empty))[1]


def _reported(program: Program, solution: Solution, kkt: Residuals) -> Solution:
    """The solution with the tested point, and what the test found."""
    dual, bound_dual = program.shaped(kkt.y), program.layout.tree(kkt.bound_dual / program._scale)
    solution = program.solution_at(kkt.point, solution).replace(dual=dual, bound_dual=bound_dual)
    return solution.replace(primal_residual=kkt.primal, dual_residual=kkt.dual, gap=kkt.gap)


def overflows(x: Array, f: Array) -> Array:
    """Whether products of such numbers are about to overflow, as the objective falls."""
    most = float(jnp.finfo(x.dtype).max)
    return (norm_inf(x) > most**0.45) | (f < -(most**0.8))

"""From a method's iterate to a solution and its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import running
from jaxcon.core.linalg import epsilon, ratio, top
from jaxcon.core.lockstep import repeat, select, when
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.first_order.problem import Point
from jaxcon.nonlinear.optimality import Verdict, is_infeasible, kkt_test
from jaxcon.nonlinear.program import Program

_REFINED = 20  # an error this far below tol is not worth another step
_SUSPECT = 100  # the multipliers' pull, against the objective's, that hints at infeasibility


class Watch(NamedTuple):
    reach: Array  # the largest size that x has had
    lowest: Array  # the lowest error so far
    idle: Array  # tests since there was any progress

    @classmethod
    def at(cls, x: Array) -> "Watch":
        return cls(top(x), jnp.full((), jnp.inf, x.dtype), jnp.int32(0))

    def length(self, x: Array) -> Array:
        """The size that x counts as. A higher floor would let a far start loosen the test."""
        return jnp.maximum(top(x), epsilon(x) ** 2 * self.reach)

    def has_vanished(self, x: Array) -> Array:
        """Whether x may be on its way to zero, where no relative test can pass."""
        return top(x) <= precision(x.dtype).tol * self.reach

    def resolved(self, gap: Array, point: Point) -> Array:
        """The size of an error in f, less its rounding if x has no size left to judge it by."""
        rounding = self.has_vanished(point.x) * jnp.abs(point.f) * precision(gap.dtype).noise
        return jnp.maximum(jnp.abs(gap) - rounding, 0)

    def noting(self, error: Array, progressed: Any) -> "Watch":
        closer = error < 0.9 * self.lowest
        idle = jnp.where(closer | progressed, 0, self.idle + 1)
        return self._replace(lowest=jnp.where(closer, error, self.lowest), idle=idle)


def conclude(
    state: Any,
    x: Array,
    y: Array,
    progressed: Any,
    patience: int,
    refine: bool = False,
    judge: Callable[[Verdict], Verdict] | None = None,
) -> tuple[Solution, Watch, Verdict]:
    """The solution after a step to x and y.

    A method stalls after `patience` tests in which neither the error fell nor, by its own measure,
    it `progressed`. One that converges fast is worth another step to `refine` a point that passes.
    One that bounds the objective's error puts that in the place of stationarity, with a `judge`.
    """
    program, (tol, max_steps), old = state.problem, state.limits, state.solution
    watch, steps = state.watch._replace(reach=jnp.maximum(state.watch.reach, top(x))), old.steps + 1

    def test(x: Array) -> Verdict:
        return kkt_test(program, x, y, watch.length(x), tol, steps)

    if judge is None:
        verdict = _or_origin(program, test, x, running(state) & watch.has_vanished(x), tol)
    else:
        verdict = judge(test(x))
    error = jnp.maximum(verdict.primal, verdict.dual)
    shrinks = (top(x) < 0.75 * top(program.flat(old.x))) & (top(x) == watch.length(x))
    watch = watch.noting(error, progressed | shrinks)

    pull = jnp.abs(y) @ (verdict.row_size + jnp.abs(verdict.rows.excess))
    suspect = (verdict.primal > tol) & ((pull > _SUSPECT * verdict.effort) | (watch.idle > 0))
    infeasible = when(
        running(state) & suspect,
        lambda: is_infeasible(program, verdict, y, watch.reach),
        jnp.bool_(False),
    )
    found = _reported(program, old, verdict)
    proof = found.replace(
        objective=jnp.full_like(error, jnp.inf),
        dual=program.shaped(ratio(verdict.rows.admissible(y), top(y))),
    )
    found, passed = select(infeasible, proof, found), error <= tol
    if refine:
        earlier = jnp.maximum(old.primal_residual, old.dual_residual)
        found = select((earlier <= tol) & ~(error < earlier), old, found)
        passed = (earlier <= tol) | (error <= tol / _REFINED) | (passed & (steps >= max_steps))
    status = first_that_holds(
        (passed, Status.SOLVED),
        (error <= tol, Status.MAX_STEPS),
        (infeasible, Status.INFEASIBLE),
        (overflows(x, verdict.point.f), Status.DIVERGED),
        (watch.idle >= patience, Status.STALLED),
    )
    return found.replace(status=status, steps=steps), watch, verdict


def _or_origin(
    program: Program, test: Callable[[Array], Verdict], x: Array, vanished: Array, tol: Array
) -> Verdict:
    """The verdict on x, or on the origin if that passes. As a loop, the test compiles only once."""

    def attempt(carry: tuple[Array, Verdict]) -> tuple[Array, Verdict]:
        first = carry[0] == 0
        new = test(jnp.where(first, x, program.onto(jnp.zeros_like(x))))
        passes = vanished & (jnp.maximum(new.primal, new.dual) <= tol)
        return carry[0] + 1, select(first | passes, new, carry[1])

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(test, x))
    return repeat(lambda carry: carry[0] < 1 + vanished, attempt, (jnp.int32(0), blank))[1]


def _reported(program: Program, solution: Solution, verdict: Verdict) -> Solution:
    """The solution with the tested point, and what the test found."""
    return solution.replace(
        x=program.as_given(verdict.point.x),
        objective=verdict.point.f,
        aux=verdict.point.aux,
        dual=program.shaped(verdict.y),
        bound_dual=program.layout.tree(verdict.force / program._unit),
        primal_residual=verdict.primal,
        dual_residual=verdict.dual,
        gap=verdict.gap,
    )


def overflows(x: Array, f: Array) -> Array:
    """Whether products of such numbers are about to overflow, as the objective falls."""
    most = float(jnp.finfo(x.dtype).max)
    return (top(x) > most**0.45) | (f < -(most**0.8))

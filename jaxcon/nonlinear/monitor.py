"""From a method's iterate to a solution and its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import running
from jaxcon.core.linalg import ratio, top
from jaxcon.core.lockstep import select, when
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.nonlinear.optimality import Verdict, is_infeasible, kkt_test

_FADING = 3  # tests for which x must have vanished before it counts as zero
_REFINED = 20  # an error this far below tol is not worth another step
_SUSPECT = 100  # the multipliers' pull, against the objective's, that hints at infeasibility


class Watch(NamedTuple):
    reach: Array  # the largest size that x has had
    faded: Array  # tests for which it has lain within the rounding error of that
    lowest: Array  # the lowest error so far
    idle: Array  # tests since there was any progress

    @classmethod
    def at(cls, x: Array) -> "Watch":
        return cls(top(x), jnp.int32(0), jnp.full((), jnp.inf, x.dtype), jnp.int32(0))

    def seeing(self, x: Array) -> "Watch":
        """x may be on its way to a small answer, so it fades only while nothing improves."""
        noise = precision(x.dtype).noise
        fades = (self.idle > 0) | (top(x) <= noise**2 * self.reach)
        faded = jnp.where(top(x) <= 16 * noise * self.reach, self.faded + fades, 0)
        return self._replace(reach=jnp.maximum(self.reach, top(x)), faded=faded)

    def length(self, x: Array) -> Array:
        """The size that x counts as. No relative test can pass on the way to zero."""
        thresholds = precision(x.dtype)
        floor = 16 * thresholds.noise / thresholds.tol * self.reach
        return jnp.where(self.faded >= _FADING, floor, top(x))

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
    judge: Callable[[Verdict], Verdict] = lambda verdict: verdict,
) -> tuple[Solution, Watch, Verdict]:
    """The solution after a step to x and y.

    A method stalls after `patience` tests in which neither the error fell nor, by its own measure,
    it `progressed`. One that converges fast is worth another step to `refine` a point that passes.
    One that bounds the objective's error puts that in the place of stationarity, with a `judge`.
    """
    program, (tol, max_steps), old = state.problem, state.limits, state.solution
    watch, steps = state.watch.seeing(x), old.steps + 1
    verdict = judge(kkt_test(program, x, y, watch.length(x), tol, steps))
    error = jnp.maximum(verdict.primal, verdict.dual)
    shrinks = (top(x) < 0.75 * top(program.layout.flat(old.x))) & (watch.faded < _FADING)
    watch = watch.noting(error, progressed | shrinks)

    pull = jnp.abs(y) @ (verdict.row_size + jnp.abs(verdict.rows.excess))
    suspect = (verdict.primal > tol) & ((pull > _SUSPECT * verdict.effort) | (watch.idle > 0))
    infeasible = when(
        running(state) & suspect,
        lambda: is_infeasible(program, verdict, y, watch.reach),
        jnp.bool_(False),
    )
    found = reported(program, old, verdict)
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


def reported(program: Any, solution: Solution, verdict: Verdict) -> Solution:
    """The solution with the tested point, and what the test found."""
    return solution.replace(
        x=program.layout.as_given(verdict.point.x),
        objective=verdict.point.f,
        aux=verdict.point.aux,
        dual=program.shaped(verdict.y),
        bound_dual=program.layout.tree(verdict.force),
        primal_residual=verdict.primal,
        dual_residual=verdict.dual,
        gap=verdict.gap,
    )


def overflows(x: Array, f: Array) -> Array:
    """Whether products of such numbers are about to overflow, as the objective falls."""
    most = float(jnp.finfo(x.dtype).max)
    return (top(x) > most**0.45) | (f < -(most**0.8))

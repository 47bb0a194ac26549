"""When a first-order method runs its optimality test, and when it gives up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.core.causes import Cause, decode, invalid_input, is_invalid
from jaxcon.core.solution import Solution, unsolved
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.first_order.optimality import Residuals
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import norm_inf
from jaxcon.objectives.point import Point

_PATIENCE = 40  # steps without progress that are allowed, and a quarter of those taken so far


class Monitor(NamedTuple):
    threshold: Array  # the estimate at which the test is next run
    stall: StallMonitor

    @classmethod
    def first(cls, limits: Limits, point: Point) -> "Monitor":
        return cls(jnp.asarray(limits.tol), StallMonitor.first(point.f, point.f))


def initial_solution(problem: Problem, point: Point, *faults: tuple[Array, Cause]) -> Solution:
    """The solution before the first step, or for good if the start has one of these faults."""
    x_is_finite, value = jnp.all(jnp.isfinite(point.x)), (~jnp.isfinite(point.f), Cause.VALUE)
    own = (~x_is_finite, Cause.SET), value, (~point.is_finite, Cause.GRADIENT)
    code = invalid_input(*own, *faults)
    x = problem.as_given(jnp.where(jnp.isfinite(point.x), point.x, 0))
    solution = unsolved(x, **decode(code, point.f.dtype), aux=point.aux)
    return solution.replace(objective=jnp.where(is_invalid(code), solution.objective, point.f))


def check_termination(
    state: Any, point: Point, estimate: Residuals, stuck: Array, test: Any, active: Any = True
) -> tuple[Solution, Monitor]:
    """The solution after a step to `point`.

    `test()` costs about a step, so it waits until the method's own free `estimate` is within the
    tolerance, or until the solve has to end anyway.
    """
    (tol, max_steps), steps, guess = state.limits, state.solution.steps + 1, estimate.residual
    problem, monitor = state.problem, state.monitor
    stall = monitor.stall.after(jnp.where(guess > 0, guess, jnp.inf), f=point.f)
    stalled = stuck | stall.stalled(_PATIENCE + steps // 4 + 1)
    due = active & running(state) & (stalled | (guess <= monitor.threshold) | (steps >= max_steps))

    def tested() -> tuple[Residuals, Array]:
        checkable = "violation" in problem.oracles
        return test(), problem.ask("violation", point.x) if checkable else jnp.zeros_like(guess)

    found, violation = cond_any(due, tested, (estimate, state.solution.primal_residual))
    overflows = jnp.maximum(norm_inf(point.x), jnp.abs(point.f)) > jnp.finfo(guess.dtype).max ** 0.8
    status = first_that_holds(
        (due & (found.residual <= tol), Status.SOLVED),
        (stalled & overflows, Status.DIVERGED),
        (stalled, Status.STALLED),
    )
    errors = {"primal_residual": violation, "dual_residual": found.residual, "gap": found.gap}
    solution = problem.solution_at(point, state.solution).replace(**errors)
    # After a failed test, wait for as much progress as it lacked. That wait slowly wears off.
    wanted = guess * jnp.clip(jnp.nan_to_num(tol / found.residual), 0.01, 0.5)
    threshold = jnp.where(due & (guess > 0), wanted, 1.02 * monitor.threshold)
    monitor = Monitor(jnp.minimum(threshold, tol), stall)
    return solution.replace(status=status, steps=steps), monitor

"""When a first-order method runs its optimality test, and when it gives up."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.causes import Cause, is_refusal, opened, refusal
from jaxcon.core.driver import Limits, State, running
from jaxcon.core.linalg import epsilon, top
from jaxcon.core.lockstep import when
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.first_order.optimality import Verdict
from jaxcon.first_order.problem import Point, Problem

_PATIENCE = 40  # steps without progress before giving up, and a quarter of those taken so far


class Monitor(NamedTuple):
    threshold: Array  # the estimate at which the test is next run
    estimate: Array  # the lowest so far
    objective: Array  # the lowest so far
    idle: Array  # steps since either fell


def begin(
    problem: Problem, limits: Limits, point: Point, *faults: tuple[Array, Cause]
) -> tuple[Solution, Monitor]:
    """The solution before the first step, or for good if the start has one of these faults."""
    code = refusal(
        (~jnp.all(jnp.isfinite(point.x)), Cause.SET),
        (~jnp.isfinite(point.f), Cause.VALUE),
        (~point.is_finite, Cause.GRADIENT),
        *faults,
    )
    unknown, refused = jnp.full_like(point.f, jnp.inf), opened(code, point.f.dtype)
    solution = Solution(
        x=problem.as_given(jnp.where(jnp.isfinite(point.x), point.x, 0)),
        objective=jnp.where(is_refusal(code), refused["objective"], point.f),
        status=refused["status"],
        steps=jnp.int32(0),
        primal_residual=unknown,
        dual_residual=unknown,
        gap=unknown,
        aux=point.aux,
    )
    return solution, first_monitor(limits, point)


def first_monitor(limits: Limits, point: Point) -> Monitor:
    return Monitor(jnp.asarray(limits.tol), jnp.full_like(point.f, jnp.inf), point.f, jnp.int32(0))


def conclude(
    problem: Problem,
    state: State,
    monitor: Monitor,
    point: Point,
    estimate: Verdict,
    stuck: Array,
    test: Callable[[], Verdict],
) -> tuple[Solution, Monitor]:
    """The solution after a step to `point`.

    The test costs about a step, so it waits until the method's own free `estimate` is within the
    tolerance, or until the solve has to end anyway.
    """
    (tol, max_steps), steps, guess = state.limits, state.solution.steps + 1, estimate.residual
    closer = (guess > 0) & (guess < 0.9 * monitor.estimate)
    lower = point.f + 8 * epsilon(point.f) * jnp.abs(point.f) < monitor.objective
    idle = jnp.where(closer | lower, 0, monitor.idle + 1)
    stalled = stuck | (idle > _PATIENCE + steps // 4)
    due = running(state) & (stalled | (guess <= monitor.threshold) | (steps >= max_steps))

    def tested() -> tuple[Verdict, Array]:
        checkable = "violation" in problem.oracles
        return test(), problem.ask("violation", point.x) if checkable else jnp.zeros_like(guess)

    verdict, violation = when(due, tested, (estimate, state.solution.primal_residual))
    overflows = jnp.maximum(top(point.x), jnp.abs(point.f)) > jnp.finfo(guess.dtype).max ** 0.8
    solution = state.solution.replace(
        x=problem.layout.as_given(point.x),
        objective=point.f,
        status=first_that_holds(
            (due & (verdict.residual <= tol), Status.SOLVED),
            (stalled & overflows, Status.DIVERGED),
            (stalled, Status.STALLED),
        ),
        steps=steps,
        primal_residual=violation,
        dual_residual=verdict.residual,
        gap=verdict.gap,
        aux=point.aux,
    )
    # After a failed test, wait for as much progress as it lacked. That wait slowly wears off.
    wanted = guess * jnp.clip(jnp.nan_to_num(tol / verdict.residual), 0.01, 0.5)
    threshold = jnp.where(due & (guess > 0), wanted, 1.02 * monitor.threshold)
    return solution, Monitor(
        jnp.minimum(threshold, tol),
        jnp.where(closer, guess, monitor.estimate),
        jnp.where(lower, point.f, monitor.objective),
        idle,
    )

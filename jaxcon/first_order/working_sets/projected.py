"""Projected gradient on each block. What outgrows the blocks ends on the whole problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.progress import Bar
from jaxcon.core.arrays import is_concrete
from jaxcon.core.solution import Solution, holds_iterate, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, drive
from jaxcon.first_order.method import Start
from jaxcon.first_order.optimality import Residuals
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.first_order.working_sets.entries import restricted
from jaxcon.first_order.working_sets.pricing import crowded
from jaxcon.first_order.working_sets.rounds import (
    Found,
    Iterate,
    Subproblem,
    WorkingSets,
    WorkingSetState,
)
from jaxcon.linalg.vectors import norm_inf, or_one, safe_divide
from jaxcon.objectives.point import PROBE, Point
from jaxcon.objectives.structure import QuadraticForm, Scaled
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.simplices import Simplex

_FEW_STEPS, _MANY_STEPS = 20, 2000  # on a block that is not complete, and on one that is
_MOST_SWEEPS = 40  # through the rows of P. With an A, each round is one


class ProjectedOnBlocks(WorkingSets):
    larger: tuple[int, ...] = ()  # the sizes to go on with
    goes_on: bool = True  # after this size gives up

    _static = ("size", "larger", "goes_on")
    _confirms = True

    def _solve(self, data: Any, *options: Any) -> Solution:  # type: ignore[override]
        """The later stages take most of the time to compile. Outside `jit`, they can wait."""
        if is_concrete((data, jnp.zeros(()))):
            found = WorkingSets._solve(self._with(goes_on=False), data, *options)
            if found.status != Status.STALLED:
                return found
        return super()._solve(data, *options)

    def _on_block(self, state: WorkingSetState, block: Subproblem) -> Found:
        region, is_complete = state.problem.region, block.choice.is_complete
        lengths = jnp.sqrt(block.objective.curvatures() + block.entries.l2[block.choice.places])
        # Powers of two leave the bounds exact.
        scale = jnp.ldexp(jnp.ones_like(lengths), -jnp.frexp(or_one(lengths))[1])
        scale = jnp.ones_like(scale) if isinstance(region, Simplex | L1Ball) else scale
        region = restricted(region, block.entries, block.others, block.choice.places, scale)
        objective = Scaled(block.objective, scale)
        problem = Problem(objective, region, Layout.of(scale), False, ("project",))

        most = jnp.where(is_complete, _MANY_STEPS, _FEW_STEPS)
        found = _projected_gradient(state, problem, block.x / scale, most, jnp.bool_(True))
        stuck = ~holds_iterate(found.status)
        x = jnp.where(stuck, block.x, found.x * scale)
        # A Gram matrix is rounded, so it counts only near the point whose gradient is exact.
        stayed = norm_inf((x - block.x) * lengths) <= PROBE * norm_inf(x * lengths)
        return Found(
            x, found.steps, jnp.where(found.ok & stayed, found.dual_residual, jnp.inf), stuck
        )

    def _gap_test(self, state: WorkingSetState, point: Point) -> Residuals:
        """Newton's method does not polish this point, so its gap must also be small beside f."""
        residual, gap = super()._gap_test(state, point)
        return Residuals(jnp.maximum(residual, safe_divide(gap, jnp.abs(point.f))), gap)

    def _gives_up(self, state: WorkingSetState, new: Iterate, estimate: Array) -> Array:
        problem, free, n = state.problem, jnp.sum(new.prices.free), len(new.point.x)
        if self.larger:
            return (free > crowded(self.size)) | (state.rounds >= _MOST_SWEEPS)
        is_form = isinstance(problem.structure, QuadraticForm)
        most_free, sweep = (n // 2, n // self.size) if is_form else (2 * self.size, 1)
        has_no_test = "lmo" not in problem.oracles and free > self.size
        is_slow = state.rounds >= _MOST_SWEEPS * (sweep + 1)
        return (free > most_free) | is_slow | (has_no_test & (estimate <= state.limits.tol))

    def _drive(self, state: WorkingSetState, bar: Bar | None = None) -> WorkingSetState:
        state = drive(self._step, state)
        if not self.goes_on:
            return state
        gave_up = state.solution.status == Status.STALLED
        if self.larger:
            method = ProjectedOnBlocks(self.larger[0], self.larger[1:])
            solution = with_status(state.solution, gave_up, RUNNING)
            monitor = state.monitor.restarted(state.limits.tol, state.iterate.point)
            resumed = state._replace(solution=solution, monitor=monitor)
            return method._drive(method._unless_hopeless(resumed))

        def on_whole() -> Solution:
            start, now = state.start, state.iterate.point
            x = jnp.where(now.is_finite & (now.f <= start.f), now.x, start.x)
            is_default = state.limits.max_steps == self._default_steps
            most = jnp.where(is_default, ProjectedGradient._default_steps, 2**30)
            found = _projected_gradient(state, state.problem, x, most, gave_up)
            return found.replace(steps=state.solution.steps + found.steps)

        return state._replace(solution=cond_any(gave_up, on_whole, state.solution))


def _projected_gradient(
    state: WorkingSetState, problem: Problem, x: Array, most: Any, needed: Array
) -> Solution:
    tol, max_steps = state.limits
    limits = Limits(tol, jnp.where(needed, jnp.minimum(most, max_steps - state.solution.steps), 0))
    return ProjectedGradient()._run(problem, limits, Start.cold(x)).solution

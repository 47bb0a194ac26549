"""Projected gradient: x <- project(x - alpha g).

By default alpha is a spectral step, the inverse of the curvature along the last move, and is
shortened until f is below the highest of its recent values (E. Birgin, J. Martinez and M. Raydan,
SIAM Journal on Optimization 10, 2000). The accelerated form is FISTA (A. Beck and M. Teboulle,
2009) with the gradient restart of B. O'Donoghue and E. Candes (2015).

Before any verdict, and while steps that it chooses are slow, `review` seeks a lower point by
Newton's method. On a box, later steps then divide g by the diagonal metric D that it measured.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.causes import Cause
from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import epsilon, ratio, top
from jaxcon.core.lockstep import for_any, repeat, select, when
from jaxcon.core.options import check_choice, check_flag, check_positive
from jaxcon.core.solution import Solution
from jaxcon.first_order.method import FirstOrder, Start, is_positive
from jaxcon.first_order.monitor import Monitor, begin, conclude, first_monitor
from jaxcon.first_order.optimality import Verdict, projection_test
from jaxcon.first_order.problem import Point, Problem, bend
from jaxcon.first_order.review import Review, reviewed
from jaxcon.first_order.spectral_steps import Spectrum, first_spectrum, learn
from jaxcon.sets.base import Set

_MEMORY = 10  # how many recent values of f a spectral step is compared with
_ARMIJO = 1e-4
_MOST_TRIALS = 60
_GROWTH = 1.1  # of a backtracking step, so that it follows the local curvature


class ProjectedGradientState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    point: Point
    best: Point
    heights: Array  # (_MEMORY + 1,) f at the best point and at the recent ones, less f at `point`
    steps: Spectrum
    previous: Array  # (n,) the x before, and
    momentum: Array  # FISTA's t
    reach: Array  # the size of x when the origin was last tried
    unit: Any  # (n,) 1 / sqrt(D), or 1 if steps use no metric
    review: Review


class _Trial(NamedTuple):
    alpha: Array
    point: Point
    change: Array  # in f
    accepted: Array
    tries: Array


class ProjectedGradient(FirstOrder[ProjectedGradientState], kw_only=True):
    """Projected gradient, for any set with a projection.

    Attributes:
        step_size: "spectral", "backtracking", a number, or a function of the step count, such as
            an optax schedule. The default is "spectral", or "backtracking" if accelerated. Any
            step is shortened where `fun` or its gradient is not finite.
        accelerated: Use FISTA with restart. It also evaluates `fun` outside the set.
    """

    step_size: Any = None
    accelerated: bool = False

    _static = ("accelerated",)

    def __post_init__(self) -> None:
        check_flag("accelerated", self.accelerated)
        if isinstance(self.step_size, str | None):
            check_choice("step_size", self.step_size, None, "spectral", "backtracking")
        elif not callable(self.step_size):
            check_positive("step_size", self.step_size)
        if self.accelerated and self._rule == "spectral":
            raise ValueError("step_size='spectral' cannot be accelerated; use 'backtracking'.")

    @property
    def _rule(self) -> str:
        if self.step_size is None:
            return "backtracking" if self.accelerated else "spectral"
        return self.step_size if isinstance(self.step_size, str) else "given"

    def _check_set(self, region: Set) -> None:
        other = " Use method=FrankWolfe(), which needs only its lmo." * region._offers("lmo")
        region._check_projection("ProjectedGradient", other)

    def _start(self, problem: Problem, limits: Limits, start: Start) -> ProjectedGradientState:
        point = problem.evaluate(problem.ask("project", start.x))
        valid = jnp.bool_(True) if callable(self.step_size) else is_positive(self)
        solution, monitor = begin(problem, limits, point, (~valid, Cause.OPTION))
        size, one = top(point.x), jnp.ones_like(point.f)
        alpha = jnp.where(top(point.g) > 0, jnp.where(size > 0, size, 1) / top(point.g), 1)
        return ProjectedGradientState(
            problem,
            limits,
            solution,
            monitor,
            point=point,
            best=point,
            heights=jnp.zeros(_MEMORY + 1, one.dtype),
            steps=first_spectrum(point.x, alpha),
            previous=point.x,
            momentum=one,
            reach=size,
            unit=jnp.ones_like(point.x) if self._is_scaled(problem) else one,
            review=Review.first(solution, point.x),
        )

    def _is_scaled(self, problem: Problem) -> bool:
        return self._rule != "given" and problem.region._is_box()

    def _step(self, state: ProjectedGradientState) -> ProjectedGradientState:
        busy = running(state) & ~state.review.waiting
        new = self._gradient_step(state, busy)
        new = new._replace(solution=select(new.review.waiting, state.solution, new.solution))
        state = select(busy, new, state)
        waiting = state.review.waiting
        due = waiting & ~for_any(running(state) & ~waiting)
        # The problem stays outside, as a branch may copy what it returns.
        rest: Any = when(due, lambda: self._reviewed(state)[1:], state[1:])
        return ProjectedGradientState(state.problem, *rest)

    def _gradient_step(self, state: ProjectedGradientState, busy: Array) -> ProjectedGradientState:
        problem, old, count, unit = state.problem, state.point, state.solution.steps, state.unit
        base, momentum = _extrapolated(state) if self.accelerated else (old, state.momentum)
        alpha = self._first_trial(state.steps, count)
        # Where f is flat or concave the step keeps growing, but beyond this it changes nothing.
        farthest = ratio(top(old.x / unit), top(old.g * unit)) / epsilon(alpha) ** 2
        alpha = jnp.where(farthest > 0, jnp.minimum(alpha, farthest), alpha)
        # No relative test can pass on the way to x = 0, so once x has shrunk a lot, try 0 itself.
        shrunk = top(old.x) < state.limits.tol * state.reach
        trial = self._search(state, base, alpha, shrunk, busy)
        new = select(trial.accepted, trial.point, old)

        steps = learn(state.steps, trial.alpha, (new.x - old.x) / unit, (new.g - old.g) * unit)
        distance = ratio(top((new.x - base.x) / unit), trial.alpha) * steps.longest
        estimate = Verdict(ratio(distance, top(new.x / unit)), jnp.full_like(distance, jnp.inf))
        heights = state.heights - jnp.where(trial.accepted, trial.change, 0)
        is_best = (
            (self._rule != "spectral")
            | (heights[0] >= 0)
            | (estimate.residual <= state.monitor.threshold)
        )
        best = select(is_best, new, state.best)
        heights = jnp.append(heights[1:], 0).at[0].set(jnp.where(is_best, 0, heights[0]))
        if self.accelerated:
            turned = ((base.x - new.x) / unit) @ ((new.x - old.x) / unit) > 0
            momentum = jnp.where(turned, 1, momentum)

        solution, monitor = conclude(
            problem,
            state._replace(limits=state.limits._replace(max_steps=busy * state.limits.max_steps)),
            state.monitor,
            best,
            estimate,
            stuck=~trial.accepted,
            test=lambda: projection_test(problem, best, count),
        )
        may_hasten = (self._rule != "given") & (solution.steps < state.limits.max_steps)
        return state._replace(
            solution=solution,
            monitor=monitor,
            point=new,
            best=best,
            heights=heights,
            steps=steps,
            previous=old.x,
            momentum=momentum,
            reach=jnp.where(shrunk, top(new.x), jnp.maximum(state.reach, top(new.x))),
            review=state.review.after(solution, monitor.estimate, may_hasten),
        )

    def _reviewed(self, state: ProjectedGradientState) -> ProjectedGradientState:
        """The verdict on the step that is waiting, or a restart from Newton's lower point."""
        review, solution, found = reviewed(state.problem, state.limits, state.review, state.best)
        state, point = state._replace(solution=solution, review=review), found.point
        if self._is_scaled(state.problem):
            unit, alpha = lax.rsqrt(found.D), jnp.ones_like(point.f)
        else:
            unit, alpha = state.unit, 1 / top(found.D)
        restarted = state._replace(
            monitor=first_monitor(state.limits, point),
            point=point,
            best=point,
            heights=jnp.zeros_like(state.heights),
            steps=first_spectrum(point.x, alpha),
            previous=point.x,
            momentum=jnp.ones_like(alpha),
            unit=unit,
        )
        return select(found.moved, restarted, state)

    def _first_trial(self, steps: Spectrum, count: Array) -> Array:
        if self._rule == "spectral":
            return steps.next
        if self._rule == "backtracking":  # it may grow, and jumps if it was far too short
            return jnp.maximum(_GROWTH * steps.taken, steps.next / 100)
        given = self.step_size(count) if callable(self.step_size) else self.step_size
        return jnp.asarray(given, steps.next.dtype)

    def _search(
        self, state: ProjectedGradientState, base: Point, alpha: Array, zero: Array, needed: Array
    ) -> _Trial:
        """Shorten alpha until project(x - alpha g) is good enough. If `zero`, try 0 first."""
        problem, (x, _, g, _), unit = state.problem, base, state.unit

        def busy(trial: _Trial) -> Array:
            return needed & ~trial.accepted & (trial.tries < _MOST_TRIALS)

        def attempt(trial: _Trial) -> _Trial:
            alpha, is_zero = trial.alpha, zero & (trial.tries == 0)
            # A far point can be slow to project, which a problem that is done should not cause.
            v = x - jnp.where(busy(trial), alpha, 0) * unit * (unit * g)
            target = problem.ask("nearest", jnp.where(is_zero, 0, v))
            projected = jnp.all(jnp.isfinite(target))
            new = problem.evaluate(jnp.where(projected, target, state.point.x))
            s, above = new.x - x, bend(base, new)
            # A projection descends by at least this much, even where g's is all rounding.
            promised = jnp.where(is_zero, 0, (s / unit) @ ratio(s / unit, alpha))
            rounding = 4 * epsilon(x) * (jnp.abs(g) @ jnp.abs(jnp.where(s != 0, x, 0)))
            sure = promised if problem.region._is_convex() else promised / 2
            slope = jnp.minimum(g @ s + rounding, jnp.where(is_zero, jnp.inf, -sure))
            good = {
                "spectral": slope + above <= jnp.max(state.heights[1:]) + _ARMIJO * slope,
                "backtracking": above <= promised / 2,
                "given": jnp.bool_(True),
            }[self._rule]
            good = jnp.where(is_zero, slope + above < 0, good)
            finite = projected & new.is_finite
            # The parabola through the two points has its minimum at this fraction of the step.
            fraction = jnp.clip(jnp.nan_to_num(promised / (2 * above)), 0.1, 0.5)
            shorter = jnp.where(
                finite, fraction * alpha, jnp.where(projected, alpha / 4, alpha / 100)
            )
            alpha = jnp.where((good & finite) | is_zero, alpha, shorter)
            found = _Trial(alpha, new, slope + above, good & finite, trial.tries + 1)
            return select(busy(trial), found, trial)

        return repeat(busy, attempt, _Trial(alpha, base, 0 * alpha, jnp.bool_(False), jnp.int32(0)))


def _extrapolated(state: ProjectedGradientState) -> tuple[Point, Array]:
    """FISTA's point beyond x, and its next t. Where `fun` is not finite, momentum is dropped."""
    x, t = state.point.x, state.momentum
    following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
    ahead = state.problem.evaluate(x + (t - 1) / following * (x - state.previous))
    return select(ahead.is_finite, (ahead, following), (state.point, jnp.ones_like(t)))

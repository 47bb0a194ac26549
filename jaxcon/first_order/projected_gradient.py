"""Projected gradient: x <- project(x - alpha g). With a penalty, its proximal map projects.

By default alpha is a spectral step, the inverse of the curvature along the last move, and is
shortened until f is below the highest of its recent values (E. Birgin, J. Martinez and M. Raydan,
SIAM Journal on Optimization 10, 2000). The accelerated form is FISTA (A. Beck and M. Teboulle,
2009) with the gradient restart of B. O'Donoghue and E. Candes (2015).

Before any verdict, and while steps that it chooses are slow, Newton's method polishes the point
(`polish.py`). On a box, later steps then divide g by the diagonal metric D that it measured.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import batch_max, cond_any, select
from jaxcon.core.causes import Cause
from jaxcon.core.options import check_choice, check_flag, check_positive
from jaxcon.core.precision import epsilon, from_float32, precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.tightening import stricter
from jaxcon.first_order.backtracking import Arc, Search, Trial, backtrack
from jaxcon.first_order.method import FirstOrder, Start, is_positive
from jaxcon.first_order.optimality import projection_test
from jaxcon.first_order.polish import Polishing, polished
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.spectral_steps import Spectrum, first_spectrum, learn
from jaxcon.first_order.termination import (
    Monitor,
    Outcome,
    Progress,
    check_termination,
    initial_solution,
    take_steps,
)
from jaxcon.linalg.vectors import norm_inf, or_one, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.sets.base import Set

_MEMORY = 10  # how many recent values of f a spectral step is compared with
_GROWTH = 1.1  # of a backtracking step, so that it follows the local curvature


class Iterate(NamedTuple):
    point: Point
    previous: Array  # (n,) the x before, and
    t: Array  # FISTA's momentum
    recent: Array  # (_MEMORY,) f at the last points, less f at this one
    steps: Spectrum
    column_scale: Array  # (n,) 1 / sqrt(D), or 1 if steps use no metric
    reach: Array  # the largest size of x since the origin was last tried

    @classmethod
    def first(cls, point: Point, alpha: Array, column_scale: Array, reach: Array) -> "Iterate":
        recent, steps = jnp.zeros(_MEMORY, alpha.dtype), first_spectrum(point.x, alpha)
        return cls(point, point.x, jnp.ones_like(alpha), recent, steps, column_scale, reach)

    def after(self, trial: Trial, tried_origin: Array) -> "Iterate":
        """At the trial's point, with what the move shows of the curvature."""
        old, new, scale = self.point, trial.point, self.column_scale
        recent = jnp.append(self.recent[1:] - trial.change, 0)
        s, y = (new.x - old.x) / scale, (new.g - old.g) * scale
        reach = jnp.maximum(jnp.where(tried_origin, 0, self.reach), norm_inf(new.x))
        return Iterate(
            new, old.x, self.t, recent, learn(self.steps, trial.search.alpha, s, y), scale, reach
        )


class Descent(NamedTuple):
    """All that changes between two tests."""

    iterate: Iterate
    best: Point
    lead: Array  # f at the best point, less f at the iterate
    search: Search  # of the next step
    shrunk: Array  # whether that search began with the origin


class ProjectedGradientState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    iterate: Iterate
    best: Point
    lead: Array  # f at the best point, less f at the iterate
    polishing: Polishing


class ProjectedGradient(FirstOrder[ProjectedGradientState], kw_only=True):
    """Projected gradient, for any set with a projection, and proximal gradient for a term.

        x <- project(x - alpha grad f(x))    or    x <- prox(x - alpha grad f(x), alpha)

    Args:
        step_size: The rule for alpha: "spectral", "backtracking", a number, or a function of the
            step count, such as an optax schedule. The default is "spectral", or "backtracking" if
            accelerated. Any step is shortened where `fun` or its gradient is not finite.
        accelerated: Use FISTA with restart. It also evaluates `fun` outside the set.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> method, box = jc.ProjectedGradient(accelerated=True), jc.sets.Box(0, jnp.array([1, 3]))
        >>> solution = jc.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), box, (), method)
        >>> print(np.array(solution.x).round(3))
        [1. 2.]
    """

    step_size: Any = None
    accelerated: bool = False

    _static = ("accelerated", "_is_first")
    _is_first = False
    _takes_terms = True
    _uses_structure = True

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

    def _first(self) -> "ProjectedGradient":
        return self._with(_is_first=True)

    def _check_set(self, region: Set) -> None:
        other = " Use method=FrankWolfe(), which needs only its lmo." * region._offers("lmo")
        region._check_projection("ProjectedGradient", other)

    def _iterate(
        self, problem: Problem, old: Descent, active: Array
    ) -> tuple[Iterate, Trial, Point]:
        """The next iterate, the line search's last trial, and the point y that the step is from."""
        now, scale = old.iterate, old.iterate.column_scale
        y, t = _extrapolate(problem, now) if self.accelerated else (now.point, now.t)

        def x_plus(alpha: Array, to_origin: Array) -> Array:
            v = jnp.where(to_origin, 0, y.x - alpha * scale * (scale * y.g))
            return problem.prox(v, alpha * scale * scale)

        arc = Arc(y, x_plus, scale, now.point.x, jnp.max(now.recent), active)
        trial = backtrack(problem, self._rule, arc, old.search)
        new = now.after(trial, old.shrunk)
        return _with_momentum(new, y, t) if self.accelerated else new, trial, y

    def _before_step(self, now: Iterate, best: Point, lead: Array, k: Array, tol: Array) -> Descent:
        # No relative test can pass on the way to x = 0, so once x has shrunk a lot, try 0 itself.
        shrunk = norm_inf(now.point.x) < tol * now.reach
        return Descent(
            now, best, lead, Search(self._step_size(now, k), shrunk, jnp.int32(0)), shrunk
        )

    def _step_size(self, old: Iterate, k: Array) -> Array:
        """The first alpha to try."""
        x, g, scale, alpha = old.point.x, old.point.g, old.column_scale, old.steps.next
        if self._rule == "backtracking":  # it may grow, and jumps if it was far too short
            alpha = jnp.maximum(_GROWTH * old.steps.taken, alpha / 100)
        elif self._rule == "given":
            given = self.step_size(k) if callable(self.step_size) else self.step_size
            alpha = jnp.asarray(given, x.dtype)
        # Where f is flat or concave the step keeps growing, but beyond this it changes nothing.
        farthest = safe_divide(norm_inf(x / scale), norm_inf(g * scale)) / epsilon(x) ** 2
        return jnp.where(farthest > 0, jnp.minimum(alpha, farthest), alpha)

    def _is_scaled(self, problem: Problem) -> bool:
        return self._rule != "given" and problem.region._is_box

    def _start(self, problem: Problem, limits: Limits, start: Start) -> ProjectedGradientState:
        point = problem.evaluate(problem.ask("project", start.x))
        valid = jnp.bool_(True) if callable(self.step_size) else is_positive(self)
        solution = initial_solution(problem, point, (~valid, Cause.OPTION))
        size, slope = norm_inf(point.x), norm_inf(point.g)
        alpha = jnp.where(slope > 0, or_one(size) / slope, 1)
        scale = jnp.ones_like(point.x if self._is_scaled(problem) else size)
        rest = Iterate.first(point, alpha, scale, size), point, jnp.zeros_like(size)
        monitor, polishing = Monitor.first(limits, point), Polishing.first(solution, point.x)
        return ProjectedGradientState(problem, limits, solution, monitor, *rest, polishing)

    def _step(self, state: ProjectedGradientState) -> ProjectedGradientState:
        return self._steps(state, until=None)

    def _steps_to_test(self, state: ProjectedGradientState) -> ProjectedGradientState:
        return self._steps(state, until=state.polishing.checkpoint)

    def _steps(self, state: ProjectedGradientState, until: Array | None) -> ProjectedGradientState:
        k, tol = state.solution.steps, state.limits.tol
        active = running(state) & ~state.polishing.waiting
        first = self._before_step(state.iterate, state.best, state.lead, k, tol)
        turn = functools.partial(self._turn, state.problem, tol)
        new, progress = take_steps(turn, first, state, until, active)
        state = select(active, self._check_termination(state, new, progress, active), state)
        waiting = state.polishing.waiting
        due = waiting & ~batch_max(running(state) & ~waiting)
        # The problem stays outside, as a branch may copy what it returns.
        rest: Any = cond_any(due, lambda: self._polished(state)[1:], state[1:])
        return ProjectedGradientState(state.problem, *rest)

    def _turn(
        self, problem: Problem, tol: Array, old: Descent, progress: Progress, active: Array
    ) -> tuple[Descent, Outcome]:
        """A step, and an estimate of its error. If no trial is accepted, x stays where it is."""
        new, trial, y = self._iterate(problem, old, active)
        x, scale = new.point.x, new.column_scale
        gradient_mapping = safe_divide(norm_inf((x - y.x) / scale), trial.search.alpha)
        error = safe_divide(gradient_mapping * new.steps.longest, norm_inf(x / scale))
        lead = old.lead - trial.change
        is_best = (self._rule != "spectral") | (lead >= 0) | (error <= progress.monitor.threshold)
        best, lead = select(is_best, new.point, old.best), jnp.where(is_best, 0, lead)
        moved = self._before_step(new, best, lead, progress.steps + 1, tol)
        stuck = trial.is_last & ~trial.accepted
        kept = select(trial.accepted, moved, old._replace(search=trial.search))
        return kept, Outcome(trial.is_last, kept.best.f, jnp.where(stuck, 0, error), stuck)

    def _check_termination(
        self, state: Any, new: Descent, progress: Progress, active: Array
    ) -> Any:
        """A step that would end the solve, or is slow, waits to be polished."""
        here = new._replace(best=new.iterate.point, lead=jnp.zeros_like(new.lead))
        new = select(new.search.trials > 0, here, new)  # where the last search found no step
        test = functools.partial(projection_test, state.problem, new.best, progress.steps - 1)
        no_gap = jnp.full_like(new.lead, jnp.inf)
        solution, monitor = check_termination(state, new.best, progress, no_gap, test, active)
        may_hasten = (self._rule != "given") & (solution.steps < state.limits.max_steps)
        polishing = state.polishing.after(solution, monitor.stall.error, may_hasten)
        if self._is_first:  # the last polish is in float64
            polishing = polishing._replace(waiting=polishing.waiting & (solution.status == RUNNING))
        solution = select(polishing.waiting, state.solution, solution)
        state = state._replace(solution=solution, monitor=monitor, polishing=polishing)
        return state._replace(iterate=new.iterate, best=new.best, lead=new.lead)

    def _polished(self, state: ProjectedGradientState) -> ProjectedGradientState:
        """The verdict on the step that is waiting, or a restart from Newton's lower point."""
        problem, limits, old = state.problem, state.limits, state.iterate
        polishing, solution, found = polished(problem, limits, state.polishing, state.best)
        state, point = state._replace(solution=solution, polishing=polishing), found.point
        if from_float32.value:  # where Newton's method cannot tell, go on to float64's tolerance
            retries = found.blind & (solution.status == Status.STALLED)
            retries &= limits.tol > 2 * precision(point.x.dtype).tol
            limits = limits._replace(tol=jnp.where(retries, stricter(limits.tol), limits.tol))
            state = state._replace(limits=limits, solution=with_status(solution, retries, RUNNING))
            found = found._replace(moved=found.moved | retries)
        if self._is_scaled(problem):
            alpha, scale = jnp.ones_like(point.f), lax.rsqrt(found.D)
        else:
            alpha, scale = 1 / norm_inf(found.D), old.column_scale
        first, monitor = Iterate.first(point, alpha, scale, old.reach), Monitor.first(limits, point)
        restarted = state._replace(monitor=monitor, iterate=first, best=point)
        return select(found.moved, restarted._replace(lead=jnp.zeros_like(alpha)), state)


def _extrapolate(problem: Problem, old: Iterate) -> tuple[Point, Array]:
    """FISTA's point beyond x, and its next t. Where `fun` is not finite, momentum is dropped."""
    x, t = old.point.x, (1 + jnp.sqrt(1 + 4 * old.t * old.t)) / 2
    y = problem.evaluate(x + (old.t - 1) / t * (x - old.previous))
    return select(y.is_finite, (y, t), (old.point, jnp.ones_like(t)))


def _with_momentum(new: Iterate, y: Point, t: Array) -> Iterate:
    """With FISTA's next t, or restarted if the momentum points uphill."""
    x, scale = new.point.x, new.column_scale
    return new._replace(t=jnp.where(((y.x - x) / scale) @ ((x - new.previous) / scale) > 0, 1, t))

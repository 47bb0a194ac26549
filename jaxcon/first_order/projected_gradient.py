"""Projected gradient: x <- project(x - alpha g). With a penalty, its proximal map projects.

By default alpha is a spectral step, the inverse of the curvature along the last move, and is
shortened until f is below the highest of its recent values (E. Birgin, J. Martinez and M. Raydan,
SIAM Journal on Optimization 10, 2000). The accelerated form is FISTA (A. Beck and M. Teboulle,
2009) with the gradient restart of B. O'Donoghue and E. Candes (2015).

Before any verdict, and while steps that it chooses are slow, Newton's method polishes the point
(`polish.py`). On a box, later steps then divide g by the diagonal metric D that it measured.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import select
from jaxcon.core.causes import Cause
from jaxcon.core.options import check_choice, check_flag, check_positive
from jaxcon.core.precision import epsilon
from jaxcon.first_order.line_search import Search, no_recent_values, recent_values_after
from jaxcon.first_order.loop import Context, LoopState
from jaxcon.first_order.method import Start, is_positive
from jaxcon.first_order.optimality import Residuals, projection_test
from jaxcon.first_order.polish import PolishedMethod
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.spectral_steps import Spectrum, spectral_step
from jaxcon.first_order.termination import Fault, Outcome
from jaxcon.linalg.vectors import norm_inf, norms_inf, or_one, safe_divide
from jaxcon.objectives.point import Point, bregman, penalty_change, penalty_size
from jaxcon.sets.base import Set

_LEAST_GAIN = 1e-4  # in f, for each 100 steps so far, that is progress while the gradient stays
_GROWTH = 1.1  # of a backtracking step, so that it follows the local curvature


class Momentum(NamedTuple):
    previous: Array  # (n,) the x before
    t: Array


class Iterate(NamedTuple):
    point: Point
    search: Search  # for alpha
    scale: Array  # (n,) 1 / sqrt(D), or 1 if steps use no metric
    spectrum: Spectrum
    recent: Array  # f at the last points, less f at this one
    momentum: Momentum | None
    best: Point
    excess: Array  # f here, less f at the best point
    least: Array  # the size of the gradient mapping when that last halved
    largest: Array  # the largest size of x since the origin was last tried
    tries_origin: Array


class ProjectedGradient(PolishedMethod, kw_only=True):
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
    _takes_terms = True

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

    @property
    def _chooses_steps(self) -> bool:
        return self._rule != "given"

    def _check_set(self, region: Set) -> None:
        other = " Use method=FrankWolfe(), which needs only its lmo." * region._offers("lmo")
        region._check_projection("ProjectedGradient", other)

    def _iterate(self, problem: Problem, old: Iterate, now: Context) -> tuple[Iterate, Outcome]:
        # A far point can be slow to project, which a problem that waits should not cause.
        alpha, scale = jnp.where(now.needed, old.search.t, 0), old.scale
        y, t = _extrapolated(problem, old.point, old.momentum)
        v = jnp.where(old.tries_origin, 0, y.x - alpha * scale * (scale * y.g))
        point = problem.evaluate_if_found(problem.prox(v, alpha * scale * scale), old.point.x)

        search, change = self._line_search(problem, old, y, point)
        new, estimate = self._moved(old, y, t, point, change, now)
        stays = select(now.needed, _after_failure(old, search), old)
        new = select(now.needed & search.accepted, new, stays)
        least = _LEAST_GAIN * (1 + now.steps // 100).astype(alpha.dtype) * self._chooses_steps
        share = jnp.maximum(now.tol, least)
        negligible = now.monitor.negligible_fall(new.best, share, self._chooses_steps)
        return new, _outcome(old, new, search, estimate, negligible)

    def _line_search(
        self, problem: Problem, old: Iterate, y: Point, new: Point
    ) -> tuple[Search, Array]:
        """The search after the trial of a step from y, and the change in f."""
        s, alpha = new.x - y.x, old.search.t
        # A projection descends by at least this much, even where g's is all rounding.
        promised = (s / old.scale) @ safe_divide(s / old.scale, alpha)
        sure = promised if problem.region._is_convex else promised / 2
        terms = jnp.abs(y.g) @ jnp.abs(jnp.where(s != 0, y.x, 0)) + penalty_size(new)
        linear = y.g @ s + penalty_change(y, new) + 4 * epsilon(s) * terms
        slope = jnp.where(old.tries_origin, linear, jnp.minimum(linear, -sure))
        above = jnp.where(new.is_finite, bregman(y, new), jnp.nan)
        if self._rule == "backtracking":
            search = old.search.after(-promised, above - promised, share=0.5)
        else:
            slack = jnp.max(old.recent) if self._rule == "spectral" else jnp.inf
            search = old.search.after(slope, slope + above, slack)
        at_origin = old.search._replace(accepted=slope + above < 0)
        return select(old.tries_origin, at_origin, search), slope + above

    def _moved(
        self, old: Iterate, y: Point, t: Array, point: Point, change: Array, now: Context
    ) -> tuple[Iterate, Array]:
        """The iterate at an accepted point, and an estimate of its relative error."""
        x, scale, taken = point.x, old.scale, old.search.t
        s, change_in_g = (x - old.point.x) / scale, (point.g - old.point.g) * scale
        alpha, spectrum = spectral_step(old.spectrum, taken, s, change_in_g)
        if self._rule == "backtracking":  # it may grow, and jumps if it was far too short
            alpha = jnp.maximum(_GROWTH * taken, alpha / 100)
        move, size, scaled_size, slope = norms_inf((x - y.x) / scale, x, x / scale, point.g * scale)
        search = self._new_search(alpha, safe_divide(scaled_size, slope), now.steps + 1)
        gradient_mapping = safe_divide(move, taken)
        estimate = safe_divide(gradient_mapping * spectrum.longest, scaled_size)

        momentum = None
        if self.accelerated:  # it restarts if it points uphill
            momentum = Momentum(old.point.x, jnp.where(((y.x - x) / scale) @ s > 0, 1, t))
        recent, excess = recent_values_after(old.recent, change), old.excess + change
        is_best = (self._rule != "spectral") | (excess <= 0) | (estimate <= now.monitor.threshold)
        best = select(is_best, point, old.best), jnp.where(is_best, 0, excess)
        # No relative test can pass on the way to x = 0, so once x has shrunk a lot, try 0 itself.
        largest = jnp.maximum(jnp.where(old.tries_origin, 0, old.largest), size)
        least = jnp.where(gradient_mapping < old.least / 2, gradient_mapping, old.least)
        sizes = least, largest, size < now.tol * largest
        return Iterate(point, search, scale, spectrum, recent, momentum, *best, *sizes), estimate

    def _new_search(self, alpha: Array, natural: Array, k: Array) -> Search:
        """From this alpha, or the user's for step k. A `natural` alpha moves x by its own size."""
        if not self._chooses_steps:
            given = self.step_size(k) if callable(self.step_size) else self.step_size
            alpha = jnp.asarray(given, alpha.dtype)
        # Where f is flat or concave the step keeps growing, but beyond this it changes nothing.
        farthest = natural / epsilon(alpha) ** 2
        return Search.first(jnp.where(farthest > 0, jnp.minimum(alpha, farthest), alpha))

    def _test(self, problem: Problem, iterate: Iterate, now: Context) -> Residuals:
        return projection_test(problem, self._answer(iterate)[0], now.steps - 1)

    def _answer(self, iterate: Iterate) -> tuple[Point, Array]:
        point = select(iterate.search.has_failed, iterate.point, iterate.best)
        return point, jnp.full_like(point.f, jnp.inf)

    def _first_iterate(
        self, problem: Problem, tol: Array, start: Start
    ) -> tuple[Iterate, list[Fault]]:
        point = problem.evaluate(problem.ask("project", start.x))
        size, slope = norms_inf(point.x, point.g)
        alpha = jnp.where(slope > 0, or_one(size) / slope, 1)
        scale = jnp.ones_like(point.x if self._is_scaled(problem) else size)
        faults = [] if callable(self.step_size) else [(~is_positive(self), Cause.OPTION)]
        return self._at_rest(point, scale, alpha, jnp.int32(0), size, tol), faults

    def _restarted(self, state: LoopState, point: Point, D: Array) -> Iterate:
        old, k, tol = state.iterate, state.solution.steps, state.limits.tol
        if self._is_scaled(state.problem):
            return self._at_rest(point, lax.rsqrt(D), jnp.ones_like(point.f), k, old.largest, tol)
        return self._at_rest(point, old.scale, 1 / norm_inf(D), k, old.largest, tol)

    def _at_rest(
        self, point: Point, scale: Array, alpha: Array, k: Array, largest: Array, tol: Array
    ) -> Iterate:
        """The iterate with no memory of earlier steps."""
        x = point.x
        size, scaled_size, slope = norms_inf(x, x / scale, point.g * scale)
        search = self._new_search(alpha, safe_divide(scaled_size, slope), k)
        momentum = Momentum(x, jnp.ones_like(alpha)) if self.accelerated else None
        memory = Spectrum.first(x), no_recent_values(x), momentum, point, jnp.zeros_like(alpha)
        sizes = jnp.full_like(alpha, jnp.inf), largest, size < tol * largest
        return Iterate(point, search, scale, *memory, *sizes)

    def _is_scaled(self, problem: Problem) -> bool:
        return self._chooses_steps and problem.region._is_box


def _outcome(
    old: Iterate, new: Iterate, search: Search, estimate: Array, negligible: Array
) -> Outcome:
    """At a kink, steps and the estimate shrink, and f falls ever less, but the gradient stays.

    That counts as a stall. If f is only ill conditioned, polishing then finds a lower point.
    """
    f, estimate = new.best.f, jnp.where(search.accepted, estimate, 0)
    progress = search.failures + 1, new.least < old.least, negligible
    return Outcome(search.is_over, f, estimate, search.has_failed, *progress)


def _after_failure(old: Iterate, search: Search) -> Iterate:
    largest = jnp.where(old.tries_origin, 0, old.largest)
    return old._replace(search=search, largest=largest, tries_origin=jnp.bool_(False))


def _extrapolated(problem: Problem, point: Point, momentum: Momentum | None) -> tuple[Point, Array]:
    """FISTA's point beyond x, and its next t. Where `fun` is not finite, momentum is dropped."""
    at_rest = point, jnp.ones_like(point.f)
    if momentum is None:
        return at_rest
    x, t = point.x, (1 + jnp.sqrt(1 + 4 * momentum.t * momentum.t)) / 2
    y = problem.evaluate(x + (momentum.t - 1) / t * (x - momentum.previous))
    return select(y.is_finite, (y, t), at_rest)

"""Mirror descent with the entropy: x <- softmax(log x + 1 - alpha g).

That point minimizes alpha g'u + KL(u, x) over the set (A. Beck and M. Teboulle, 2003). Each entry
moves in proportion to its size, so a term x log x, whose curvature 1 / x stops projected gradient,
is no obstacle. alpha is a spectral step in the same geometry, and is exact for a linear cost plus
such a term.

A step also bounds the Frank-Wolfe gap, with no lmo. The set takes up a part of the gradient that is
normal to it at the new x. With r the rest of the gradient there, for any u in the set,

    g'(x - u)  <=  r'x + max(-r) sum(u)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon, given_epsilon, precision
from jaxcon.core.solution import Solution
from jaxcon.first_order.derivative import polished_minimizer, with_derivative
from jaxcon.first_order.line_search import Search, no_recent_values, recent_values_after
from jaxcon.first_order.loop import Context, GradientMethod, LoopState
from jaxcon.first_order.method import Start
from jaxcon.first_order.metric import entropic_curvature
from jaxcon.first_order.mirror_derivative import mirror_minimizer
from jaxcon.first_order.optimality import Gap, Residuals, relative_gap
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.spectral_steps import Spectrum, spectral_step
from jaxcon.first_order.termination import Fault, Monitor, Outcome
from jaxcon.linalg.vectors import norm_inf, or_one, safe_divide
from jaxcon.objectives.point import Point, bregman
from jaxcon.sets.base import Set

_RISE = 0.1  # of the way back to the highest recent f. More lets long steps cycle between faces
_SHARE = 0.01  # of the gap that is negligible, and of the mean entry that one may start again from


class Iterate(NamedTuple):
    point: Point
    log_x: Array  # (n,)
    normal: Array  # (n,) the part of the gradient that the set took up, from which a softmax starts
    search: Search  # for alpha
    spectrum: Spectrum
    recent: Array  # f at the last points, less f at this one
    gap: Array  # a bound on it
    rounding: Array  # of that bound


class Pace(NamedTuple):
    """What steps in float32 hand on to those in float64, whose first softmax is then warm."""

    normal: Array
    alpha: Array

    @classmethod
    def first(cls, problem: Problem, point: Point) -> "Pace":
        curvature = entropic_curvature(problem, point.x)
        curvature = jnp.where(curvature > 0, curvature, norm_inf(point.g))
        alpha = jnp.minimum(safe_divide(jnp.ones_like(point.f), curvature), _longest_step(point))
        return cls(jnp.zeros_like(point.x), alpha)


class MirrorDescent(GradientMethod):
    """Mirror descent with the entropy, or exponentiated gradient, for a set with a `softmax`.

        x <- softmax(log(x) - alpha grad f(x))

    It suits an objective with a term such as `x log x`. Every entry stays above zero, so `fun` is
    never evaluated on the boundary. The solution's `gap` bounds a convex objective's error.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> def free_energy(p):
        ...     return p @ (jnp.array([0.0, 1.0, 30.0]) + jnp.log(p))
        >>> found = jc.minimize(free_energy, jnp.ones(3), jc.sets.Simplex(), (), jc.MirrorDescent())
        >>> print(np.array(found.x).round(3))
        [0.731 0.269 0.   ]
    """

    _converges = "slow"

    def _check_set(self, region: Set) -> None:
        if not region._offers("softmax"):
            why = region._why_not("softmax")
            raise TypeError(
                f"MirrorDescent needs a softmax, and this {region._name} has none{why}."
            )

    def _iterate(self, problem: Problem, old: Iterate, now: Context) -> tuple[Iterate, Outcome]:
        x, g, alpha = old.point.x, old.point.g, old.search.t
        centre = old.log_x if problem.takes_log else _revived(old)
        log_x_plus = problem.ask("log_softmax", centre + 1 - alpha * g, 1 - alpha * old.normal)
        log_x = _floored(log_x_plus, jnp.sum(x))
        point = problem.evaluate_if_found(jnp.exp(log_x), x)

        # The slope is from the move's logarithm, as g may be large across the set.
        slope = (point.x - x) @ (centre - log_x) / alpha
        change = jnp.where(point.is_finite, slope + bregman(old.point, point), jnp.nan)
        search = old.search.after(slope, change, _RISE * jnp.max(old.recent))
        moved = _moved(old, point, log_x, (centre - log_x_plus) / alpha, change)
        stays = old._replace(search=select(now.needed, search, old.search))
        new = select(now.needed & search.accepted, moved, stays)
        estimate = safe_divide(new.gap, _gap_scale(now.monitor, new))
        return new, Outcome(search.is_over, new.point.f, estimate, search.has_failed)

    def _test(self, problem: Problem, iterate: Iterate, now: Context) -> Residuals:
        point = iterate.point
        curvature = jnp.sum(point.x) * entropic_curvature(problem, point.x)
        terms = 2 * (jnp.abs(point.g) @ point.x)
        gap = Gap(iterate.gap, iterate.rounding, terms, curvature, point.x)
        return relative_gap(problem, point, gap, now.monitor.objective_size(point.f), now.tol)

    def _answer(self, iterate: Iterate) -> tuple[Point, Array]:
        return iterate.point, iterate.gap

    def _first_iterate(
        self, problem: Problem, tol: Array, start: Start
    ) -> tuple[Iterate, list[Fault]]:
        size = or_one(norm_inf(start.x))
        scores = _floored(jnp.log(jnp.maximum(start.x, 0)), size) + 1
        log_x = problem.ask("log_softmax", scores, jnp.ones_like(scores))
        log_x = _floored(log_x, jnp.sum(jnp.exp(log_x)))
        point = problem.evaluate(jnp.exp(log_x))
        is_resumed = isinstance(start.dual, Pace)
        normal, alpha = start.dual if is_resumed else Pace.first(problem, point)
        memory = Search.first(alpha), Spectrum.first(log_x), no_recent_values(log_x)
        unknown = jnp.full_like(point.f, jnp.inf)
        return Iterate(point, log_x, normal, *memory, unknown, unknown), []

    def _for_derivative(self, state: LoopState) -> Pace:
        last = state.iterate  # whose search may have failed, and left a step that is far too short
        return Pace(last.normal, jnp.maximum(last.search.t, last.spectrum.long))

    def _as_start(self, solution: Solution, more: Pace) -> Solution:
        return solution.replace(dual=more)

    def _with_derivative(self, problem: Any, solution: Solution, more: Pace) -> Solution:
        # Without an entropy, tiny entries belong at zero. A projection puts them there.
        by_projection = "project" in problem.oracles and not problem.takes_log
        minimizer = polished_minimizer if by_projection else mirror_minimizer
        return with_derivative(problem, solution, minimizer)


def _moved(old: Iterate, point: Point, log_x: Array, along: Array, change: Array) -> Iterate:
    """At an accepted point. `along` is what the set did not take up of the old gradient."""
    x, alpha, y = point.x, old.search.t, point.g - old.point.g
    r = along + y
    gap = jnp.abs(r @ x + jnp.max(-r, initial=0) * jnp.sum(x))
    rounding = epsilon(x) * (x @ (1 + jnp.abs(log_x))) / alpha

    s, log_s = x - old.point.x, log_x - old.log_x
    scale = jnp.sqrt(jnp.where(s * log_s > 0, s / log_s, old.point.x))  # of the logarithmic mean
    alpha, spectrum = spectral_step(old.spectrum, alpha, scale * log_s, scale * y)
    search = Search.first(jnp.minimum(alpha, _longest_step(point)))
    recent = recent_values_after(old.recent, change)
    return Iterate(point, log_x, old.point.g - along, search, spectrum, recent, gap, rounding)


def _floored(log_x: Array, total: Array) -> Array:
    """No entry is so small that it could not return, or that the Hessian of x log x overflows."""
    least = jnp.maximum(
        total * given_epsilon(log_x) ** 2 / len(log_x), 4 * jnp.finfo(log_x.dtype).tiny ** 0.5
    )
    return jnp.maximum(log_x, jnp.log(least))


def _revived(iterate: Iterate) -> Array:
    """log x, with a share for each tiny entry that should grow, once only those hold up the gap.

    Such an entry would need many steps to matter, none of which would show any progress.
    """
    x, r = iterate.point.x, iterate.point.g - iterate.normal
    is_held_up = jnp.abs(r) @ x < _SHARE * jnp.max(-r) * jnp.sum(x)
    share = _SHARE * jnp.mean(x) * jnp.clip(-iterate.search.t * r, 0, 1)
    return jnp.where(is_held_up & (share > x), jnp.log(share), iterate.log_x)


def _longest_step(point: Point) -> Array:
    """Beyond this, the scores of the entries that matter are mostly rounding."""
    usual = safe_divide(point.x @ jnp.abs(point.g), jnp.sum(point.x))
    return 1 / (or_one(usual) * epsilon(point.x))


def _gap_scale(monitor: Monitor, iterate: Iterate) -> Array:
    """About what the test holds the gap against."""
    point = iterate.point
    curvature = jnp.sum(point.x) / jnp.maximum(iterate.spectrum.longest, iterate.search.t)
    terms = precision(point.x.dtype).cancellation * 2 * (jnp.abs(point.g) @ point.x)
    return jnp.minimum(monitor.objective_size(point.f), curvature) + terms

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
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.derivative import polished_minimizer, with_derivative
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.metric import entropic_curvature
from jaxcon.first_order.mirror_derivative import mirror_minimizer
from jaxcon.first_order.optimality import Gap, Residuals, relative_gap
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
from jaxcon.objectives.point import Point, bregman
from jaxcon.sets.base import Set

_MEMORY = 10  # how many recent values of f a step is compared with
_RISE = 0.1  # of the way back to the highest of those. More lets long steps cycle between faces
_ARMIJO = 1e-4
_MOST_TRIALS = 30
_SHARE = 0.01  # of the gap that is negligible, and of the mean entry that one may start again from


class Iterate(NamedTuple):
    point: Point
    log_x: Array  # (n,)
    normal: Array  # (n,) the part of the gradient that the set took up, from which a softmax starts
    recent: Array  # (_MEMORY,) f at the last points, less f at this one
    steps: Spectrum
    trials: Array  # that have failed from this point
    gap: Array  # a bound on it
    rounding: Array  # of that bound


class MirrorDescentState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    iterate: Iterate
    first_objective: Array  # the fall of f is counted from here


class MirrorDescent(FirstOrder[MirrorDescentState]):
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

    _uses_structure = True

    _converges = "slow"

    def _check_set(self, region: Set) -> None:
        if not region._offers("softmax"):
            why = region._why_not("softmax")
            raise TypeError(
                f"MirrorDescent needs a softmax, and this {region._name} has none{why}."
            )

    def _iterate(self, problem: Problem, old: Iterate) -> Iterate:
        """After one trial. If that fails, x stays and alpha is shorter."""
        x, g, alpha = old.point.x, old.point.g, old.steps.next
        centre = old.log_x if problem.takes_log else _revived(old)
        log_x_plus = problem.ask("log_softmax", centre + 1 - alpha * g, 1 - alpha * old.normal)
        log_x = _floored(log_x_plus, jnp.sum(x))
        is_found = jnp.all(log_x < jnp.inf)
        new = problem.evaluate(jnp.where(is_found, jnp.exp(log_x), x))

        # The slope is from the move's logarithm, as g may be large across the set.
        s, log_s = new.x - x, log_x - old.log_x
        slope, above = s @ (centre - log_x) / alpha, bregman(old.point, new)
        allowed = _RISE * jnp.max(old.recent)
        good = is_found & new.is_finite & (slope + above <= allowed + _ARMIJO * slope)
        fraction = jnp.clip(jnp.nan_to_num(-slope / (2 * above)), 0.1, 0.5)
        failed = old._replace(
            steps=old.steps._replace(next=fraction * alpha), trials=old.trials + 1
        )

        along = (centre - log_x_plus) / alpha
        r = along + (new.g - g)
        gap = jnp.abs(r @ new.x + jnp.max(-r, initial=0) * jnp.sum(new.x))
        rounding = epsilon(x) * (new.x @ (1 + jnp.abs(log_x))) / alpha

        scale = jnp.sqrt(jnp.where(s * log_s > 0, s / log_s, x))  # of the logarithmic mean
        steps = learn(old.steps, alpha, scale * log_s, scale * (new.g - g))
        steps = steps._replace(next=jnp.minimum(steps.next, _longest_step(new)))
        recent = jnp.append(old.recent[1:] - (slope + above), 0)
        moved = Iterate(new, log_x, g - along, recent, steps, 0 * old.trials, gap, rounding)
        return select(good, moved, failed)

    def _start(self, problem: Problem, limits: Limits, start: Start) -> MirrorDescentState:
        size = or_one(norm_inf(start.x))
        scores = _floored(jnp.log(jnp.maximum(start.x, 0)), size) + 1
        log_x = problem.ask("log_softmax", scores, jnp.ones_like(scores))
        log_x = _floored(log_x, jnp.sum(jnp.exp(log_x)))
        point = problem.evaluate(jnp.exp(log_x))
        curvature = entropic_curvature(problem, point.x)
        first = safe_divide(
            jnp.ones_like(point.f), jnp.where(curvature > 0, curvature, norm_inf(point.g))
        )
        steps = first_spectrum(point.x, jnp.minimum(first, _longest_step(point)))
        unknown, recent = jnp.full_like(point.f, jnp.inf), jnp.zeros(_MEMORY, point.f.dtype)
        iterate = Iterate(point, log_x, 0 * log_x, recent, steps, jnp.int32(0), unknown, unknown)
        solution, monitor = initial_solution(problem, point), Monitor.first(limits, point)
        return MirrorDescentState(
            problem, limits, solution, monitor, iterate, point.f + start.scale
        )

    def _step(self, state: MirrorDescentState) -> MirrorDescentState:
        return self._steps(state, until=None)

    def _steps_to_test(self, state: MirrorDescentState) -> MirrorDescentState:
        return self._steps(state, until=state.limits.max_steps)

    def _steps(self, state: MirrorDescentState, until: Array | None) -> MirrorDescentState:
        def turn(old: Iterate, progress: Progress, active: Array) -> tuple[Iterate, Outcome]:
            new = self._iterate(state.problem, old)
            estimate, stuck = (
                safe_divide(new.gap, _gap_scale(state, new)),
                new.trials >= _MOST_TRIALS,
            )
            outcome = Outcome((new.trials == 0) | stuck, new.point.f, estimate, stuck)
            return select(active, new, old), outcome

        new, progress = take_steps(turn, state.iterate, state, until, running(state))
        test = lambda: _test(state, new)  # noqa: E731
        solution, monitor = check_termination(state, new.point, progress, new.gap, test)
        return state._replace(solution=solution, monitor=monitor, iterate=new)

    def _with_derivative(self, problem: Any, solution: Solution, more: None) -> Solution:
        # Without an entropy, tiny entries belong at zero. A projection puts them there.
        by_projection = "project" in problem.oracles and not problem.takes_log
        minimizer = polished_minimizer if by_projection else mirror_minimizer
        return with_derivative(problem, solution, minimizer)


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
    share = _SHARE * jnp.mean(x) * jnp.clip(-iterate.steps.next * r, 0, 1)
    return jnp.where(is_held_up & (share > x), jnp.log(share), iterate.log_x)


def _longest_step(point: Point) -> Array:
    """Beyond this, the scores of the entries that matter are mostly rounding."""
    usual = safe_divide(point.x @ jnp.abs(point.g), jnp.sum(point.x))
    return 1 / (or_one(usual) * epsilon(point.x))


def _objective_size(state: MirrorDescentState, point: Point) -> Array:
    return jnp.maximum(jnp.abs(point.f), state.first_objective - point.f)


def _gap_scale(state: MirrorDescentState, iterate: Iterate) -> Array:
    """About what the test holds the gap against."""
    point, steps = iterate.point, iterate.steps
    curvature = jnp.sum(point.x) / jnp.maximum(steps.longest, steps.next)
    terms = precision(point.x.dtype).cancellation * 2 * (jnp.abs(point.g) @ point.x)
    return jnp.minimum(_objective_size(state, point), curvature) + terms


def _test(state: MirrorDescentState, iterate: Iterate) -> Residuals:
    problem, point = state.problem, iterate.point
    curvature = jnp.sum(point.x) * entropic_curvature(problem, point.x)
    terms = 2 * (jnp.abs(point.g) @ point.x)
    gap = Gap(iterate.gap, iterate.rounding, terms, curvature, point.x)
    return relative_gap(problem, point, gap, _objective_size(state, point), state.limits.tol)

"""How far Frank-Wolfe goes along a direction. Every rule backs off where f is not finite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import while_or_once
from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import Pair, norm_inf
from jaxcon.objectives.point import Point, bregman

_MOST_TRIALS = 40
_FLAT = 0.3  # the share of its first slope that may be left where a secant search stops
_FUSSY_TRIALS = 6  # after these, any decrease will do


class Line(NamedTuple):
    """x + gamma d for 0 <= gamma <= gamma_max."""

    origin: Point
    d: Array  # (n,)
    gamma_max: Array
    at: Callable[[Array], Point]
    needed: Array  # false for a problem that has ended, in a batch that goes on

    @property
    def slope(self) -> Array:
        return self.origin.g @ self.d

    @property
    def is_negligible(self) -> Array:
        """Whether the line only drops a weight that is too small to change x, or f."""
        return self.gamma_max * norm_inf(self.d) <= 4 * epsilon(self.d) * norm_inf(self.origin.x)

    def minimum(self, curvature: Array) -> Array:
        """The best gamma if f has this curvature."""
        gamma = -self.slope / (curvature * (self.d @ self.d))
        return jnp.where(self.slope < 0, jnp.minimum(gamma, self.gamma_max), 0)

    def curvature(self, gamma: Array, point: Point) -> Array:
        """The mean curvature between the origin and the point at gamma."""
        return (point.g - self.origin.g) @ self.d / (gamma * (self.d @ self.d))


class Step(NamedTuple):
    gamma: Array  # zero if no step was found
    point: Point
    curvature: Array  # the estimate for the next search


class Secant(NamedTuple):
    step: Step  # the latest that lowers f
    gamma: Array  # the next to try
    last: Pair  # the latest gamma with a finite slope, and that slope
    low: Array
    high: Array
    done: Array
    tries: Array

    @classmethod
    def first(cls, origin: Point, curvature: Array) -> "Secant":
        zero = jnp.zeros_like(curvature)
        none, no = Step(zero, origin, curvature), jnp.bool_(False)
        return cls(none, zero, (zero, zero), zero, zero + jnp.inf, no, jnp.int32(0))


def secant(line: Line, curvature: Array) -> Step:
    """A whole secant search."""
    return secant_trials(line, curvature, Secant.first(line.origin, curvature), while_each).step


def secant_trials(
    line: Line, curvature: Array, so_far: Secant, loop: Any = while_or_once
) -> Secant:
    """Seek the zero of the slope, from where the last curvature puts it.

    On a quadratic the second trial is exact (D. Hendrych et al., "Secant line search for
    Frank-Wolfe algorithms", 2025). On a GPU each call makes one trial, until `done`.
    """
    first, zero = line.slope, jnp.zeros_like(curvature)

    def attempt(state: Secant) -> Secant:
        gamma, (before, slope_before) = state.gamma, state.last
        point = line.at(gamma)
        slope = point.g @ line.d
        tiny, change = line.is_negligible, gamma * first + bregman(line.origin, point)
        lowers = point.is_finite & (tiny | (change <= 0))
        short = lowers & (slope < 0)
        flat = (jnp.abs(slope) <= -_FLAT * first) | (short & (gamma >= line.gamma_max)) | tiny
        resolved = (slope - first > -1e-3 * first) & ~tiny
        found = Step(gamma, point, jnp.where(resolved, line.curvature(gamma, point), curvature))

        low, high = jnp.where(short, gamma, state.low), jnp.where(short, state.high, gamma)
        root = gamma - slope * ((gamma - before) / (slope - slope_before))
        fallback = jnp.where(low > 0, jnp.minimum(10 * low, low / 2 + high / 2), high / 10)
        trial = jnp.minimum(jnp.where((low < root) & (root < high), root, fallback), line.gamma_max)
        good_enough = (state.tries >= _FUSSY_TRIALS) & (lowers | (state.step.gamma > 0))
        step, done = select(lowers, found, state.step), (lowers & flat) | good_enough
        done |= state.tries + 1 >= _MOST_TRIALS
        last = select(point.is_finite, (gamma, slope), state.last)
        return Secant(step, trial, last, low, high, done, state.tries + 1)

    fresh = so_far._replace(gamma=line.minimum(curvature), last=(zero, first), done=~line.needed)
    return loop(lambda s: ~s.done, attempt, select(so_far.tries == 0, fresh, so_far))


def adaptive(line: Line, curvature: Array) -> Step:
    """The short step for a local estimate of the curvature, raised until it bounds f.

    F. Pedregosa, G. Negiar, A. Askari and M. Jaggi, AISTATS 2020.
    """
    squared = line.d @ line.d

    def revise(step: Step) -> tuple[Array, Step]:
        gamma, point, curvature = step
        bounded = bregman(line.origin, point) <= curvature * gamma * gamma * squared / 2
        raised = 2 * jnp.maximum(curvature, -line.slope / (gamma * squared))
        return bounded | line.is_negligible, Step(line.minimum(raised), point, raised)

    # The estimate is at least the one that reaches the end, and so never zero.
    curvature *= 0.9
    gamma = line.minimum(curvature)
    used = jnp.where(gamma > 0, -line.slope / (gamma * squared), curvature)
    step = _back_off(line, Step(gamma, line.origin, used), revise)
    return select(step.gamma < line.gamma_max, step, step._replace(curvature=curvature))


def given(line: Line, gamma: Array, curvature: Array) -> Step:
    """A step that is known in advance."""
    step = Step(jnp.minimum(gamma, line.gamma_max), line.origin, curvature)
    return _back_off(line, step, lambda s: (jnp.bool_(True), s._replace(gamma=s.gamma / 2)))


def _back_off(line: Line, step: Step, revise: Callable[[Step], tuple[Array, Step]]) -> Step:
    """Try steps until one is finite and good. `revise` says if it is good, and what to try next."""

    def attempt(carry: tuple[Step, Array]) -> tuple[Step, Array]:
        step = carry[0]._replace(point=line.at(carry[0].gamma))
        good, shorter = revise(step)
        good &= step.point.is_finite
        return select(good, step, shorter), good

    start = step, jnp.bool_(False)
    found, good = while_each(lambda c: line.needed & ~c[1], attempt, start, _MOST_TRIALS)
    return select(good, found, step._replace(gamma=jnp.zeros_like(step.gamma)))

"""How far Frank-Wolfe goes along a direction. Every rule backs off where f is not finite."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import epsilon, top
from jaxcon.core.lockstep import repeat, select
from jaxcon.first_order.problem import Point, bend

_MOST_TRIALS = 40
_FLAT = 0.3  # the share of its first slope that may be left where a secant search stops
_FUSSY_TRIALS = 6  # after these, any decrease will do


class Line(NamedTuple):
    """x + t d for 0 <= t <= room."""

    origin: Point
    d: Array  # (n,)
    room: Array
    at: Callable[[Array], Point]
    needed: Array  # false for a problem that has ended, in a batch that goes on

    @property
    def slope(self) -> Array:
        return self.origin.g @ self.d

    @property
    def is_negligible(self) -> Array:
        """Whether the line only drops a weight that is too small to change x, or f."""
        return self.room * top(self.d) <= 4 * epsilon(self.d) * top(self.origin.x)

    def minimum(self, curvature: Array) -> Array:
        """The best t if f has this curvature."""
        t = -self.slope / (curvature * (self.d @ self.d))
        return jnp.where(self.slope < 0, jnp.minimum(t, self.room), 0)

    def curvature(self, t: Array, point: Point) -> Array:
        """The mean curvature between the origin and the point at t."""
        return (point.g - self.origin.g) @ self.d / (t * (self.d @ self.d))


class Step(NamedTuple):
    t: Array  # zero if no step was found
    point: Point
    curvature: Array  # the estimate for the next search


class _Secant(NamedTuple):
    step: Step  # the latest that lowers f
    t: Array  # the next to try
    last: tuple[Array, Array]  # the latest t with a finite slope, and that slope
    low: Array
    high: Array
    done: Array
    tries: Array


def secant(line: Line, curvature: Array) -> Step:
    """Seek the zero of the slope, from where the last curvature puts it.

    On a quadratic the second trial is exact (D. Hendrych et al., "Secant line search for
    Frank-Wolfe algorithms", 2025).
    """
    first, zero = line.slope, jnp.zeros_like(curvature)

    def attempt(state: _Secant) -> _Secant:
        t, (before, slope_before) = state.t, state.last
        point = line.at(t)
        slope = point.g @ line.d
        lowers = point.is_finite & (
            line.is_negligible | (t * first + bend(line.origin, point) <= 0)
        )
        short = lowers & (slope < 0)
        flat = (jnp.abs(slope) <= -_FLAT * first) | (short & (t >= line.room)) | line.is_negligible
        resolved = (slope - first > -1e-3 * first) & ~line.is_negligible
        found = Step(t, point, jnp.where(resolved, line.curvature(t, point), curvature))

        low, high = jnp.where(short, t, state.low), jnp.where(short, state.high, t)
        root = t - slope * ((t - before) / (slope - slope_before))
        fallback = jnp.where(low > 0, jnp.minimum(10 * low, low / 2 + high / 2), high / 10)
        new = _Secant(
            select(lowers, found, state.step),
            jnp.minimum(jnp.where((low < root) & (root < high), root, fallback), line.room),
            select(point.is_finite, (t, slope), state.last),
            low,
            high,
            (lowers & flat) | ((state.tries >= _FUSSY_TRIALS) & (lowers | (state.step.t > 0))),
            state.tries + 1,
        )
        return select(busy(state), new, state)

    def busy(state: _Secant) -> Array:
        return ~state.done & (state.tries < _MOST_TRIALS)

    none, t = Step(zero, line.origin, curvature), line.minimum(curvature)
    start = _Secant(none, t, (zero, first), zero, zero + jnp.inf, ~line.needed, jnp.int32(0))
    return repeat(busy, attempt, start).step


def adaptive(line: Line, curvature: Array) -> Step:
    """The short step for a local estimate of the curvature, raised until it bounds f.

    F. Pedregosa, G. Negiar, A. Askari and M. Jaggi, AISTATS 2020.
    """
    squared = line.d @ line.d

    def revise(step: Step) -> tuple[Array, Step]:
        t, point, curvature = step
        bounded = bend(line.origin, point) <= curvature * t * t * squared / 2
        raised = 2 * jnp.maximum(curvature, -line.slope / (t * squared))
        return bounded | line.is_negligible, Step(line.minimum(raised), point, raised)

    # The estimate is at least the one that reaches the end, and so never zero.
    curvature *= 0.9
    t = line.minimum(curvature)
    used = jnp.where(t > 0, -line.slope / (t * squared), curvature)
    step = _back_off(line, Step(t, line.origin, used), revise)
    return step._replace(curvature=jnp.where(step.t < line.room, step.curvature, curvature))


def given(line: Line, t: Array, curvature: Array) -> Step:
    """A step that is known in advance."""
    step = Step(jnp.minimum(t, line.room), line.origin, curvature)
    return _back_off(line, step, lambda step: (jnp.bool_(True), step._replace(t=step.t / 2)))


def _back_off(line: Line, step: Step, revise: Callable[[Step], tuple[Array, Step]]) -> Step:
    """Try steps until one is finite and good. `revise` says if it is good, and what to try next."""

    def attempt(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        step = carry[0]._replace(point=line.at(carry[0].t))
        good, shorter = revise(step)
        good &= step.point.is_finite
        return select(busy(carry), (select(good, step, shorter), good, carry[2] + 1), carry)

    def busy(carry: tuple[Step, Array, Array]) -> Array:
        return line.needed & ~carry[1] & (carry[2] < _MOST_TRIALS)

    found, good, _ = repeat(busy, attempt, (step, jnp.bool_(False), jnp.int32(0)))
    return select(good, found, step._replace(t=jnp.zeros_like(step.t)))

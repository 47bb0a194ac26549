"""How far Frank-Wolfe goes along a direction. Every rule backs off where f is not finite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import while_or_once
from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import epsilon
from jaxcon.first_order.line_search import MOST_TRIALS, Search, backtrack
from jaxcon.linalg.vectors import Pair, norm_inf
from jaxcon.objectives.point import Point, bregman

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


class Bracket(NamedTuple):
    """A secant search between two trials."""

    gamma: Array  # the next to try
    last: Pair  # the latest gamma with a finite slope, and that slope
    low: Array
    high: Array
    tries: Array

    @classmethod
    def first(cls, like: Array) -> "Bracket":
        zero = jnp.zeros((), like.dtype)
        return cls(zero, (zero, zero), zero, zero, jnp.int32(0))

    @property
    def is_closed(self) -> Array:
        return self.tries == 0


def secant(line: Line, curvature: Array) -> Step:
    """A whole secant search."""
    step, _ = secant_trials(line, curvature, Bracket.first(curvature), while_each)
    return select(step.gamma > 0, step, Step(step.gamma, line.origin, curvature))


def secant_trials(
    line: Line, curvature: Array, bracket: Bracket, loop: Any = while_or_once
) -> tuple[Step, Bracket]:
    """Seek the zero of the slope, from where the last curvature puts it.

    On a quadratic the second trial is exact (D. Hendrych et al., "Secant line search for
    Frank-Wolfe algorithms", 2025). On a GPU each call makes one trial, until the bracket is closed.
    """
    first, zero = line.slope, jnp.zeros_like(curvature)

    def attempt(carry: tuple[Array, Step, Bracket]) -> tuple[Array, Step, Bracket]:
        gamma, (before, slope_before), low, high, tries = carry[2]
        point = line.at(gamma)
        slope = point.g @ line.d
        tiny, change = line.is_negligible, gamma * first + bregman(line.origin, point)
        lowers = point.is_finite & (tiny | (change <= 0))
        short = lowers & (slope < 0)
        flat = (jnp.abs(slope) <= -_FLAT * first) | (short & (gamma >= line.gamma_max)) | tiny
        is_late = tries >= _FUSSY_TRIALS
        accepted = lowers & (flat | is_late)
        resolved = (slope - first > -1e-3 * first) & ~tiny
        measured = jnp.where(resolved, line.curvature(gamma, point), curvature)

        low, high = jnp.where(short, gamma, low), jnp.where(short, high, gamma)
        root = gamma - slope * ((gamma - before) / (slope - slope_before))
        fallback = jnp.where(low > 0, jnp.minimum(10 * low, low / 2 + high / 2), high / 10)
        trial = jnp.minimum(jnp.where((low < root) & (root < high), root, fallback), line.gamma_max)
        last = select(point.is_finite, (gamma, slope), carry[2].last)
        bracket = Bracket(jnp.where(is_late & (low > 0), low, trial), last, low, high, tries + 1)
        done = accepted | (bracket.tries >= MOST_TRIALS)
        return done, Step(jnp.where(accepted, gamma, 0), point, measured), bracket

    fresh = Bracket(line.minimum(curvature), (zero, first), zero, zero + jnp.inf, bracket.tries)
    none = Step(zero, line.origin, curvature)
    start = ~line.needed, none, select(bracket.is_closed, fresh, bracket)
    done, step, bracket = loop(lambda carry: ~carry[0], attempt, start)
    return step, bracket._replace(tries=jnp.where(done, 0, bracket.tries))


def adaptive(line: Line, curvature: Array) -> Step:
    """The short step for a local estimate of the curvature, raised until it bounds f.

    F. Pedregosa, G. Negiar, A. Askari and M. Jaggi, AISTATS 2020. That is Armijo's rule with 1/2.
    """
    slack = jnp.where(line.is_negligible, jnp.inf, jnp.zeros_like(curvature))
    gamma, point = _backtracked(line, line.minimum(0.9 * curvature), slack)
    used = -line.slope / (gamma * (line.d @ line.d))
    return Step(gamma, point, jnp.where(gamma < line.gamma_max, used, 0.9 * curvature))


def given(line: Line, gamma: Array, curvature: Array) -> Step:
    """A step that is known in advance."""
    return Step(*_backtracked(line, jnp.minimum(gamma, line.gamma_max), jnp.inf), curvature)


def _backtracked(line: Line, gamma: Array, slack: Any) -> tuple[Array, Point]:
    def trial(search: Search, _: Point) -> tuple[Search, Point]:
        point, slope = line.at(search.t), search.t * line.slope
        change = jnp.where(point.is_finite, slope + bregman(line.origin, point), jnp.nan)
        return search.after(slope, change, slack, share=0.5), point

    search, point = backtrack(trial, gamma, line.origin, line.needed)
    return jnp.where(search.accepted, search.t, 0), point

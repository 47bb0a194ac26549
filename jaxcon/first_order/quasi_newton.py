"""Projected L-BFGS: a step for any set with a projection.

The quasi-Newton direction is for the projected gradient r = (x - project(x - gamma g)) / gamma, as
in PANOC (L. Stella et al., CDC 2017), but each trial point is projected. Entries that the set holds
are left out of the recursion, which on a box is D. Bertsekas's two-metric projection (1982).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon
from jaxcon.first_order.line_search import Search, backtrack
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import Pair, norm_inf, normalize_inf, or_one, reciprocal, safe_divide
from jaxcon.objectives.point import Point, bregman

_MEMORY = 15
_FIRST_STEP = 0.1  # against x; so short that it cannot jump across a set that is not convex


class Descent(NamedTuple):
    point: Point
    r: Array  # (n,) the projected gradient
    length: Array  # the size that x counted as at the last restart
    gamma: Array  # the step length behind r, which stays as it is until a restart
    stride: Array  # that of a step along -r
    S: Array  # (_MEMORY, n) the last moves, the newest first
    Y: Array  # (_MEMORY, n) the changes that they made in r, or on a box in g
    known: Array  # how many of those count


def restarted(problem: Problem, point: Point, length: Array, old: Descent | None) -> Descent:
    """The state at a point whose x counts as this long, with any memory of a like objective."""
    stride = _FIRST_STEP * length / or_one(norm_inf(point.g))
    none = jnp.zeros((_MEMORY, len(point.x)), stride.dtype)
    memory = none, none, jnp.int32(0)
    if old is not None:
        memory = old.S, old.Y, old.known
        stride = jnp.where(old.stride > 0, jnp.minimum(old.stride, stride), stride)
    return Descent(point, _projected(problem, point, stride), length, stride, stride, *memory)


def forgetting(state: Descent, forget: Array) -> Descent:
    return state._replace(known=jnp.where(forget, 0, state.known))


def descend(
    problem: Problem, evaluate: Callable[[Array], Point], state: Descent, busy: Array
) -> tuple[Descent, Array]:
    """One step on the objective `evaluate`, and whether not even the gradient gave one."""
    old, is_box = state.point, problem.region._is_box
    free = (state.r == old.g) if is_box else (state.r != 0)
    d = -jnp.where(free, _two_loops(state, free), state.gamma * state.r)
    d *= jnp.minimum(safe_divide(jnp.maximum(norm_inf(old.x), state.length), norm_inf(d)), 1)
    t, new = _search(problem, evaluate, state, d, busy)

    r = _projected(problem, new, state.gamma)
    s, y = new.x - old.x, new.g - old.g if is_box else r - state.r
    u, along = normalize_inf(s), jnp.where(s != 0, y, 0)
    curved = u @ y > 0
    short = safe_divide(norm_inf(s), norm_inf(along)) * (u @ along) / (normalize_inf(along) @ along)
    stride = jnp.where(curved, short, state.stride * jnp.where(t == 1, 4, jnp.maximum(t, 0.01)))
    S, Y = (jnp.vstack([v, past[:-1]]) for v, past in ((s, state.S), (y, state.Y)))
    stuck = (norm_inf(s) == 0) & (state.known == 0)
    state = Descent(new, r, state.length, state.gamma, stride, S, Y, state.known + 1)
    return forgetting(state, ~curved), stuck


def _projected(problem: Problem, point: Point, gamma: Array) -> Array:
    x, g = point.x, point.g
    if problem.region._is_box:  # x - (x - gamma g) would lose digits
        return jnp.clip(g, *((x - problem.ask(side, x)) / gamma for side in ("ceiling", "floor")))
    return (x - problem.project(x - gamma * g)) / gamma


def _two_loops(state: Descent, free: Array) -> Array:
    """The inverse Hessian's estimate times r, on the free entries (J. Nocedal, 1980)."""

    def down(q: Array, pair: Any) -> tuple[Array, Pair]:
        s, y, counts = pair
        y = jnp.where(free, y, 0)
        rho = jnp.where(counts, reciprocal(s @ y), 0)
        return jnp.where(counts, q - rho * (s @ q) * y, q), (rho, rho * (s @ q))

    def up(q: Array, pair: Any) -> tuple[Array, None]:
        s, y, (rho, alpha) = pair
        return jnp.where(free & (rho > 0), q + (alpha - rho * (y @ q)) * s, q), None

    S, Y = state.S, state.Y
    q, factors = lax.scan(down, jnp.where(free, state.r, 0), (S, Y, indices(S) < state.known))
    return lax.scan(up, state.stride * q, (S, Y, factors), reverse=True)[0]


def _search(
    problem: Problem, evaluate: Callable[[Array], Point], state: Descent, d: Array, busy: Array
) -> tuple[Array, Point]:
    """Shorten t until project(x + td) is good enough. It is 0 if that never happens."""
    old = state.point

    def trial(search: Search, _: Point) -> tuple[Search, Point]:
        target = problem.project(old.x + search.t * d)
        is_found = jnp.all(jnp.isfinite(target))
        new = evaluate(jnp.where(is_found, target, old.x))
        s = new.x - old.x
        # Off a box, x is in the set only up to rounding, and g may be large across it.
        across = jnp.abs(old.g - state.r) @ jnp.abs(jnp.where(s != 0, old.x, 0))
        slope, measured = state.r @ s, old.g @ s
        linear = jnp.clip(slope, measured - 4 * epsilon(d) * across, measured)
        change = jnp.where(is_found & new.is_finite, linear + bregman(old, new), jnp.inf)
        return search.after(
            slope, change, jnp.where(slope <= 0, jnp.zeros_like(slope), -jnp.inf)
        ), new

    search, new = backtrack(trial, jnp.ones_like(old.f), old, busy)
    return select(search.accepted, (search.t, new), (0 * search.t, old))

"""Which entries should move, and the block that is solved next.

An entry's *descent* is the rate at which the objective falls as it moves. If a sum ties the
entries, it moves against the best partner, as in the maximal violating pair of S. Keerthi and
others (2001). So no estimate of the sum's multiplier is needed, whose error could hide a descent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.reductions import sums
from jaxcon.first_order.optimality import frank_wolfe_gap
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.working_sets.entries import Entries
from jaxcon.linalg.vectors import norm_inf, random_probe, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.boxes import CappedSimplex, Knapsack

_FIRST_USED, _GROWTH = 512, 4  # columns of a sparse matrix, and as a multiple of the free entries


class Prices(NamedTuple):
    descent: Array  # (n,) below zero for an entry that rightly stays at its bound
    free: Array  # (n,)

    @property
    def wanted(self) -> Array:
        """All the entries without which a block may miss the minimum."""
        return self.free | (self.descent > 0)


def priced(problem: Problem, entries: Entries, point: Point) -> Prices:
    region = problem.region
    x, g, (lower, upper, l1, l2, a) = point.x, point.g, entries
    if isinstance(region, L1Ball):
        pull = jnp.where(x == 0, jnp.abs(g), -g * jnp.sign(x))
        least = jnp.min(jnp.where(x != 0, pull, jnp.inf))
        grows = pull - jnp.where(jnp.isinf(least), 0, jnp.maximum(least, 0))
        descent = jnp.where(x == 0, grows, jnp.maximum(grows, norm_inf(g) - pull))
        return Prices(descent, entries.are_free(region, x))
    up = jnp.where(x < upper, -(g + l2 * x + jnp.where(x >= 0, l1, -l1)), -jnp.inf)
    down = jnp.where(x > lower, g + l2 * x + jnp.where(x > 0, l1, -l1), -jnp.inf)
    descent = jnp.maximum(up, down)
    if a is not None:  # for each unit by which a'x rises, and for each by which it falls
        rise = jnp.where(a == 0, -jnp.inf, jnp.where(a > 0, up, down) / jnp.abs(a))
        fall = jnp.where(a == 0, -jnp.inf, jnp.where(a > 0, down, up) / jnp.abs(a))
        paired = jnp.maximum(rise + jnp.max(fall), fall + jnp.max(rise))
        descent = jnp.where(a == 0, descent, paired * jnp.abs(a))
    return Prices(descent, entries.are_free(region, x))


def gap_bound(problem: Problem, entries: Entries, point: Point, prices: Prices) -> Array:
    """The Frank-Wolfe gap. A knapsack's lmo would sort, so there it is bounded by duality."""
    if not isinstance(problem.region, Knapsack | CappedSimplex):
        return frank_wolfe_gap(problem, point)
    x, g, a = point.x, point.g, jnp.where(prices.free, entries.a, 0)
    r = g - safe_divide(a @ g, a @ a) * entries.a
    bound = r @ (x - jnp.where(r > 0, entries.lower, jnp.where(r < 0, entries.upper, x)))
    is_tight = (bound < jnp.inf) & (a @ a > 0)
    return cond_any(~is_tight, lambda: frank_wolfe_gap(problem, point), bound)


class Choice(NamedTuple):
    places: Array  # (k,) ascending
    used: Array  # (k,) the others are in the block only to fill it
    is_complete: Array  # whether it has all that are wanted


def crowded(k: int) -> int:
    """The most free entries that leave a block of k room to grow."""
    return 7 * k // 8


def chosen(prices: Prices, last: Array, k: int, seed: Array, is_sparing: bool) -> Choice:
    """The k entries of steepest descent, after all the free ones, or after some if those are many.

    Some free entries of the `last` block then fill half of this one. They take up what the new ones
    do to the stiff directions, which saves most of the rounds. A sparing block uses only a few
    times as many entries as are free.
    """
    descent, free, wanted = prices.descent, prices.free, prices.wanted
    free_count, wanted_count, before = sums(
        *(v.astype(jnp.int32) for v in (free, wanted, free & last))
    )
    lottery = jnp.abs(random_probe(descent, seed)) - 0.5  # it also breaks ties
    kept = free & ((free_count <= crowded(k)) | (last & (lottery * before < k / 2)))
    size = (
        jnp.max(descent, initial=0) + norm_inf(jnp.where(descent > -jnp.inf, descent, 0)) * 2.0**-60
    )
    priority = (safe_divide(descent, size) * (1 + lottery / 1024)).astype(jnp.float32)
    count = jnp.clip(_GROWTH * free_count, min(_FIRST_USED, k), k) if is_sparing else k
    is_complete = wanted_count <= count
    priority = jnp.where(kept | (is_complete & wanted), jnp.inf, priority)
    index = lax.top_k(priority, k)[1]
    index, used = lax.sort_key_val(index, lax.iota(jnp.int32, k) < count)
    return Choice(index, used, is_complete)

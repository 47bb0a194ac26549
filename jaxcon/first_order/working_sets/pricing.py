"""Which entries should move, and how far the objective can be above its minimum.

An entry's *descent* r is the rate at which the objective falls as it moves, after the multiplier
of any tie. That comes from the maximal violating pair (S. Keerthi and others, 2001). These rates
make a subgradient, so a convex objective can fall by at most the sum of r times the way to the
minimum. That way is bounded by the set, or by the penalty, which cannot outgrow the objective.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import precision
from jaxcon.first_order.working_sets.entries import Entries
from jaxcon.first_order.working_sets.model import sum_rounding
from jaxcon.linalg.vectors import norm_inf, or_one
from jaxcon.objectives.point import Point, penalty_size

# Where nothing bounds an entry, the minimum may be this many times as far as x is large. It is
# that far along a soft direction, if the features share a level far above their spread.
_FARTHEST = 1e4
_DWARFING = 100  # the mean of the entries' energies, against their geometric mean


class Prices(NamedTuple):
    descent: Array  # (n,) below zero for an entry that rightly stays where it is
    room: Array  # (n,) up to the bound in that direction
    priority: Array  # (n,) for a place in the working set; infinite for a free entry
    multiplier: Any  # of an L1 ball


def priced(entries: Entries, point: Point) -> Prices:
    (lower, upper, l1, l2, a, *_), x = entries, point.x
    g, multiplier = point.g + l2 * x, None
    if entries.slack is not None:
        pull = jnp.where((a != 0) & (x != 0), -g * jnp.sign(x), jnp.inf)
        least = jnp.minimum(jnp.min(pull), jnp.where(entries.slack > 0, 0, jnp.inf))
        multiplier = jnp.maximum(_middle(norm_inf(a * g), least), 0)
        l1 += multiplier * a
    elif a is not None:
        rises, sinks = (x < upper, x > lower)
        rises, sinks = jnp.where(a > 0, rises, sinks), jnp.where(a > 0, sinks, rises)
        most = jnp.max(jnp.where(rises & (a != 0), -g / a, -jnp.inf))
        g += _middle(most, jnp.min(jnp.where(sinks & (a != 0), -g / a, jnp.inf))) * a

    up = jnp.where(x < upper, -(g + jnp.where(x >= 0, l1, -l1)), -jnp.inf)
    down = jnp.where(x > lower, g + jnp.where(x > 0, l1, -l1), -jnp.inf)
    descent, room = jnp.maximum(up, down), jnp.where(up > down, upper - x, x - lower)
    has_kink = l1 > 0 if entries.slack is None else (l1 > 0) | (a != 0)
    is_free = (lower < x) & (x < upper) & ~(has_kink & (x == 0))
    priority = jnp.where(is_free, jnp.inf, descent / (1 if a is None else or_one(jnp.abs(a))))
    prices = Prices(descent, room, priority, multiplier)
    return prices if entries.groups is None else _with_groups(prices, entries, x, g)


def _middle(most: Array, least: Array) -> Array:
    """Between the most that a unit of the sum would gain, and the least that one gains now."""
    most, least = jnp.where(jnp.isinf(most), least, most), jnp.where(jnp.isinf(least), most, least)
    return jnp.where(jnp.isinf(most), 0, (most + least) / 2)


def _with_groups(prices: Prices, entries: Entries, x: Array, g: Array) -> Prices:
    labels, weight = entries.groups, entries.l1
    squares = jax.ops.segment_sum(jnp.stack([x * x, g * g], 1), labels, len(x))
    norm, pull = jnp.sqrt(squares[labels].T)
    descent = jnp.where(
        norm > 0, jnp.abs(g + weight * x / norm), jnp.abs(g) * (1 - weight / or_one(pull))
    )
    priority = jnp.where(norm > 0, jnp.inf, pull - weight)
    return prices._replace(
        descent=jnp.where(labels >= 0, descent, prices.descent),
        priority=jnp.where(labels >= 0, priority, prices.priority),
    )


class Scales(NamedTuple):
    objective: Array  # what a gap is measured against
    image: Array  # the size of the terms of Ax and of the residual, in the loss's curvature

    @classmethod
    def of(cls, point: Point, D: Array, spread: Array) -> "Scales":
        """For the curvatures D, and the `spread` of the columns.

        The energy of x ignores a constant in f. It leaves out what the columns have in common, and
        the few entries that dwarf the others.
        """
        x, f = jnp.abs(point.x), jnp.abs(point.f)
        each = D * x * x
        usual = geometric_mean(each, each > 0) * jnp.sum(each > 0, dtype=x.dtype)
        energy = spread * jnp.minimum(jnp.sum(each), _DWARFING * usual)
        size = jnp.maximum(jnp.minimum(f, energy), jnp.finfo(x.dtype).tiny ** 0.5)
        return cls(size, jnp.sqrt(D) @ x + jnp.sqrt(2 * f + size))

    @property
    def noise(self) -> Array:
        return precision(self.image.dtype).noise * self.image

    def rounding(self, point: Point, is_gram: bool) -> Array:
        """Of a fall in the objective. A Gram matrix has squared the terms before they cancel."""
        return self.noise * (self.image if is_gram else self.noise) + sum_rounding(point)


def gap_bound(
    entries: Entries, point: Point, prices: Prices, D: Array, scales: Scales, is_idle: Array
) -> Array:
    """D is zero where it is unknown.

    If a round `is_idle`, Newton's method has found no soft direction. Then the minimum counts as
    near, and a descent within rounding as none.
    """
    a, unit = entries.a, jnp.sqrt(D)
    rounding = unit * scales.noise + precision(D.dtype).noise * jnp.abs(point.g)
    if a is not None:
        is_tied = (a != 0) & (prices.priority == jnp.inf)
        rounding += jnp.abs(a) * jnp.max(jnp.where(is_tied, rounding / jnp.abs(a), 0))
    rounding = jnp.where(is_idle, rounding, 0)
    r = prices.descent - rounding

    # Entries that share one budget cannot all go far, whether it is an L1 norm or an L2 norm.
    budget = scales.objective + penalty_size(point)
    in_l1 = budget / entries.l1
    if entries.diameter is not None:
        in_l1 = jnp.where(a != 0, entries.diameter, in_l1)
    farthest = jnp.where(is_idle, 1, _FARTHEST)
    in_l2 = jnp.minimum(jnp.sqrt(2 * budget / entries.l2), farthest * scales.image / unit)
    way = jnp.minimum(prices.room, jnp.minimum(in_l1, in_l2))
    fall, by_bound = jnp.where(r <= 0, 0, r * way), way == prices.room
    by_l1 = ~by_bound & (way == in_l1)
    shared = jnp.sqrt(jnp.sum(jnp.where(by_bound | by_l1, 0, fall) ** 2))
    shared += norm_inf(jnp.where(by_l1, fall, 0))
    if entries.slack is not None:
        shared += entries.slack * jnp.maximum(prices.multiplier - norm_inf(a * rounding), 0)
    return jnp.sum(jnp.where(by_bound, fall, 0)) + shared

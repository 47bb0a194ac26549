"""Projections that come down to one multiplier, and the greedy solution of their LPs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select, while_any
from jaxcon.backend.reductions import fused_reduce, highest, sums
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, safe_divide

# Each Newton step halves the support or the excess, so these are never reached in practice.
_MOST_PASSES = 200
_TRUSTED_STEPS = 8  # Newton steps for a knapsack before every other step is a bisection


class _Threshold(NamedTuple):
    """tau = high + low, unevaluated: `(v - high) - low` is exact where v is near a huge tau."""

    high: Array
    low: Array
    support: Array  # its size at the previous tau
    settled: Array
    passes: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def onto_simplex(v: Array, total: Array, sort: bool = False) -> Array:
    """max(v - tau, 0), with tau such that it sums to `total`.

    The sum is convex and piecewise linear in tau, so Newton's method finds the root exactly, in a
    few passes (C. Michelot, 1986). Sorting finds it at once (M. Held, P. Wolfe and H. Crowder,
    1974), and leaves Newton's method only the rounding to remove.
    """
    (peak,) = fused_reduce(highest(v))
    low = -total
    if sort:
        descending = -jnp.sort(jnp.minimum(peak - v, total))
        low = jnp.max((jnp.cumsum(descending) - total) / (indices(v) + 1).astype(v.dtype))

    def above(tau: _Threshold) -> Array:
        # The minimum keeps a product that made v from fusing with the subtraction, unrounded.
        return (jnp.minimum(v, peak) - tau.high) - tau.low

    def newton(tau: _Threshold) -> _Threshold:
        y = above(tau)
        support, mass = sums((y > 0).astype(jnp.int32), jnp.maximum(y, 0))
        excess = mass - total
        high, low = _two_sum(tau.high, tau.low + excess / jnp.maximum(support, 1))
        settled = (support == tau.support) | ~(jnp.abs(excess) > 2 * epsilon(v) * total)
        return select(tau.settled, tau, _Threshold(high, low, support, settled, tau.passes + 1))

    start = _Threshold(*_two_sum(peak, low), jnp.int32(-1), jnp.bool_(False), jnp.int32(0))
    tau = while_any(lambda tau: ~tau.settled & (tau.passes < _MOST_PASSES), newton, start)
    return jnp.maximum(above(tau), 0)


@onto_simplex.defjvp
def _onto_simplex_jvp(sort: bool, primals: Any, tangents: Any) -> Pair:
    x, (dv, dtotal) = onto_simplex(*primals, sort), tangents
    support = (x > 0).astype(x.dtype)
    return x, support * (dv - (jnp.sum(support * dv) - dtotal) / jnp.maximum(jnp.sum(support), 1))


def _two_sum(a: Array, b: Array) -> Pair:
    """a + b and its rounding error (Knuth)."""
    both = a + b
    part = both - a
    return both, (a - (both - part)) + (b - part)


class _Bracket(NamedTuple):
    tau: Array
    left: Array
    right: Array
    coarse: Array  # whether tau is so large that its rounding matters
    settled: Array
    passes: Array


@jax.custom_jvp
def onto_knapsack(v: Array, a: Array, lower: Array, upper: Array, total: Array) -> Pair:
    """x = clip(v - tau a, lower, upper) and tau, such that a'x = total. No |a| may exceed 1.

    Newton's method, within a bracket (R. Cominetti, W. Mascarenhas and P. Silva, 2014). Moving v
    along a does not change x, so if tau is too large to be resolved, v is moved and tau found anew.
    """

    def again(carry: Any) -> Any:
        v, tau, coarse, rounds = carry
        found = _knapsack_multiplier(v, a, lower, upper, total, coarse)
        return v - found.tau * a, tau + found.tau, found.coarse, rounds + 1

    info = jnp.finfo(v.dtype)
    most = info.maxexp // info.nmant + 2  # each round gains a mantissa
    start = (v, jnp.zeros((), v.dtype), jnp.bool_(True), jnp.int32(0))
    v, tau, _, _ = while_any(lambda c: c[2] & (c[3] < most), again, start)
    return jnp.clip(v, lower, upper), tau


@onto_knapsack.defjvp
def _onto_knapsack_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, a, lower, upper, _), (dv, da, dlower, dupper, dtotal) = primals, tangents
    x, tau = onto_knapsack(*primals)
    free = (lower < x) & (x < upper)
    dx = jnp.where(free, dv - tau * da, jnp.where(x <= lower, dlower, dupper))
    slope = jnp.sum(jnp.where(free, a * a, 0))
    dtau = jnp.sum(a * dx + da * x) - dtotal
    dtau = jnp.where(slope > 0, dtau / or_one(slope), 0)
    return (x, tau), (dx - jnp.where(free, a * dtau, 0), dtau)


def onto_knapsack_in_metric(
    v: Array, d: Array, a: Any, lower: Any, upper: Any, total: Array
) -> Array:
    """The x that minimizes sum(d (x - v)^2): the plain projection, in units of 1 / sqrt(d)."""
    scale = jnp.sqrt(relative_weights(d, a))
    most = norm_inf(a / scale)
    low, high = lower * scale, upper * scale
    z, _ = onto_knapsack(v * scale, a / scale / most, low, high, total / most)
    return jnp.where(z <= low, lower, jnp.where(z >= high, upper, z / scale))


def relative_weights(d: Array, a: Any = 1.0) -> Array:
    """A metric with a largest weight of 1, and none lost in the rounding of a sum a'x."""
    d, eps = jnp.where(norm_inf(d) > 0, d / norm_inf(d), 1), epsilon(d)
    if isinstance(a, float):
        return jnp.maximum(d, eps)
    # A small weight is harmless on an entry whose coefficient is small too.
    squares = jnp.maximum(jnp.square(safe_divide(*jax.lax.stop_gradient((a, norm_inf(a))))), eps**3)
    stiffest = norm_inf(jnp.where(a != 0, d / squares, 0))
    return jnp.maximum(d, eps * jnp.clip(squares * stiffest, eps**2, 1))


def _knapsack_multiplier(
    v: Array, a: Array, lower: Array, upper: Array, total: Array, needed: Array
) -> _Bracket:
    def step(state: _Bracket) -> _Bracket:
        tau, y = state.tau, v - state.tau * a
        ax = a * jnp.clip(y, lower, upper)
        mass, size, slope = sums(ax, jnp.abs(ax), jnp.where((lower <= y) & (y <= upper), a * a, 0))
        excess = mass - total
        left = jnp.where(excess > 0, tau, state.left)
        right = jnp.where(excess < 0, tau, state.right)
        newton = tau + excess / slope
        trusted = (state.passes < _TRUSTED_STEPS) | (state.passes % 2 == 0)
        new = jnp.where(trusted & (left < newton) & (newton < right), newton, _halfway(left, right))
        met = ~(jnp.abs(excess) > 2 * epsilon(v) * size) & ~jnp.isinf(excess)
        settled = met | (newton == tau) | (new == left) | (new == right)
        coarse = jnp.abs(tau) * jnp.maximum(slope, 1) > jnp.where(met, 16 * size, size)
        new = jnp.where(settled, tau, new)
        found = _Bracket(new, left, right, coarse, settled, state.passes + 1)
        return select(state.settled, state, found)

    far = jnp.full((), jnp.finfo(v.dtype).max, v.dtype)
    start = _Bracket(jnp.zeros_like(far), -far, far, jnp.bool_(False), ~needed, jnp.int32(0))
    return while_any(lambda s: ~s.settled & (s.passes < _MOST_PASSES), step, start)


def _halfway(left: Array, right: Array) -> Array:
    """The float with as many others on each side, between two of one sign."""
    integer = np.dtype(f"i{left.dtype.itemsize}")
    low, high = (lax.bitcast_convert_type(jnp.abs(end), integer) for end in (left, right))
    size = lax.bitcast_convert_type(low + (high - low) // 2, left.dtype)
    return jnp.where(right > 0, size, -size)


def greedy_fill(cost: Array, capacity: Array, budget: Array) -> Array:
    """Spend the budget on the cheapest entries first, each up to its `capacity`."""
    order = jnp.argsort(cost)
    capacity = jnp.minimum(capacity, budget)[order]
    before = jnp.append(jnp.zeros(1, capacity.dtype), jnp.cumsum(capacity)[:-1])
    return jnp.zeros_like(capacity).at[order].set(jnp.clip(budget - before, 0, capacity))


def knapsack_vertex(g: Array, a: Array, lower: Array, upper: Array, total: Array) -> Array:
    """The x that minimizes g'x subject to a'x = total and lower <= x <= upper."""
    # Start at the corner that makes a'x least or, if that is infinitely far, greatest.
    sign = jnp.where(jnp.isinf(jnp.where(a > 0, lower, jnp.where(a < 0, upper, 0))).any(), -1, 1)
    a, total = a * sign, total * sign
    start, end = jnp.where(a > 0, lower, upper), jnp.where(a > 0, upper, lower)
    divisor = jnp.where(a == 0, 1, a)
    capacity = jnp.where(a == 0, 0, a * (end - start))
    budget = jnp.maximum(total - jnp.sum(jnp.where(a == 0, 0, a * start)), 0)
    spent = greedy_fill(g / jnp.maximum(norm_inf(g), 1) / divisor, capacity, budget)
    x = jnp.where(spent >= capacity, end, jnp.clip(start + spent / divisor, lower, upper))
    return jnp.where(a == 0, jnp.where(g < 0, upper, lower), x)

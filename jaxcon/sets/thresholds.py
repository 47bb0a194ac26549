"""The projection onto a box cut by a plane, and the greedy solution of its LP."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import select, while_any
from jaxcon.backend.reductions import sums
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, safe_divide

# Each Newton step halves the support or the excess, so this is never reached in practice.
_MOST_PASSES = 200
_TRUSTED_STEPS = 8  # Newton steps for a knapsack before every other step is a bisection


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
    most, (lower, upper) = norm_inf(a / scale), (jnp.asarray(b, v.dtype) for b in (lower, upper))
    # An infinite bound stays as it is: times the scale, it would make the derivative in d NaN.
    low, high = (b * jnp.where(jnp.isinf(b), 1, scale) for b in (lower, upper))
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

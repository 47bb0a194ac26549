"""The projection onto a simplex: max(v - tau, 0), with tau such that it sums to the total.

That sum, the *mass* above tau, is convex and piecewise linear in tau. Both ways to find its root
keep tau as two floats, so that the mass is right to rounding however large v or its length is.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import pick
from jaxcon.backend.lockstep import knowing_batch, select, while_any
from jaxcon.backend.reductions import fused_reduce, highest, sums
from jaxcon.backend.sharding import mesh_of
from jaxcon.backend.target import on_gpu
from jaxcon.backend.tuning import LONGEST_COMPARED, MOST_BLOCKS, MOST_COMPARISONS
from jaxcon.linalg.vectors import Pair

_MOST_PASSES = 200  # each halves the support or the excess, so this is never reached in practice


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def onto_simplex(v: Array, total: Array, algorithm: str | None = None) -> Array:
    """A GPU searches, and so never waits for the host, unless that would gather a sharded v."""
    if algorithm is None and mesh_of(v) is None:
        return on_gpu(knowing_batch(_without_loop), _by_newton, v, total)
    return (_by_search if algorithm == "sort" else _by_newton)(v, total)


@onto_simplex.defjvp
def _onto_simplex_jvp(algorithm: str | None, primals: Any, tangents: Any) -> Pair:
    x, (dv, dtotal) = onto_simplex(*primals, algorithm), tangents
    support = (x > 0).astype(x.dtype)
    return x, support * (dv - (jnp.sum(support * dv) - dtotal) / jnp.maximum(jnp.sum(support), 1))


class _Threshold(NamedTuple):
    """tau = high + low, unevaluated: `(v - high) - low` is exact where v is near a huge tau."""

    high: Array
    low: Array
    support: Array  # its size at the previous tau
    settled: Array
    passes: Array


def _by_newton(v: Array, total: Array) -> Array:
    """Newton's method finds the root exactly, in a few passes (C. Michelot, 1986)."""
    (peak,) = fused_reduce(highest(v))

    def newton(tau: _Threshold) -> _Threshold:
        y = _above(v, peak, tau.high, tau.low)
        support, mass = sums((y > 0).astype(jnp.int32), jnp.maximum(y, 0))
        excess = mass - total
        high, low = _two_sum(tau.high, tau.low + excess / jnp.maximum(support, 1))
        settled = support >= tau.support  # it only shrinks, but for rounding
        return select(tau.settled, tau, _Threshold(high, low, support, settled, tau.passes + 1))

    start = _Threshold(
        *_two_sum(peak, -total), jnp.int32(len(v) + 1), jnp.bool_(False), jnp.int32(0)
    )
    tau = while_any(lambda tau: ~tau.settled & (tau.passes < _MOST_PASSES), newton, start)
    return jnp.maximum(_above(v, peak, tau.high, tau.low), 0)


def _by_search(v: Array, total: Array, compare: bool = False) -> Array:
    """Find the least entry with at most the total above it (M. Held, P. Wolfe, H. Crowder, 1974).

    Each level tries the first entry of each block of the sorted v, and goes on in the last block
    that passes. If told to `compare` all entries with all others, it needs no sort. No term of a
    mass is negative, so nothing cancels.
    """
    most, levels = jnp.finfo(v.dtype).max, math.ceil(math.log(len(v), MOST_BLOCKS))
    levels = 1 if compare else max(levels, 1)
    width = math.ceil(len(v) ** (1 / levels))
    window = jnp.pad(jnp.minimum(v, most), (0, width**levels - len(v)), constant_values=-most)
    # Entries are negated, so that the sort puts the largest first.
    window = -window if compare else lax.sort(-window, is_stable=False)
    least, mass, before = window[0], jnp.zeros((), v.dtype), jnp.int32(0)
    for level in reversed(range(levels)):
        size = width**level
        tried = window[::size]
        masses = jnp.sum(jnp.where(tried[:, None] <= window, 0, tried[:, None] - window), axis=1)
        masses += 0 if level == levels - 1 else mass + before * (tried - least)
        passes = ~(masses > total)  # NaN passes, and so reaches the result
        count = jnp.sum(passes, dtype=jnp.int32)
        best = lax.argmax(jnp.where(passes, masses, -1), 0, jnp.int32) if compare else count - 1
        least, mass = pick(tried, best), pick(masses, best)
        window = lax.dynamic_slice_in_dim(window, (count - 1) * size, size)
        before += (count - 1) * size
    return jnp.maximum(_above(v, most, -least, (mass - total) / (before + 1)), 0)


def _without_loop(batch: int, v: Array, total: Array) -> Array:
    n = len(v)
    return _by_search(v, total, compare=n <= LONGEST_COMPARED or batch * n * n <= MOST_COMPARISONS)


def _above(v: Array, peak: Any, high: Array, low: Array) -> Array:
    # The minimum keeps a product that made v from fusing with the subtraction, unrounded.
    return (jnp.minimum(v, peak) - high) - low


def _two_sum(a: Array, b: Array) -> Pair:
    """a + b and its rounding error (Knuth)."""
    both = a + b
    part = both - a
    return both, (a - (both - part)) + (b - part)

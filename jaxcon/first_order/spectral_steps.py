"""Step lengths from the last move s, and the change y that it made in the gradient.

J. Barzilai and J. Borwein (1988) give a long step, s's / s'y, and a short one, s'y / y'y. They
alternate as in ABBmin (G. Frassoldati, L. Zanni and G. Zanghirati, 2008). Under constraints, only
the part of y along the set should count in the short step. That part is the change in the projected
gradient, which is known one step later.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.linalg.vectors import dots, safe_divide

_MOST_GROWTH = 1e6
_FLAT_GROWTH = 10  # where the curvature is not positive


class Spectrum(NamedTuple):
    velocity: Array  # (n,) s / alpha, which is minus the projected gradient
    sy: Array
    long: Array
    short: Array  # from all the entries of y that moved
    shorts: Array  # (3,) the last short steps
    switch: Array  # the ratio of short to long below which a short step is taken
    longest: Array  # the inverse of the lowest recent curvature

    @classmethod
    def first(cls, x: Array) -> "Spectrum":
        zero, shorts = jnp.zeros((), x.dtype), jnp.full(3, jnp.inf, x.dtype)
        return cls(jnp.zeros_like(x), zero, zero, zero, shorts, zero + 0.5, zero)


def spectral_step(old: Spectrum, alpha: Array, s: Array, y: Array) -> tuple[Array, Spectrum]:
    """The next step length, after one of length alpha.

    Each product below has the units of f, and so stays in range where y'y would overflow.
    """
    velocity, moved = safe_divide(s, alpha), s != 0
    along = jnp.where(moved & (old.velocity != 0), velocity - old.velocity, 0)
    y = jnp.where(moved, y, 0)
    sy, ss, yy, aa = dots((s, y), (s, velocity), (y, alpha * y), (along, alpha * along))
    growth = jnp.where(sy > 0, jnp.minimum(ss / sy, _MOST_GROWTH), _FLAT_GROWTH)
    long = jnp.minimum(growth * alpha, jnp.finfo(s.dtype).max)

    short = jnp.fmax(alpha * (old.sy / aa), old.short)
    short = jnp.where((old.sy > 0) & (short > 0), short, jnp.inf)
    shorts, is_short = jnp.append(old.shorts[1:], short), (short < old.switch * old.long) & (sy > 0)

    switch = jnp.minimum(jnp.where(is_short, 0.9 * old.switch, 1.1 * old.switch), 1)
    longest = jnp.maximum(0.9 * old.longest, jnp.maximum(long, alpha))
    new = Spectrum(velocity, sy, long, alpha * (sy / yy), shorts, switch, longest)
    return jnp.where(is_short, jnp.min(shorts), long), new

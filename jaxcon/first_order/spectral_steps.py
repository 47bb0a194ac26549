"""Step lengths from the last move s, and the change y that it made in the gradient.

J. Barzilai and J. Borwein (1988) give a long step, s's / s'y, and a short one, s'y / y'y. They take
turns as in ABBmin (G. Frassoldati, L. Zanni and G. Zanghirati, 2008). Under constraints, only the
part of y along the set should count in the short step. That part is the change in the projected
gradient, which is known one step later.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.linalg.vectors import norm2, norm_inf, normalize_inf, safe_divide

_MOST_GROWTH = 1e6
_FLAT_GROWTH = 10  # where the curvature is not positive


class Spectrum(NamedTuple):
    taken: Array  # the last step length
    next: Array
    longest: Array  # the inverse of the lowest recent curvature
    shorts: Array  # (3,) the last short steps
    switch: Array  # the ratio of short to long below which a short step is taken
    velocity: Array  # (n,) s / alpha, which is minus the projected gradient
    sy: Array
    y_length: Array  # over the entries that moved
    long: Array


def first_spectrum(x: Array, alpha: Array) -> Spectrum:
    zero, shorts = jnp.zeros_like(alpha), jnp.full(3, jnp.inf, x.dtype)
    return Spectrum(alpha, alpha, zero, shorts, zero + 0.5, jnp.zeros_like(x), zero, zero, alpha)


def learn(old: Spectrum, alpha: Array, s: Array, y: Array) -> Spectrum:
    """What is known after a step of length alpha."""
    u, velocity = normalize_inf(s), safe_divide(s, alpha)
    uy = u @ y
    long = jnp.minimum(norm_inf(s) * (u @ u) / uy, _MOST_GROWTH * alpha)
    long = jnp.minimum(jnp.where(uy > 0, long, _FLAT_GROWTH * alpha), jnp.finfo(s.dtype).max)

    along = norm2(jnp.where((s != 0) & (old.velocity != 0), velocity - old.velocity, 0))
    along = jnp.minimum(along, old.y_length)
    short = jnp.square(jnp.sqrt(old.sy) / along)  # y'y alone may overflow
    short = jnp.where(short > 0, short, jnp.inf)
    shorts, mixed = jnp.append(old.shorts[1:], short), (short < old.switch * old.long) & (uy > 0)
    return Spectrum(
        taken=alpha,
        next=jnp.where(mixed, jnp.min(shorts), long),
        longest=jnp.maximum(0.9 * old.longest, jnp.maximum(long, alpha)),
        shorts=shorts,
        switch=jnp.minimum(jnp.where(mixed, 0.9 * old.switch, 1.1 * old.switch), 1),
        velocity=velocity,
        sy=uy * norm_inf(s),
        y_length=norm2(jnp.where(s != 0, y, 0)),
        long=long,
    )

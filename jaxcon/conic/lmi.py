"""A semidefinite program in the form of a linear matrix inequality, checked and scaled.

    minimize c'x  subject to  F(x) = F0 + sum(x_i F_i) is positive semidefinite

Its dual is to maximize -<F0, Y> subject to <F_i, Y> = c_i, for a positive semidefinite Y. The rows
and columns of all F are scaled alike, which changes neither the cone nor x.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import for_range
from jaxcon.core.causes import Cause, invalid_input
from jaxcon.core.precision import epsilon, precision
from jaxcon.linalg.decompositions import pseudo_inverse
from jaxcon.linalg.vectors import matvec, norm_inf, reciprocal, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Proximal
from jaxcon.sets.matrix_functions import symmetric

_SWEEPS = 40


class LMI(Proximal):
    """c'x as a function of the flat S = F(x), and infinite for any other S."""

    c: Array  # (n,)
    F0: Array  # (k * k,)
    F: Array  # (n, k * k)
    F_inverse: Array  # (k * k, n)

    @property
    def k(self) -> int:
        return math.isqrt(len(self.F0))

    def x(self, S: Array) -> Array:
        return (S - self.F0) @ self.F_inverse

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        x = self.x(v - t * matvec(self.F_inverse, self.c))
        S = self.F0 + x @ self.F
        return Point(S, self.c @ x, (v - S) / t, None)

    def _value(self, x: Array, subgradient: Array) -> Array:
        return self.c @ self.x(x)


def scaled_lmi(c: Array, F0: Array, F: Array) -> tuple[LMI, Array, Array]:
    """The problem, the factor on each entry of its matrices, and a code as from `invalid_input`."""
    both, k = jnp.vstack([F0[None], F]), len(F0)
    allowed = precision(c.dtype).asymmetry * jax.vmap(norm_inf)(both)
    finite = jnp.isfinite(norm_inf(c) + norm_inf(both))
    valid = finite & jnp.all(jax.vmap(norm_inf)(both - both.mT) <= allowed)
    code = invalid_input((~finite, Cause.SDP_NOT_FINITE), (~valid, Cause.SDP_NOT_SYMMETRIC))
    c, both = jnp.where(valid, c, 0), jnp.where(valid, jax.vmap(symmetric)(both), 0)
    scale = _balance(lax.stop_gradient(both))
    flat = (both * scale[None]).reshape(len(both), k * k)
    return LMI(c, flat[0], flat[1:], _pseudo_inverse(flat[1:])), scale, code


def _balance(F: Array) -> Array:
    """The outer product of the d with which the normalised dFd have entries of like sizes.

    Each row aims at the share that it would have if all nonzeros were equal. Unlike equal shares,
    that can be met whatever the pattern, so d does not drift.
    """

    def shares(sizes: Array) -> Array:
        return reciprocal(sizes.sum(axis=(1, 2))) @ sizes.sum(axis=2)

    def sweep(_: Array, d: Array) -> Array:
        rows = shares(jnp.abs(F) * jnp.outer(d, d)[None])
        return d * jnp.sqrt(jnp.where(rows > 0, safe_divide(wanted, rows), 1))

    wanted = shares((F != 0).astype(F.dtype))
    d = for_range(_SWEEPS, sweep, jnp.ones(F.shape[1], F.dtype))
    return jnp.outer(d, d)


def _pseudo_inverse(F: Array) -> Array:
    size = lax.stop_gradient(reciprocal(jnp.max(jnp.abs(F), axis=1)))
    return pseudo_inverse(F * size[:, None], rtol=32 * epsilon(F)) * size[None]

"""The second-order cone, norm(v[1:]) <= v[0], with the scaling of Nesterov and Todd.

The formulas are those of L. Vandenberghe, "The CVXOPT linear and quadratic cone program solvers"
(2010). A frame is a unit vector u. Its axes are (1, u) and (1, -u), and then those normal to both.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.conic.kinds.base import Kind, Scaling, Split, positive_share
from jaxcon.linalg.vectors import Pair, one_hot, or_one, signed

_HALF = 0.5**0.5


class SecondOrder(Kind):
    def centre(self) -> np.ndarray:
        return np.eye(1, self.rows)[0]

    def rotated(self, frame: Array, v: Array) -> Array:
        """By the reflection that takes u to the first axis."""
        u, along = frame, jnp.sum(frame * v[1:])
        normal = v[2:] - u[1:] * (along + signed(u[0] >= 0, v[1])) / (1 + jnp.abs(u[0]))
        return _joined(_HALF * (v[0] + along), _HALF * (v[0] - along), normal)

    def restored(self, frame: Array, v: Array) -> Array:
        u, (t, along, normal) = frame, _upright(v)
        across = jnp.sum(u[1:] * normal)
        rest = normal + u[1:] * (along - across / (1 + jnp.abs(u[0])))
        return _joined(t, along * u[0] - signed(u[0] >= 0, across), rest)

    def split(self, v: Array) -> Split:
        length, u = _direction(v[1:])
        high, low = v[0] + length, v[0] - length
        y = jnp.where(low > 0, v, jnp.maximum(high, 0) / 2 * jnp.append(jnp.ones_like(high), u))
        slopes = (high > 0).astype(v.dtype), (low > 0).astype(v.dtype)
        return Split(y, u, _joined(*slopes, jnp.full_like(v[2:], positive_share(high, low))))

    def scaling(self, s: Array, z: Array) -> Scaling:
        s_size, z_size = jnp.sqrt(_determinant(s[0], s[1:])), jnp.sqrt(_determinant(z[0], z[1:]))
        gamma = jnp.sqrt((1 + jnp.sum(s * z) / (s_size * z_size)) / 2)
        length, u = _direction((s[1:] / s_size - z[1:] / z_size) / (2 * gamma))
        boost = jnp.square(length + jnp.sqrt(1 + length * length))
        h = s_size / z_size * _joined(boost, 1 / boost, jnp.ones_like(s[2:]))
        point = _joined(*_upright(jnp.sqrt(h) * self.rotated(u, z)))
        return Scaling(u, h, (point, s_size * z_size))

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        (point, determinant), (a, b) = scaling.kept, _scaled(scaling, ds, dz)
        head, tail = jnp.sum(a * b) - mu, a[0] * b[1:] + b[0] * a[1:]
        first = (point[0] * head - jnp.sum(point[1:] * tail)) / determinant
        quotient = jnp.append(first, (tail - first * point[1:]) / point[0])
        return jnp.sqrt(scaling.h) * _joined(*_upright(quotient))

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        size = jnp.sqrt(scaling.kept[1])
        point = scaling.kept[0] / size

        def of(d: Array) -> Array:
            head = point[0] * d[0] - jnp.sum(point[1:] * d[1:])
            tail = d[1:] - (head + d[0]) / (point[0] + 1) * point[1:]
            return (jnp.sqrt(jnp.sum(tail * tail)) - head) / size

        return jnp.maximum(*map(of, _scaled(scaling, ds, dz)))


def _scaled(scaling: Scaling, ds: Array, dz: Array) -> list[Array]:
    """In the space in which s and z are one point."""
    root = jnp.sqrt(scaling.h)
    return [_joined(*_upright(d)) for d in (ds / root, dz * root)]


def _upright(v: Array) -> tuple[Array, Array, Array]:
    """From the axes (1, u) and (1, -u) to the cone's axis and u, or back."""
    return _HALF * (v[0] + v[1]), _HALF * (v[0] - v[1]), v[2:]


def _joined(first: Array, second: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], second[None], rest])


def _determinant(t: Array, v: Array) -> Array:
    length = jnp.sqrt(jnp.sum(v * v))
    return (t - length) * (t + length)


def _direction(v: Array) -> Pair:
    """The length of v, and a unit vector along it."""
    squares = jnp.sum(v * v)
    length = jnp.sqrt(or_one(squares))
    return jnp.where(squares == 0, 0, length), jnp.where(squares == 0, one_hot(v, 0, 1), v / length)

"""The exponential cone: the closure of the (x, y, z) with y exp(x / y) <= z and y > 0.

Its rays are (r, 1, exp(r)), and the search for the nearest is that of H. Friberg, Optimization
Methods and Software 38 (2023). Its barrier is

    -log(psi) - log(y) - log(z),    psi = y log(z / y) - x
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import for_range
from jaxcon.conic.kinds.nonsymmetric import Nonsymmetric, bisected, frame_at_root
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import Pair


class Exponential(Nonsymmetric):
    def centre(self) -> np.ndarray:
        return np.array([-0.827838399065679, 0.805102001584795, 1.290927709856958])

    def is_primal(self, s: Array) -> Array:
        return (s[1] > 0) & (s[2] > 0) & (_psi(s) > 0)

    def is_dual(self, z: Array) -> Array:
        return (z[0] < 0) & (z[2] > 0) & (_dual_margin(z) > 0)

    def shadow(self, s: Array) -> Array:
        (_, y, z), psi = s, _psi(s)
        return jnp.stack([-1 / psi, (jnp.log(z / y) - 1) / psi + 1 / y, (y / psi + 1) / z])

    def shadow_of_dual(self, z: Array) -> Array:
        """Newton's method rises to the p with p + log(1 + p) = margin."""
        margin = _dual_margin(z)
        p = for_range(
            5, lambda _, p: p - (p + jnp.log1p(p) - margin) * (1 + p) / (2 + p), margin / 2
        )
        y, ratio = -1 / (z[0] * p), -z[0] * (1 + p) / z[2]
        return jnp.stack([y * jnp.log(ratio) + 1 / z[0], y, y * ratio])

    def solve(self, s: Array, v: Array) -> Array:
        (_, y, z), psi = s, _psi(s)
        by_y, by_z = jnp.log(z / y) - 1, y / z
        first, second = y * (v[1] + v[0] * by_y), z * (v[2] + v[0] * by_z)
        mean, half = (first + second) / 2, (first - second) / (2 + 4 * y / psi)
        dy, dz = y * (mean + half), z * (mean - half)
        return jnp.stack([by_y * dy + by_z * dz + v[0] * psi * psi, dy, dz])

    def is_behind(self, v: Array) -> Array:
        return (v[0] >= 0) & (v[1] >= 0)

    def nearest_frame(self, v: Array) -> Pair:
        return frame_at_root(_frame_at, _nearest_ray(v), v, ())


def _psi(s: Array) -> Array:
    return s[1] * jnp.log(s[2] / s[1]) - s[0]


def _dual_margin(z: Array) -> Array:
    return 1 - z[1] / z[0] - jnp.log(-z[0] / z[2])


def _frame_at(r: Array, _: tuple[()]) -> Pair:
    fall, rise = jnp.exp(-jnp.maximum(r, 0)), jnp.exp(jnp.minimum(r, 0))
    ray, normal = jnp.stack([r * fall, fall, rise]), jnp.stack([rise, (1 - r) * rise, -fall])
    ray_length, normal_length = jnp.sqrt(jnp.sum(ray * ray)), jnp.sqrt(jnp.sum(normal * normal))
    ray, normal = ray / ray_length, normal / normal_length
    twist = jnp.square((rise * rise + (1 + r * r) * fall * fall) / normal_length)
    curvature = twist / (ray_length * normal_length) * jnp.exp(jnp.clip(r, -40, 40))
    return jnp.stack([ray, normal, jnp.cross(ray, normal)]), curvature


def _nearest_ray(v: Array) -> Array:
    (x, y, z), far = lax.stop_gradient(v), 1 / epsilon(v)

    def is_above(t: Array) -> Array:
        r = jnp.sinh(t)
        a, b, e = jnp.maximum((r - 1) * x + y, 0), jnp.maximum(x - r * y, 0), jnp.exp(-jnp.abs(r))
        return jnp.where(r > 0, a - b * e * e, a * e * e - b) > z * e * (r * r - r + 1)

    ends = jnp.where(x > 0, 1 - y / x, -far), jnp.where(y > 0, x / y, far)
    low, high = (jnp.arcsinh(jnp.clip(end, -far, far)) for end in ends)
    return jnp.sinh(bisected(is_above, low, high, jnp.finfo(v.dtype).nmant + 7))

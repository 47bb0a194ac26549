"""The exponential cone: the closure of the (x, y, z) with y exp(x / y) <= z and y > 0.

Its rays are (r, 1, exp(r)), and the projection is a search for r (H. Friberg, Optimization Methods
and Software 38, 2023). It is not its own dual, so the scaling and the corrector are those of
J. Dahl and E. Andersen, Mathematical Programming 194 (2022), for the barrier

    -log(psi) - log(y) - log(z),    psi = y log(z / y) - x

A frame is an orthogonal 3 x 3 matrix.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import for_range
from jaxcon.conic.kinds.base import Kind, Scaling, Split
from jaxcon.core.precision import epsilon, precision
from jaxcon.engine.implicit import root
from jaxcon.linalg.vectors import Pair, or_one, signed

_CAUTION = 1.1  # against a symmetric cone, how much further a step stays from the boundary
_SHORTEST, _LONGEST, _HALVINGS = 1e-5, 2.0, 12  # of the search for the longest step
_ROTATIONS = 15


class Exponential(Kind):
    @property
    def degree(self) -> int:
        return 3

    def centre(self) -> np.ndarray:
        return np.array([-0.827838399065679, 0.805102001584795, 1.290927709856958])

    def rotated(self, frame: Array, v: Array) -> Array:
        return jnp.sum(frame * v, axis=1)

    def restored(self, frame: Array, v: Array) -> Array:
        return jnp.sum(frame * v[:, None], axis=0)

    def split(self, v: Array) -> Split:
        """-v is a point of the cone, less the projection that is wanted."""
        inside, polar, behind = _is_dual(v), _is_primal(-v), (v[0] >= 0) & (v[1] >= 0)
        curved = ~(inside | polar | behind)
        point = jnp.where(curved, -v, jnp.ones_like(v))
        r = _nearest_ray(point)
        frame, curvature = _frame_at(r)
        along, off = (jnp.maximum(jnp.sum(axis * point), 0) for axis in frame[:2])
        bend = off * curvature / or_one(off * curvature + along)
        on_surface = Split(-off * frame[1], frame, jnp.stack([0 * bend, 1 + 0 * bend, bend]))

        kept = inside | (behind & ~polar & (v > 0) & np.array([False, True, True]))
        flat = Split(jnp.where(kept, v, 0), jnp.eye(3, dtype=v.dtype), kept.astype(v.dtype))
        return jax.tree.map(lambda a, b: jnp.where(curved, a, b), on_surface, flat)

    def scaling(self, s: Array, z: Array) -> Scaling:
        """The inverse of H is RR', which takes s to z, and z's shadow to that of s."""
        mu = jnp.sum(s * z) / 3
        ds, dz = s - mu * _shadow_of_dual(z), z - mu * _shadow(s)
        # On the central path those vanish, and the barrier's own Hessian serves.
        other = jnp.stack([0 * mu, s[2], -s[1]])
        is_apart = jnp.sum(ds * dz) > 10 * epsilon(s) ** 0.5 * mu
        ds, dz = jnp.where(is_apart, ds, _solve(s, other) / mu), jnp.where(is_apart, dz, other)
        axis = jnp.cross(s, ds)
        axis /= jnp.max(jnp.abs(axis))
        weights = 3 * mu, jnp.sum(ds * dz), jnp.sum(axis * _solve(s, axis)) / mu
        rows = _orthogonalized(jnp.stack([z, dz, axis]) * lax.rsqrt(jnp.stack(weights))[:, None])
        h = 1 / jnp.sum(rows * rows, axis=1)
        return Scaling(rows * jnp.sqrt(h)[:, None], h, (s, z))

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        s, (ds, dz) = scaling.kept[0], (self.restored(scaling.frame, d) for d in (ds, dz))
        third = jax.jvp(lambda s: jax.jvp(_shadow, (s,), (ds,))[1], (s,), (_solve(s, dz),))[1]
        return scaling.h * self.rotated(scaling.frame, third / 2 - mu * _shadow(s))

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        (s, z), (ds, dz) = scaling.kept, (self.restored(scaling.frame, d) for d in (ds, dz))

        def is_outside(log_t: Array) -> Array:
            return ~(_is_primal(s + jnp.exp(log_t) * ds) & _is_dual(z + jnp.exp(log_t) * dz))

        low, high = (jnp.full_like(s[0], np.log(t)) for t in (_SHORTEST, _LONGEST))
        return _CAUTION * jnp.exp(-_bisected(is_outside, low, high, _HALVINGS))

    def sizes(self, terms: Array) -> Array:
        """z may be far larger than x and y, and must not hide their errors."""
        return terms + precision(terms.dtype).cancellation * jnp.max(terms)


def _psi(s: Array) -> Array:
    return s[1] * jnp.log(s[2] / s[1]) - s[0]


def _dual_margin(z: Array) -> Array:
    return 1 - z[1] / z[0] - jnp.log(-z[0] / z[2])


def _is_primal(s: Array) -> Array:
    return (s[1] > 0) & (s[2] > 0) & (_psi(s) > 0)


def _is_dual(z: Array) -> Array:
    return (z[0] < 0) & (z[2] > 0) & (_dual_margin(z) > 0)


def _shadow(s: Array) -> Array:
    """Minus the barrier's gradient."""
    (_, y, z), psi = s, _psi(s)
    return jnp.stack([-1 / psi, (jnp.log(z / y) - 1) / psi + 1 / y, (y / psi + 1) / z])


def _shadow_of_dual(z: Array) -> Array:
    """The s whose shadow is z. Newton's method rises to the p with p + log(1 + p) = margin."""
    margin = _dual_margin(z)
    p = for_range(5, lambda _, p: p - (p + jnp.log1p(p) - margin) * (1 + p) / (2 + p), margin / 2)
    y, ratio = -1 / (z[0] * p), -z[0] * (1 + p) / z[2]
    return jnp.stack([y * jnp.log(ratio) + 1 / z[0], y, y * ratio])


def _solve(s: Array, a: Array) -> Array:
    """a, times the inverse of the barrier's Hessian."""
    (_, y, z), psi = s, _psi(s)
    by_y, by_z = jnp.log(z / y) - 1, y / z
    first, second = y * (a[1] + a[0] * by_y), z * (a[2] + a[0] * by_z)
    mean, half = (first + second) / 2, (first - second) / (2 + 4 * y / psi)
    dy, dz = y * (mean + half), z * (mean - half)
    return jnp.stack([by_y * dy + by_z * dz + a[0] * psi * psi, dy, dz])


def _orthogonalized(rows: Array) -> Array:
    """Orthogonal rows with the same sum of outer products, by Jacobi's rotations."""

    def rotate(_: Array, rows: Array) -> Array:
        a, b, c = rows
        product, difference = 2 * jnp.sum(a * b), jnp.sum(b * b - a * a)
        run = jnp.abs(difference) + jnp.hypot(product, difference)
        tangent = signed(difference >= 0, product) / or_one(run)
        cosine = lax.rsqrt(1 + tangent * tangent)
        return jnp.stack([cosine * (b + tangent * a), c, cosine * (a - tangent * b)])

    return for_range(_ROTATIONS, rotate, rows)


def _frame_at(r: Array) -> Pair:
    """The ray, the outer normal and the third axis there, and the curvature along the third."""
    fall, rise = jnp.exp(-jnp.maximum(r, 0)), jnp.exp(jnp.minimum(r, 0))
    ray, normal = jnp.stack([r * fall, fall, rise]), jnp.stack([rise, (1 - r) * rise, -fall])
    ray_length, normal_length = jnp.sqrt(jnp.sum(ray * ray)), jnp.sqrt(jnp.sum(normal * normal))
    ray, normal = ray / ray_length, normal / normal_length
    twist = jnp.square((rise * rise + (1 + r * r) * fall * fall) / normal_length)
    curvature = twist / (ray_length * normal_length) * jnp.exp(jnp.clip(r, -40, 40))
    return jnp.stack([ray, normal, jnp.cross(ray, normal)]), curvature


def _nearest_ray(v: Array) -> Array:
    """The r for which v is a positive mix of the ray and its normal."""
    (x, y, z), far = lax.stop_gradient(v), 1 / epsilon(v)

    def is_above(t: Array) -> Array:
        r = jnp.sinh(t)
        a, b, e = jnp.maximum((r - 1) * x + y, 0), jnp.maximum(x - r * y, 0), jnp.exp(-jnp.abs(r))
        return jnp.where(r > 0, a - b * e * e, a * e * e - b) > z * e * (r * r - r + 1)

    ends = jnp.where(x > 0, 1 - y / x, -far), jnp.where(y > 0, x / y, far)
    low, high = (jnp.arcsinh(jnp.clip(end, -far, far)) for end in ends)
    r = jnp.sinh(_bisected(is_above, low, high, jnp.finfo(v.dtype).nmant + 7))

    def off_plane(r: Array, v: Array) -> Array:
        return jnp.sum(_frame_at(r)[0][2] * v)

    def solvers(r: Array, v: Array) -> Any:
        slope = jax.grad(off_plane)(r, v)
        return (lambda b: b / slope,) * 2

    return root(off_plane, solvers, r, v, None)


def _bisected(is_above: Callable[[Array], Array], low: Array, high: Array, count: int) -> Array:
    def halve(_: Array, ends: Pair) -> Pair:
        middle = (ends[0] + ends[1]) / 2
        above = is_above(middle)
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return for_range(count, halve, (low, high))[0]

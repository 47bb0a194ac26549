"""What the cones of three rows that are not their own duals have in common.

The scaling and the corrector are those of J. Dahl and E. Andersen, Mathematical Programming 194
(2022), for a barrier of degree 3. The rays of the surface have one parameter r, so the projection
is a search for r. A frame is an orthogonal 3 x 3 matrix.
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


class Nonsymmetric(Kind):
    def is_primal(self, s: Array) -> Array:
        """Whether it is in the interior."""
        raise NotImplementedError

    def is_dual(self, z: Array) -> Array:
        raise NotImplementedError

    def shadow(self, s: Array) -> Array:
        """Minus the barrier's gradient."""
        raise NotImplementedError

    def shadow_of_dual(self, z: Array) -> Array:
        """The s whose shadow is z."""
        raise NotImplementedError

    def solve(self, s: Array, v: Array) -> Array:
        """v, times the inverse of the barrier's Hessian."""
        raise NotImplementedError

    def is_behind(self, v: Array) -> Array:
        """Whether the projection on the dual cone just keeps the last two entries, if positive."""
        raise NotImplementedError

    def nearest_frame(self, v: Array) -> Pair:
        """For a v that is a positive mix of a ray and its outer normal: those two and the third
        axis, and the curvature along that."""
        raise NotImplementedError

    @property
    def degree(self) -> int:
        return 3

    def rotated(self, frame: Array, v: Array) -> Array:
        return jnp.sum(frame * v, axis=1)

    def restored(self, frame: Array, v: Array) -> Array:
        return jnp.sum(frame * v[:, None], axis=0)

    def split(self, v: Array) -> Split:
        """-v is a point of the cone, less the projection that is wanted."""
        inside, polar, behind = self.is_dual(v), self.is_primal(-v), self.is_behind(v)
        curved = ~(inside | polar | behind)
        point = jnp.where(curved, -v, jnp.ones_like(v))
        frame, curvature = self.nearest_frame(point)
        along, off = (jnp.maximum(jnp.sum(axis * point), 0) for axis in frame[:2])
        bend = off * curvature / or_one(off * curvature + along)
        on_surface = Split(-off * frame[1], frame, jnp.stack([0 * bend, 1 + 0 * bend, bend]))

        kept = inside | (behind & ~polar & (v > 0) & np.array([False, True, True]))
        flat = Split(jnp.where(kept, v, 0), jnp.eye(3, dtype=v.dtype), kept.astype(v.dtype))
        return jax.tree.map(lambda a, b: jnp.where(curved, a, b), on_surface, flat)

    def scaling(self, s: Array, z: Array) -> Scaling:
        """The inverse of H is RR', which takes s to z, and z's shadow to that of s."""
        mu = jnp.sum(s * z) / 3
        ds, dz = s - mu * self.shadow_of_dual(z), z - mu * self.shadow(s)
        # On the central path those vanish, and the barrier's own Hessian serves.
        other = jnp.stack([0 * mu, s[2], -s[1]])
        is_apart = jnp.sum(ds * dz) > 10 * epsilon(s) ** 0.5 * mu
        ds, dz = jnp.where(is_apart, ds, self.solve(s, other) / mu), jnp.where(is_apart, dz, other)
        axis = jnp.cross(s, ds)
        axis /= jnp.max(jnp.abs(axis))
        weights = 3 * mu, jnp.sum(ds * dz), jnp.sum(axis * self.solve(s, axis)) / mu
        rows = _orthogonalized(jnp.stack([z, dz, axis]) * lax.rsqrt(jnp.stack(weights))[:, None])
        h = 1 / jnp.sum(rows * rows, axis=1)
        return Scaling(rows * jnp.sqrt(h)[:, None], h, (s, z))

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        s, (ds, dz) = scaling.kept[0], (self.restored(scaling.frame, d) for d in (ds, dz))
        third = jax.jvp(lambda s: jax.jvp(self.shadow, (s,), (ds,))[1], (s,), (self.solve(s, dz),))[
            1
        ]
        return scaling.h * self.rotated(scaling.frame, third / 2 - mu * self.shadow(s))

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        (s, z), (ds, dz) = scaling.kept, (self.restored(scaling.frame, d) for d in (ds, dz))

        def is_outside(log_t: Array) -> Array:
            return ~(
                self.is_primal(s + jnp.exp(log_t) * ds) & self.is_dual(z + jnp.exp(log_t) * dz)
            )

        low, high = (jnp.full_like(s[0], np.log(t)) for t in (_SHORTEST, _LONGEST))
        return _CAUTION * jnp.exp(-bisected(is_outside, low, high, _HALVINGS))

    def sizes(self, terms: Array) -> Array:
        """One entry may be far larger than the others, and must not hide their errors."""
        return terms + precision(terms.dtype).cancellation * jnp.max(terms)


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


def frame_at_root(frame_at: Callable[[Array, Any], Pair], r: Array, v: Array, shape: Any) -> Pair:
    """`frame_at(r, shape)`, with the derivative of the r for which v has no third component."""

    def off_plane(r: Array, data: Any) -> Array:
        return jnp.sum(frame_at(r, data[1])[0][2] * data[0])

    def solvers(r: Array, data: Any) -> Any:
        slope = jax.grad(off_plane)(r, data)
        return (lambda b: b / slope,) * 2

    return frame_at(root(off_plane, solvers, r, (v, shape), None), shape)


def bisected(is_above: Callable[[Array], Array], low: Array, high: Array, count: int) -> Array:
    def halve(_: Array, ends: Pair) -> Pair:
        middle = (ends[0] + ends[1]) / 2
        above = is_above(middle)
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return for_range(count, halve, (low, high))[0]

"""The Newton system of the central path, for the interior-point method and for smoothing.

    Px + q + C'y = 0,    +-(Cx - bound) + s = 0,    sz = mu

Eliminating s and z leaves P + C'WC, with W = z / s. Small proximal terms on both x and z keep that
definite and W finite, whatever the rank of P and of the equalities (R. Schwan et al., "PIQP",
2023). Iterative refinement takes them out of the step again.

A soft side has a second pair, its violation t and that one's multiplier zeta:

    +-(Cx - bound) + s - t = 0,    z + zeta = penalty + quadratic t,    t zeta = mu

Those are eliminated first, which only lowers the side's W.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import for_range, while_each
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon
from jaxcon.linalg import vectors
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, or_one, safe_divide
from jaxcon.qp.setup.factors import Augmented, factor_of
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared

_SOLVES = 4
_KEEN = 0.25  # a second attempt lowers the rows' proximal term by this power of epsilon
_OUTLIER = 100  # against the geometric mean of the costs


class Sides(NamedTuple):
    """Each row as two constraints, Cx <= upper and -Cx <= -lower. An equality is just the first.

    With soft rows, all (2, k) arrays here have two more rows, for the pairs of t and zeta.
    """

    bound: Array  # (2, k) their right-hand sides, or 0
    slack: Array  # (2, k) whether each is an inequality
    equal: Array  # (2, k) where z has either sign, and s is zero
    free: Any = False  # where t has either sign, and zeta is zero: the penalty is only quadratic

    @property
    def present(self) -> Array:
        return self.slack | self.equal | self.free

    def seen(self, z: Array) -> Array:
        """The multiplier of each side. Those of an equality are z and -z."""
        return jnp.where(self.equal[0], both(z[0]), z[:2])

    def joined(self, t: Array, sign: int = -1) -> Array:
        """The violation of each side. An equality has both."""
        return jnp.where(self.equal[0], jnp.stack([t[0] + sign * t[1], jnp.zeros_like(t[0])]), t)


class Iterate(NamedTuple):
    x: Array  # (n,)
    s: Array  # (2, k) zero where there is no inequality
    z: Array  # (2, k) zero where there is no constraint

    @property
    def y(self) -> Array:
        return self.z[0] - self.z[1]


class System(NamedTuple):
    """The three equations, linearised at a point."""

    problem: Prepared
    sides: Sides
    point: Iterate
    q: Array
    dual: Array  # (n,) the residual of the first equation, and
    primal: Array  # (2, k) that of the second
    solve: Callable[[Array, Array, Array], Iterate]  # from three residuals to the step to zero


def sides_of(problem: Prepared) -> Sides:
    bound, equal = jnp.stack([problem.upper, -problem.lower]), problem.lower == problem.upper
    slack, equal = jnp.isfinite(bound) & ~equal, jnp.stack([equal, jnp.zeros_like(equal)])
    hard = Sides(jnp.where(slack | equal, bound, 0), slack, equal)
    if (soft := problem.softness) is None:
        return hard
    paired = jnp.isfinite(bound) & soft.is_soft & (soft.penalty > 0)
    free, none = hard.present & (soft.penalty == 0), jnp.zeros_like(slack)
    second = jnp.where(paired, soft.penalty, 0), paired, none, free
    return Sides(*map(jnp.vstack, zip((*hard[:3], none), second, strict=True)))


def both(v: Array) -> Array:
    return jnp.stack([v, -v])


def linear_part(problem: Prepared, sides: Sides, point: Iterate) -> Pair:
    """Px + C'y, and +-Cx + s."""
    matrices, (x, s, z) = problem.matrices, point
    rows = both(matrices.C_dot(x)) + s[:2]
    if (soft := problem.softness) is not None:
        weights = sides.seen(z) + z[2:] - soft.curvature * s[2:]
        rows = jnp.vstack([rows - sides.joined(s[2:]), weights])
    return matvec(matrices.P, x) + matrices.Ct_dot(point.y), jnp.where(sides.present, rows, 0)


def complementarity(sides: Sides, point: Iterate) -> Array:
    """The mean of the products sz."""
    return safe_divide(jnp.sum(point.s * point.z), jnp.sum(sides.slack, dtype=point.s.dtype))


def magnitudes(problem: Prepared, point: Iterate) -> Pair:
    """The sizes of x and y in equilibrated units, with floors from the data."""
    matrices, (x_scale, y_scale) = problem.matrices, problem.scales()
    x_size = vectors.rms(point.x / matrices.column_scale)
    y_size = vectors.rms(point.y * matrices.row_size)
    return x_size + x_scale / 1000, y_size + y_scale


def damped_step(sides: Sides, point: Iterate, d: Iterate, share: float) -> Iterate:
    """A primal and a dual step, each full or else this share of the way to the nearest zero."""
    primal, dual = (
        share / jnp.max(jnp.where(sides.slack, safe_divide(-dv, v), 0), initial=share)
        for v, dv in ((point.s, d.s), (point.z, d.z))
    )
    return Iterate(point.x + primal * d.x, point.s + primal * d.s, point.z + dual * d.z)


class _Violations(NamedTuple):
    """The two equations of t and zeta, linearised."""

    t: Array  # (2, k) 1 where zeta is zero, so that it stays zero
    zeta: Array
    curvature: Array
    scale: Array

    @classmethod
    def at(cls, sides: Sides, point: Iterate, curvature: Array) -> "_Violations":
        t, zeta = jnp.where(point.z[2:] == 0, 1, point.s[2:]), point.z[2:]
        return cls(t, zeta, curvature, jnp.where(sides.present[2:], 1 / (zeta + curvature * t), 0))

    def step(self, dz: Array, weights: Array, products: Array) -> Pair:
        """dt and dzeta, from dz and the two residuals."""
        dt = (self.t * (dz + weights) - products) * self.scale
        return dt, -(self.zeta * (dz + weights) + self.curvature * products) * self.scale


def linearize(
    problem: Prepared, sides: Sides, point: Iterate, q: Array, augmented: bool = False
) -> System:
    matrices, (x, s, z), stiffness = problem.matrices, point, _stiffness(problem, point)
    # Only the normal equations need proximal terms far above rounding. On the inequalities, they
    # also lend an interior to a set that has none.
    eps, size = epsilon(x), or_one(matrices.row_size)
    least = eps**0.5 * (1 if matrices.retry is None else jnp.where(matrices.retry, eps**_KEEN, 1))
    delta = (4 * eps * sides.equal[:2] if augmented else least) * size**2 / stiffness
    proximal = eps ** (1.5 if augmented else 0.75) * stiffness
    rho, second = proximal / matrices.column_scale**2, None
    if problem.softness is not None:
        second = _Violations.at(sides, point, problem.softness.curvature + proximal / size**2)
        delta += sides.joined(second.t * second.scale, sign=1)
    # With s = 0 and z = 1, the third equation says that ds = 0.
    s, z, slack = s[:2], jnp.where(sides.equal, 1, z)[:2], sides.slack[:2]
    scale = jnp.where(s + delta * z > 0, 1 / (s + delta * z), 0)
    W = jnp.sum(z * scale, axis=0)
    factor = Augmented.of(matrices, W, rho) if augmented else factor_of(matrices, W, rho)

    def solve(dual: Array, primal: Array, products: Array) -> Iterate:
        def refine(_: Array, d: Iterate) -> Iterate:
            r, p = jax.tree.map(jnp.add, (dual, primal), linear_part(problem, sides, d))
            c = jnp.where(sides.slack, products, 0)
            if second is not None:
                rest = p[2:], c[2:] + point.z[2:] * d.s[2:] + second.t * d.z[2:]
                p = p[:2] - sides.joined(second.step(jnp.zeros_like(s), *rest)[0])
            c = c[:2] + z * d.s[:2] + s * d.z[:2]
            known = (z * p - c) * scale
            dx, Cdx = factor.solve(matrices, r, known[0] - known[1])
            ds = jnp.where(slack, -(c * delta + s * (p + both(Cdx))) * scale, 0)
            dz = known + z * scale * both(Cdx)
            if second is not None:
                dt, dzeta = second.step(sides.seen(dz), *rest)
                ds, dz = jnp.vstack([ds, dt]), jnp.vstack([dz, dzeta])
            return Iterate(d.x + dx, d.s + ds, d.z + dz)

        zero = jax.tree.map(jnp.zeros_like, point)
        if matrices.plan is None:
            return for_range(_SOLVES, refine, zero)
        return _until_settled(functools.partial(refine, jnp.int32(0)), zero, matrices)

    dual, primal = linear_part(problem, sides, point)
    return System(problem, sides, point, q, dual + q, primal - sides.bound, solve)


def _until_settled(refine: Callable[[Iterate], Iterate], d: Iterate, matrices: Matrices) -> Iterate:
    """Refine until the step stops moving. Where the fill is small, the solves are most work."""

    def step(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        old, new = carry[0], refine(carry[0])
        parts = (old.x, new.x, 1 / matrices.column_scale), (old.z, new.z, matrices.row_size)
        moved = [norm_inf((b - a) * unit) > settled * norm_inf(b * unit) for a, b, unit in parts]
        return new, moved[0] | moved[1]

    settled = epsilon(d.x) ** 0.3
    return while_each(lambda carry: carry[1], step, (d, jnp.bool_(True)), _SOLVES)[0]


def _stiffness(problem: Prepared, point: Iterate) -> Array:
    """The size of y over that of x, in equilibrated units."""
    (x_size, y_size), (x_scale, y_scale) = magnitudes(problem, point), problem.scales()
    stiffness = jnp.sqrt(y_size / x_size) * jnp.sqrt(y_scale / x_scale)
    # A few huge costs would make the proximal term hold back every variable.
    usual = _OUTLIER * geometric_mean(problem.q * problem.matrices.column_scale, problem.q != 0)
    return stiffness * jnp.where(problem.cost > 0, jnp.minimum(usual / y_scale, 1), 1)

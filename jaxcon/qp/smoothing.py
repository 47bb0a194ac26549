"""A QP's solution with a logarithmic barrier of weight mu, whose derivative is smooth.

That is the point of the central path at which each slack times its multiplier is mu. As in K. Tracy
and Z. Manchester, "On the differentiability of the primal-dual interior-point method" (2024), it is
found by primal-dual Newton steps from the exact solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.decompositions import symmetric_solver
from jaxcon.core.implicit import root
from jaxcon.core.layout import Layout, flat
from jaxcon.core.linalg import epsilon, inverse, ratio, scattered, top
from jaxcon.core.lockstep import repeat, select
from jaxcon.core.reductions import typical
from jaxcon.qp.newton import both

_MOST_STEPS = 40
_TO_BOUNDARY = 0.99
_THIN = 1e-8  # a slack, against its terms, below which a row is really an equality
_SETTLED = 0.1  # a relative error that only a missing or singular path leaves


class _Data(NamedTuple):
    P: Array
    q: Array
    C: Array  # (k, n)
    bounds: Array  # (2, k) upper and lower, with 0 for an absent one
    has: Array  # (2, k) whether each is the bound of an inequality
    equal: Array  # (k,)
    mu: Array


class _Point(NamedTuple):
    x: Array  # (n,)
    s: Array  # (2, k) slacks, 1 where there is no bound
    z: Array  # (2, k) their multipliers
    nu: Array  # (k,) those of the equalities

    @property
    def y(self) -> Array:
        return self.z[0] - self.z[1] + self.nu


def smoothed(
    P: Array,
    q: Array,
    C: Array,
    lower: Array,
    upper: Array,
    x: Array,
    y: Array,
    alive: Array,
    mu: Array,
) -> tuple[Array, Array, Array]:
    """From one problem's solution: x and y on the central path, and whether they were found."""
    bounds, equal = jnp.stack([upper, lower]), lower == upper
    present = jnp.isfinite(bounds)
    has = present & ~equal & jnp.any(C != 0, axis=1)
    data = _Data(P, q, C, jnp.where(present, bounds, 0), has, equal, mu)
    point, found = _centre(lax.stop_gradient(data), x, y, alive)
    found &= alive & _is_regular(point, lax.stop_gradient(data))
    layout = Layout.of(point)

    def residual(z: Array, data: _Data) -> Array:
        return flat(_residual(layout.tree(z), data))

    def solvers(z: Array, data: _Data) -> tuple[Any, Any]:
        newton = _newton_solver(layout.tree(z), data)

        def solve(b: Array) -> Array:
            return flat(newton(layout.tree(b)))

        return solve, lambda b: jax.linear_transpose(solve, b)(b)[0]

    point = layout.tree(root(residual, solvers, flat(point), data, found))
    return point.x, point.y, found


def _residual(point: _Point, data: _Data) -> _Point:
    x, s, z, nu = point
    excess = data.C @ x - data.bounds
    return _Point(
        data.P @ x + data.q + point.y @ data.C,
        jnp.where(data.has, jnp.stack([excess[0], -excess[1]]) + s, s - 1),
        jnp.where(data.has, s * z - data.mu, z),
        jnp.where(data.equal, excess[0], nu),
    )


def _newton_solver(point: _Point, data: _Data) -> Any:
    """The inverse of the residual's Jacobian, by an LU factorisation in x and y."""
    (_, s, z, _), (P, _, C, _, has, equal, _) = point, data
    eps, n = epsilon(P), len(P)
    weights = jnp.where(has, z / s, 0)
    D = weights.sum(axis=0)
    curvature = jnp.diag(P) + D @ C**2
    curvature = jnp.where(curvature > 0, curvature, typical(curvature, curvature > 0))
    unit = lax.rsqrt(curvature)
    size = jnp.sqrt(C**2 @ unit**2)
    per_row = jnp.where((equal | (D > 0)) & (size > 0), inverse(size), 0)
    softness = jnp.where(per_row > 0, jnp.where(equal, 0, per_row**2 * inverse(D)), 1)
    N = per_row[:, None] * C * unit
    K = jnp.block([[unit[:, None] * P * unit, N.T], [N, -jnp.diag(softness)]])
    # A touch of regularisation keeps flat directions and dependent equalities finite.
    shift = jnp.append(jnp.ones_like(unit), -16 * equal.astype(P.dtype))
    shifted_solve = symmetric_solver(K + jnp.diag(4 * eps * shift))

    def solve(b: _Point) -> _Point:
        known = jnp.where(has, (b.z - z * b.s) / s, b.z)
        free_nu = jnp.where(equal, 0, b.nu)
        r = unit * (b.x - (known[0] - known[1] + free_nu) @ C)
        r = jnp.append(r, jnp.where(equal, per_row * b.nu, 0))
        found = shifted_solve(r)
        for _ in range(2):  # refinement takes the regularisation out again
            found += shifted_solve(r - K @ found)
        dx, dy = unit * found[:n], per_row * found[n:]
        Cdx = jnp.where(equal, 0, dy * inverse(D))  # more accurate than the product, on a stiff row
        ds, dz = b.s - jnp.where(has, both(Cdx), 0), known + weights * both(Cdx)
        return _Point(dx, ds, dz, jnp.where(equal, dy, free_nu))

    return solve


def _centre(data: _Data, x: Array, y: Array, alive: Array) -> tuple[_Point, Array]:
    has, mu = data.has, data.mu
    excess = data.C @ x - data.bounds
    s, z = jnp.maximum(jnp.stack([-excess[0], excess[1]]), 0), jnp.maximum(both(y), 0)
    # Of each slack and its multiplier one is zero, and gets the value that makes their product mu.
    usual = typical(s.ravel(), (has & (z == 0) & (s > 0)).ravel())
    s = jnp.where(z > 0, jnp.minimum(mu * inverse(z), usual), jnp.maximum(s, usual / 1000))
    start = _Point(x, jnp.where(has, s, 1), jnp.where(has, mu / s, 0), jnp.where(data.equal, y, 0))

    def busy(carry: tuple[_Point, Array, Array]) -> Array:
        return alive & (carry[1] > epsilon(x) ** 0.5) & (carry[2] < _MOST_STEPS)

    def step(carry: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point = carry[0]
        d = _newton_solver(point, data)(_residual(point, data))
        falls = jnp.where(has, jnp.stack([ratio(d.s, point.s), ratio(d.z, point.z)]), 0)
        t = _TO_BOUNDARY / jnp.maximum(jnp.max(falls), _TO_BOUNDARY)
        new = jax.tree.map(lambda a, b: a - t * b, point, d)
        return select(busy(carry), (new, top(falls), carry[2] + 1), carry)

    point, change, _ = repeat(busy, step, (start, jnp.ones_like(mu), jnp.int32(0)))
    # Along a flat direction the barrier pushes x on, until the rounding of P holds it.
    moved = jnp.abs(point.x - x)
    drifted = epsilon(x) * (moved @ jnp.abs(data.P) @ moved) > _SETTLED * mu
    return point, (change < _SETTLED) & ~drifted


def _is_regular(point: _Point, data: _Data) -> Array:
    """Whether the set has an interior beyond rounding, and the barrier no flat direction."""
    terms = jnp.abs(data.C) @ jnp.abs(point.x) + jnp.abs(data.bounds)
    roomy = jnp.all(~data.has | (point.s > max(8 * epsilon(terms), _THIN) * terms))
    push = jax.tree.map(jnp.zeros_like, point)._replace(x=scattered(point.x, 0))
    d = _newton_solver(point, data)(push)
    return roomy & (top(data.P @ d.x + d.y @ data.C - push.x) < _SETTLED)

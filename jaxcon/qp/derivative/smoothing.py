"""A QP's solution with a logarithmic barrier of weight mu, whose derivative is smooth.

That is the point of the central path at which each slack times its multiplier is mu. As in K. Tracy
and Z. Manchester, "On the differentiability of the primal-dual interior-point method" (2024), it is
found by primal-dual Newton steps from the exact solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.layout import Layout, flat
from jaxcon.backend.lockstep import while_each
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon
from jaxcon.engine.implicit import root
from jaxcon.linalg.operators import dense
from jaxcon.linalg.vectors import norm_inf, random_probe, reciprocal, safe_divide
from jaxcon.qp.interior_point import newton
from jaxcon.qp.interior_point.newton import Iterate, Sides, System
from jaxcon.qp.interior_point.start import with_pairs
from jaxcon.qp.setup.matrices import unfactored
from jaxcon.qp.setup.prepared import Prepared

_MOST_STEPS = 40
_TO_BOUNDARY = 0.99
_THIN = 1e-8  # a slack, against its terms, below which a row is really an equality
_SETTLED = 0.1  # a relative error that only a missing or singular path leaves


class _Path(NamedTuple):
    problem: Prepared
    sides: Sides
    mu: Array

    def system(self, point: Iterate) -> System:
        return newton.linearize(self.problem, self.sides, point, self.problem.q, augmented=True)


def smoothed(data: tuple[Any, ...], x: Array, y: Array, alive: Array, mu: Array) -> list[Array]:
    """From one problem's solution: x and y on the central path, and whether they were found."""
    P, A, (q, lower, upper, softness) = dense(data[0]).astype(x.dtype), dense(data[1]), data[2:]
    matrices = unfactored(*lax.stop_gradient((P, A)), len(y) > len(A), by_products=False)
    matrices, cost = matrices._replace(P=(P + P.T) / 2, A=A), norm_inf(q * matrices.column_scale)
    problem = Prepared(matrices, q, lower, upper, 0 * cost, cost, matrices.status, softness)
    sides = newton.sides_of(problem)
    counts = (matrices.row_size > 0) | (softness is not None and softness.is_soft)
    path = _Path(problem, sides._replace(slack=sides.slack & counts), mu)
    point, found = _centre(lax.stop_gradient(path), x, y, alive)
    found &= alive & _is_regular(lax.stop_gradient(path), point)
    layout = Layout.of(point)

    def residual(z: Array, path: _Path) -> Array:
        """In this order and form, its Jacobian is symmetric."""
        point, slack = layout.tree(z), path.sides.slack
        dual, primal = newton.linear_part(path.problem, path.sides, point)
        s, z = _exchanged(point.s, point.z, 1)
        centring = jnp.where(slack, z - path.mu / jnp.where(slack, s, 1), 0)
        return flat((dual + path.problem.q, *_exchanged(centring, primal - path.sides.bound, -1)))

    def solvers(z: Array, path: _Path) -> tuple[Any, Any]:
        system = path.system(layout.tree(z))

        def solve(b: Array) -> Array:
            dual, first, second = layout.tree(-b)
            centring, primal = _exchanged(first, second, -1)
            s, _ = _exchanged(system.point.s, system.point.z, 1)
            return flat(system.solve(dual, primal, s * centring))

        return solve, solve

    point = layout.tree(root(residual, solvers, flat(point), path, found))
    return [point.x, point.y, found]


def _exchanged(a: Array, b: Array, sign: int) -> tuple[Array, Array]:
    """a and b, which change places for the soft rows' second pairs, as t is a primal variable."""
    return jnp.vstack([a[:2], sign * b[2:]]), jnp.vstack([b[:2], sign * a[2:]])


def _centre(path: _Path, x: Array, y: Array, alive: Array) -> tuple[Iterate, Array]:
    (problem, sides, mu), slack = path, path.sides.slack
    _, s, z = exact = with_pairs(problem, sides, x, y)
    # Of each slack and its multiplier one is zero, and gets the value that makes their product mu.
    usual = geometric_mean(s.ravel(), (slack & (z == 0) & (s > 0)).ravel())
    s = jnp.where(z > 0, jnp.minimum(mu * reciprocal(z), usual), jnp.maximum(s, usual / 1000))
    start = Iterate(x, jnp.where(slack, s, exact.s), jnp.where(slack, mu / s, z))

    def step(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        point, system = carry[0], path.system(carry[0])
        d = system.solve(system.dual, system.primal, point.s * point.z - mu)
        change = jnp.where(slack, jnp.stack([safe_divide(d.s, point.s), d.z / point.z]), 0)
        t = _TO_BOUNDARY / jnp.maximum(-jnp.min(change), _TO_BOUNDARY)
        return jax.tree.map(lambda a, b: a + t * b, point, d), norm_inf(change)

    def busy(carry: tuple[Iterate, Array]) -> Array:
        return alive & (carry[1] > epsilon(x) ** 0.5)

    point, change = while_each(busy, step, (start, jnp.ones_like(mu)), _MOST_STEPS)
    # Along a flat direction the barrier pushes x on, until the rounding of P holds it.
    moved = jnp.abs(point.x - x)
    drifted = epsilon(x) * (moved @ problem.matrices.absolute().P @ moved) > _SETTLED * mu
    return point, (change < _SETTLED) & ~drifted


def _is_regular(path: _Path, point: Iterate) -> Array:
    """Whether the set has an interior beyond rounding, and the barrier no flat direction."""
    (problem, sides, mu), system = path, path.system(point)
    terms = problem.matrices.absolute().C_dot(jnp.abs(point.x)) + jnp.abs(sides.bound[:2])
    interior = jnp.all(~sides.slack[:2] | (point.s[:2] > max(8 * epsilon(terms), _THIN) * terms))
    # Without an interior, multipliers grow until a tiny violation is worth as much as the slacks.
    violation = jnp.maximum(jnp.abs(system.primal[:2]) - 8 * epsilon(terms) * terms, 0)
    interior &= jnp.sum(jnp.abs(point.z[:2]) * violation) < _SETTLED * mu
    push, zero = random_probe(point.x, 0), jnp.zeros_like(point.s)
    d = system.solve(-push, zero, zero)
    return interior & (norm_inf(newton.linear_part(problem, sides, d)[0] - push) < _SETTLED)

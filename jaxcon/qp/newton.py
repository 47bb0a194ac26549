"""The Newton system of the interior-point method.

Eliminating s and z leaves P + C'WC, with W = z / s. Small proximal terms on both x and z keep that
definite and W finite, whatever the rank of P and of the equalities (R. Schwan et al., "PIQP",
2023). Iterative refinement takes them out of the step again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.linalg import (
    diagonal,
    epsilon,
    factor_definite,
    indices,
    solve_definite,
    times,
)
from jaxcon.core.lockstep import repeat
from jaxcon.core.operators import dense, gram
from jaxcon.qp.prepared import Prepared

_SOLVES = 4
_FACTORISATIONS = 4


class Sides(NamedTuple):
    """Each row as two constraints, Cx <= upper and -Cx <= -lower. An equality is just the first."""

    bound: Array  # (2, k) their right-hand sides, or 0
    slack: Array  # (2, k) whether each is an inequality
    equal: Array  # (2, k)


class Iterate(NamedTuple):
    x: Array  # (n,)
    s: Array  # (2, k) zero where there is no inequality
    z: Array  # (2, k) zero where there is no constraint

    @property
    def y(self) -> Array:
        return self.z[0] - self.z[1]


def sides_of(problem: Prepared) -> Sides:
    bound, equal = jnp.stack([problem.upper, -problem.lower]), problem.lower == problem.upper
    slack, equal = jnp.isfinite(bound) & ~equal, jnp.stack([equal, jnp.zeros_like(equal)])
    return Sides(jnp.where(slack | equal, bound, 0), slack, equal)


def both(v: Array) -> Array:
    return jnp.stack([v, -v])


def linear_part(problem: Prepared, sides: Sides, point: Iterate) -> tuple[Array, Array]:
    """Px + C'y, and +-Cx + s."""
    matrices = problem.matrices
    rows = jnp.where(sides.slack | sides.equal, both(matrices.rows(point.x)) + point.s, 0)
    return times(matrices.P, point.x) + matrices.combine(point.y), rows


def newton_solver(
    problem: Prepared, sides: Sides, point: Iterate, stiffness: Array
) -> Callable[[Array, Array, Array], Iterate]:
    """From the residuals of the three equations to the step that cancels them.

    `stiffness` is the size of y over that of x, in equilibrated units.
    """
    matrices, (x, s, z), m = problem.matrices, point, len(problem.matrices.A)
    size = jnp.where(matrices.row_size > 0, matrices.row_size, 1)
    delta = epsilon(x) ** 0.5 * size**2 / stiffness
    rho = epsilon(x) ** 0.75 * stiffness / matrices.unit**2
    z = jnp.where(sides.equal, 1, z)  # with s = 0, the third equation then says that ds = 0
    scale = jnp.where(s + delta * z > 0, 1 / (s + delta * z), 0)

    W = jnp.sum(z * scale, axis=0)
    K = dense(matrices.P) + gram(matrices.A, W[:m])
    factor = _factor(K, diagonal(K) + rho + (W[m:] if matrices.has_bounds else 0))

    def solve(dual: Array, primal: Array, products: Array) -> Iterate:
        def refine(_: Array, d: Iterate) -> Iterate:
            r, p = jax.tree.map(jnp.add, (dual, primal), linear_part(problem, sides, d))
            c = products + z * d.s + s * d.z
            known = (z * p - c) * scale
            dx = -solve_definite(factor, r + matrices.combine(known[0] - known[1]))
            Cdx = both(matrices.rows(dx))
            dz = known + z * scale * Cdx
            ds = jnp.where(sides.slack, -(c * delta + s * (p + Cdx)) * scale, 0)
            return Iterate(d.x + dx, d.s + ds, d.z + dz)

        zero = jax.tree.map(jnp.zeros_like, point)
        return lax.fori_loop(jnp.int32(0), jnp.int32(_SOLVES), refine, zero)

    return solve


def _factor(K: Array, own: Array) -> Array:
    """The factor of K with this diagonal, which is raised as little as rounding allows."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = own * (1 + 4 * epsilon(K) * 100 ** carry[0].astype(K.dtype))
        factor = factor_definite(jnp.where(indices(K) == indices(K)[:, None], raised, K))
        return carry[0] + failed((carry[0], factor)), factor

    def failed(carry: tuple[Array, Array]) -> Array:
        return ~jnp.all(jnp.isfinite(diagonal(carry[1]))) & (carry[0] < _FACTORISATIONS)

    return repeat(failed, attempt, (jnp.int32(0), jnp.full_like(K, jnp.nan)))[1]

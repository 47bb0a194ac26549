"""The Newton system of the central path, for the interior-point method and for smoothing.

    Px + q + C'y = 0,    +-(Cx - bound) + s = 0,    sz = mu

Eliminating s and z leaves P + C'WC, with W = z / s. Small proximal terms on both x and z keep that
definite and W finite, whatever the rank of P and of the equalities (R. Schwan et al., "PIQP",
2023). Iterative refinement takes them out of the step again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import for_range, while_any
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon
from jaxcon.linalg import vectors
from jaxcon.linalg.cholesky import factor_definite, solve_definite
from jaxcon.linalg.decompositions import symmetric_solver
from jaxcon.linalg.operators import dense, gram
from jaxcon.linalg.vectors import Pair, matvec, or_one, reciprocal, safe_divide
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared

_SOLVES = 4
_FACTORISATIONS = 4
_OUTLIER = 100  # against the geometric mean of the costs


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
    return Sides(jnp.where(slack | equal, bound, 0), slack, equal)


def both(v: Array) -> Array:
    return jnp.stack([v, -v])


def linear_part(problem: Prepared, sides: Sides, point: Iterate) -> Pair:
    """Px + C'y, and +-Cx + s."""
    matrices = problem.matrices
    rows = jnp.where(sides.slack | sides.equal, both(matrices.C_dot(point.x)) + point.s, 0)
    return matvec(matrices.P, point.x) + matrices.Ct_dot(point.y), rows


def complementarity(sides: Sides, point: Iterate) -> Array:
    """The mean of the products sz."""
    return safe_divide(jnp.sum(point.s * point.z), jnp.sum(sides.slack, dtype=point.s.dtype))


def magnitudes(problem: Prepared, point: Iterate) -> Pair:
    """The sizes of x and y in equilibrated units, with floors from the data."""
    matrices, (x_scale, y_scale) = problem.matrices, problem.scales()
    x_size, y_size = (
        vectors.rms(point.x / matrices.column_scale),
        vectors.rms(point.y * matrices.row_size),
    )
    return x_size + x_scale / 1000, y_size + y_scale


def damped_step(sides: Sides, point: Iterate, d: Iterate, share: float) -> Iterate:
    """A primal and a dual step, each full or else this share of the way to the nearest zero."""
    primal, dual = (
        share / jnp.max(jnp.where(sides.slack, safe_divide(-dv, v), 0), initial=share)
        for v, dv in ((point.s, d.s), (point.z, d.z))
    )
    return Iterate(point.x + primal * d.x, point.s + primal * d.s, point.z + dual * d.z)


def linearize(
    problem: Prepared, sides: Sides, point: Iterate, q: Array, augmented: bool = False
) -> System:
    matrices, (x, s, z), stiffness = problem.matrices, point, _stiffness(problem, point)
    # Only the normal equations need proximal terms far above rounding. On the inequalities, they
    # also lend an interior to a set that has none.
    eps, size = epsilon(x), or_one(matrices.row_size)
    delta = (4 * eps * sides.equal if augmented else eps**0.5) * size**2 / stiffness
    rho = eps ** (1.5 if augmented else 0.75) * stiffness / matrices.column_scale**2
    z = jnp.where(sides.equal, 1, z)  # with s = 0, the third equation then says that ds = 0
    scale = jnp.where(s + delta * z > 0, 1 / (s + delta * z), 0)
    W = jnp.sum(z * scale, axis=0)
    reduced = (_augmented_system if augmented else _normal_equations)(matrices, W, rho)

    def solve(dual: Array, primal: Array, products: Array) -> Iterate:
        def refine(_: Array, d: Iterate) -> Iterate:
            r, p = jax.tree.map(jnp.add, (dual, primal), linear_part(problem, sides, d))
            c = jnp.where(sides.slack, products, 0) + z * d.s + s * d.z
            known = (z * p - c) * scale
            dx, Cdx = reduced(r, known[0] - known[1])
            ds = jnp.where(sides.slack, -(c * delta + s * (p + both(Cdx))) * scale, 0)
            return Iterate(d.x + dx, d.s + ds, d.z + (known + z * scale * both(Cdx)))

        return for_range(_SOLVES, refine, jax.tree.map(jnp.zeros_like, point))

    dual, primal = linear_part(problem, sides, point)
    return System(problem, sides, point, q, dual + q, primal - sides.bound, solve)


def _normal_equations(matrices: Matrices, W: Array, rho: Array) -> Any:
    """(r, y) -> the dx with (P + rho + C'WC) dx = -r - C'y, and C dx. By Cholesky, in x alone."""
    m = len(matrices.A)
    K = dense(matrices.P) + gram(matrices.A, W[:m])
    factor = _factor(K, vectors.diagonal(K) + rho + (W[m:] if matrices.has_bounds else 0))

    def solve(r: Array, y: Array) -> Pair:
        dx = -solve_definite(factor, r + matrices.Ct_dot(y))
        return dx, matrices.C_dot(dx)

    return solve


def _augmented_system(matrices: Matrices, W: Array, rho: Array) -> Any:
    """The same by LU in x and y, which is slower but does not square the condition number."""
    P, n = matrices.P + jnp.diag(rho), len(rho)
    C = jax.vmap(matrices.C_dot, out_axes=1)(jnp.eye(n, dtype=W.dtype))
    D = lax.rsqrt(vectors.diagonal(P) + jnp.minimum(W, geometric_mean(W, W > 0)) @ C**2)
    softness = 1 / (1 + W * (C**2 @ D**2))
    E = jnp.sqrt(W * softness)
    N = E[:, None] * C * D
    lu_solve = symmetric_solver(jnp.block([[D[:, None] * P * D, N.T], [N, -jnp.diag(softness)]]))

    def solve(r: Array, y: Array) -> Pair:
        dx, dy = jnp.split(-lu_solve(jnp.append(D * r, E * y * reciprocal(W))), [n])
        return D * dx, (E * dy - y) * reciprocal(W)

    return solve


def _stiffness(problem: Prepared, point: Iterate) -> Array:
    """The size of y over that of x, in equilibrated units."""
    (x_size, y_size), (x_scale, y_scale) = magnitudes(problem, point), problem.scales()
    stiffness = jnp.sqrt(y_size / x_size) * jnp.sqrt(y_scale / x_scale)
    # A few huge costs would make the proximal term hold back every variable.
    usual = _OUTLIER * geometric_mean(problem.q * problem.matrices.column_scale, problem.q != 0)
    return stiffness * jnp.where(problem.cost > 0, jnp.minimum(usual / y_scale, 1), 1)


def _factor(K: Array, own: Array) -> Array:
    """The factor of K with this diagonal, which is raised as little as rounding allows."""

    def attempt(carry: Pair) -> Pair:
        raised = own * (1 + 4 * epsilon(K) * 100 ** carry[0].astype(K.dtype))
        factor = factor_definite(vectors.with_diagonal(K, raised))
        return carry[0] + failed((carry[0], factor)), factor

    def failed(carry: Pair) -> Array:
        return ~jnp.all(jnp.isfinite(vectors.diagonal(carry[1]))) & (carry[0] < _FACTORISATIONS)

    return while_any(failed, attempt, (jnp.int32(0), jnp.full_like(K, jnp.nan)))[1]

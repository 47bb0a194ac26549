"""The direction of a Newton-like step: the minimum of a quadratic model under linearised rows.

Where the Hessian is not definite, the QP gets a convex stand-in, and a second solve along its
active rows restores the true curvature (J. Morales, J. Nocedal and Y. Wu, IMA Journal of Numerical
Analysis 32, 2012). Where the linearised rows conflict, they become elastic.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.core.precision import epsilon
from jaxcon.linalg.cholesky import cholesky_and_inverse
from jaxcon.linalg.decompositions import eigh
from jaxcon.linalg.vectors import Pair, diagonal, matvec, norm_inf, or_one
from jaxcon.nonlinear.program import Program, Rows
from jaxcon.qp.active_set.definite import Answer, solve_definite_qp

_FLOOR = 0.1  # the least size that an entry of x counts as, against the largest


class Model(NamedTuple):
    """The k rows near x. The last n are the bounds on x."""

    rows: Rows
    C: Array  # (k, n) their Jacobian
    size: Array  # (n,) that of each entry of x

    @property
    def x(self) -> Array:
        return self.rows.c[-len(self.size) :]

    @property
    def row_size(self) -> Array:
        return matvec(jnp.abs(self.C), self.size)

    def max_step(self, start: Array, d: Array, open_below: Array, open_above: Array) -> Array:
        """The longest step along d from x + start that breaks none of the open sides."""
        Cd, (c, lower, upper) = matvec(self.C, d), self.rows
        reach = (jnp.where(Cd > 0, upper, lower) - c - matvec(self.C, start)) / Cd
        blocks = jnp.where(Cd > 0, open_above, open_below & (Cd < 0))
        return jnp.min(jnp.where(blocks, jnp.maximum(reach, 0), jnp.inf))

    def solve(self, T: Array, g: Array, needed: Array) -> Answer:
        c, lower, upper = self.rows
        size = matvec(jnp.abs(self.C), jnp.abs(self.x))
        return solve_definite_qp(T, g, self.C, lower - c, upper - c, size, needed)


def all_rows(program: Program, x: Array) -> Rows:
    """The program's rows, and then the bounds."""
    return Rows(*map(jnp.append, program.rows(x), program.box(x)))


def model_at(program: Program, x: Array, length: Array) -> Model:
    J, identity = jax.jacrev(lambda x: program.rows(x).c)(x), jnp.eye(len(x), dtype=x.dtype)
    size = jnp.abs(x) + _FLOOR * or_one(length)
    return Model(all_rows(program, x), jnp.vstack([J, identity]), size)


def hessian(function: Callable[[Array], Array], x: Array) -> Array:
    """An entry that is not finite, as that of x^1.5 at a bound of 0, is left out."""
    H = jax.hessian(function)(x)
    return jnp.where(jnp.isfinite(H + H.T), H / 2 + H.T / 2, 0)


def convexified(H: Array, g: Array, size: Array, damping: Array) -> Pair:
    """T with (T'T)^-1 = H if that is safely definite, and whether it is not.

    The stand-in has H's eigenvalues without their signs, plus enough to keep a step within about
    size / damping.
    """
    eps, own = epsilon(H), jnp.abs(diagonal(H))
    T = cholesky_and_inverse(H)[1]
    conditioned = jnp.sum(T * T * own) < 1 / (10 * eps)
    modified = ~(conditioned & (norm_inf(matvec(T, g) @ T / size) < eps**-0.5))

    def flipped() -> Array:
        pull = jnp.where(norm_inf(g) > 0, norm_inf(g * size), norm_inf(own * size**2))
        floor = damping * or_one(pull) / size**2
        unit = jax.lax.rsqrt(own + floor)
        values, V = eigh(jnp.nan_to_num(H * jnp.outer(unit, unit)))
        values = jnp.abs(values) + 10 * eps * norm_inf(values)
        return cholesky_and_inverse((V * values) @ V.T + jnp.diag(floor * unit**2))[1] * unit

    return cond_any(modified, flipped, T), modified


def corrected(model: Model, answer: Answer, H: Array, g: Array) -> Pair:
    """d, moved towards the minimum of the true model on the active rows, and y there."""
    free, Z = answer.working.free, answer.basis
    reduced = jnp.where(free & free[:, None], Z @ H @ Z.T, jnp.eye(len(g), dtype=g.dtype))
    T, slope = cholesky_and_inverse(reduced)[1], g + matvec(H, answer.d)
    e = -(matvec(T, jnp.where(free, matvec(Z, slope), 0)) @ T) @ Z
    is_open = answer.working.by_row(jnp.ones_like(g), len(answer.y)) == 0
    is_open &= model.rows.lower < model.rows.upper
    longest = model.max_step(answer.d, e, is_open, is_open)
    share = jnp.minimum(jnp.minimum(longest, 1 / norm_inf(e / model.size)), 1)
    usable = jnp.isfinite(norm_inf(e))
    e = jnp.where(usable, share * e, 0)
    y = jnp.where(usable & (share == 1), answer.balancing(slope + matvec(H, e)), answer.y)
    return answer.d + e, y


def elastic(model: Model, T: Array, g: Array, give: Array, needed: Array) -> Pair:
    """d and y, if the first rows may each miss their bounds by s at a cost of (s / give)^2 / 2."""
    (k, n), m, (c, lower, upper) = model.C.shape, len(give), model.rows
    T, g = jax.scipy.linalg.block_diag(T, jnp.diag(give)), jnp.pad(g, (0, m))
    C = jnp.hstack([model.C, jnp.eye(k, m, dtype=g.dtype)])
    answer = solve_definite_qp(T, g, C, lower - c, upper - c, model.row_size, needed)
    return answer.d[:n], answer.y

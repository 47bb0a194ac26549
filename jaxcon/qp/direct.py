"""QPs with only equalities, which are one linear system (Nocedal and Wright, section 16.2).

    [P  A'] [x]   [-q]                       [G   B]
    [A  0 ] [y] = [ b],    whose inverse is  [B' -D]

The Schur complement A P^-1 A' gives those blocks cheaply, but needs a definite P and independent
rows. The null space of A gives them for any convex problem, as a pseudo-inverse: what then remains
of the residuals is a certificate. Steps after the first are iterative refinement.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.causes import Cause, is_refusal, refusal
from jaxcon.core.decompositions import eigh, svd
from jaxcon.core.driver import Limits
from jaxcon.core.linalg import cholesky_and_inverse, epsilon, full_precision, times, top
from jaxcon.core.lockstep import when
from jaxcon.core.options import check_choice
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.certificates import Certificate
from jaxcon.qp.matrices import Matrices
from jaxcon.qp.method import Method
from jaxcon.qp.optimality import decided
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.review import review
from jaxcon.qp.warm_start import WarmStart

_LEAST_STEPS, _MOST_STEPS = 2, 8


class Inverse(NamedTuple):
    G: Array  # (n, n)
    B: Array  # (n, m)
    D: Array  # (m, m)


class DirectState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    inverse: Inverse
    x: Array
    y: Array
    ray: Certificate


@dataclasses.dataclass(frozen=True)
class Direct(Method[DirectState]):
    """A direct solve, for a QP whose rows are all equalities. Any other is INVALID_INPUT.

    A batch that shares P and A needs one factorisation, and then only products.

    Attributes:
        form: "schur" or "null-space". By default the first, unless it is badly conditioned.
    """

    form: str | None = None

    def __post_init__(self) -> None:
        check_choice("form", self.form, None, "schur", "null-space")

    def _default_steps(self, n: int, m: int) -> int:
        return _MOST_STEPS

    def _dense_entries(self, n: int, m: int) -> int:
        return super()._dense_entries(n, m) + 4 * m * m

    @full_precision
    def _start(
        self, problem: Prepared, limits: Limits, warm_start: WarmStart | None
    ) -> DirectState:
        matrices, lower, upper = problem.matrices, problem.lower, problem.upper
        m = len(matrices.A)
        if self.form == "null-space":
            inverse = _by_null_space(matrices)
        else:
            inverse, fits = _by_schur(matrices)
            if self.form is None:
                inverse = when(~fits, lambda: _by_null_space(matrices), inverse)
        absent = (lower == -jnp.inf) & (upper == jnp.inf)
        suits = jnp.all(((lower == upper) | (matrices.row_size == 0))[:m]) & jnp.all(absent[m:])
        status = refusal(
            (~suits & ~is_refusal(problem.status), Cause.NOT_EQUALITIES), otherwise=problem.status
        )
        x, solution = jnp.zeros_like(problem.q), problem._replace(status=status).unsolved()
        return DirectState(
            problem, limits, solution, inverse, x, jnp.zeros(m, x.dtype), Certificate.none(x)
        )

    @full_precision
    def _step(self, state: DirectState) -> DirectState:
        problem, (tol, max_steps), solution, (G, B, D), x, y, ray = state
        matrices, m, steps = problem.matrices, len(y), solution.steps + 1

        def residuals(x: Array, y: Array) -> tuple[Array, Array]:
            Ax = times(matrices.A, x)
            dual = x @ matrices.P + problem.q + y @ matrices.A
            return dual, Ax - jnp.clip(Ax, problem.lower[:m], problem.upper[:m])

        dual, primal = residuals(x, y)
        x, y = x - times(G, dual) - times(B, primal), y - dual @ B + times(D, primal)
        dual, primal = residuals(x, y)
        padding = (0, len(problem.lower) - m)
        dx, dy = -dual * matrices.unit**2, jnp.pad(primal / _row_size(matrices) ** 2, padding)
        found, ray = review(problem, x, problem.admissible(jnp.pad(y, padding)), dx, dy, ray, tol)
        status = first_that_holds(
            (decided(found) & (steps >= jnp.minimum(_LEAST_STEPS, max_steps)), found.status),
            ((steps >= _MOST_STEPS) | (found.status == Status.DIVERGED), Status.STALLED),
        )
        return state._replace(solution=found.replace(status=status, steps=steps), x=x, y=y, ray=ray)


def _by_schur(matrices: Matrices) -> tuple[Inverse, Array]:
    """The blocks, and whether they are accurate."""
    T, m = matrices.T, len(matrices.A)
    N, length = matrices.N[:, :m], matrices.length[:m]
    root = cholesky_and_inverse(N.T @ N)[1] if m else N[:0]
    Q, root = jnp.inner(root, N) @ T, root / length
    error = epsilon(T) * (jnp.sum(jnp.square(root * length)) + jnp.sum(T * T * matrices.curvature))
    inverse = Inverse(T.T @ T - Q.T @ Q, Q.T @ root, root.T @ root)
    return inverse, ~matrices.singular & (error < 1e-3)


def _by_null_space(matrices: Matrices) -> Inverse:
    unit, size = matrices.unit, _row_size(matrices)
    P, A = matrices.P * jnp.outer(unit, unit), matrices.A * unit / size[:, None]
    U, values, Vt = svd(jnp.nan_to_num(A)) if len(A) else (A[:, :0], size, A)
    reciprocals = _reciprocals(values, top(values))
    right = Vt.T * reciprocals @ U.T
    Z = jnp.eye(len(P), dtype=P.dtype) - Vt.T * (reciprocals > 0) @ Vt  # projects on the null space
    values, V = eigh(jnp.nan_to_num(Z @ P @ Z))
    G = Z @ V * _reciprocals(values, jnp.maximum(top(P), top(values))) @ V.T @ Z
    B = right - G @ P @ right
    D = right.T @ P @ B
    return Inverse(
        G * jnp.outer(unit, unit), B * jnp.outer(unit, 1 / size), D / jnp.outer(size, size)
    )


def _reciprocals(values: Array, largest: Array) -> Array:
    return jnp.where(values > 16 * epsilon(values) * largest, 1 / values, 0)


def _row_size(matrices: Matrices) -> Array:
    size = matrices.row_size[: len(matrices.A)]
    return jnp.where(size > 0, size, 1)

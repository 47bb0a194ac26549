"""QPs with only equalities, which are one linear system (Nocedal and Wright, section 16.2).

    [P  A'] [x]   [-q]                       [G   B]
    [A  0 ] [y] = [ b],    whose inverse is  [B' -D]

The Schur complement A P^-1 A' gives those blocks cheaply, but needs a definite P and independent
rows. The null space of A gives them for any convex problem, as a pseudo-inverse: what then remains
of the residuals is a certificate. Steps after the first are iterative refinement.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.core.causes import Cause, invalid_input, is_invalid
from jaxcon.core.options import check_choice
from jaxcon.core.precision import given_epsilon
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import Limits
from jaxcon.linalg.cholesky import cholesky_and_inverse
from jaxcon.linalg.decompositions import eigh, svd
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, or_one
from jaxcon.qp.active_set.method import ActiveSet, ActiveSetState
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP, has_soft_rows
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.warm_start import WarmStart
from jaxcon.qp.termination.certificates import Certificate
from jaxcon.qp.termination.check import check_termination
from jaxcon.qp.termination.residuals import decided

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


class Direct(QPMethod[DirectState]):
    """A direct solve, for a QP whose rows are all equalities. Any other is `INVALID_INPUT`.

        Px + A'y = -q,    Ax = b

    A batch that shares P and A needs one factorisation, and then only products. Soft rows make
    more than one linear system, so a QP that has them goes to `ActiveSet`.

    Args:
        form: "schur" or "null-space". By default the first, unless it is badly conditioned.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> qp = jc.QP.from_standard(np.eye(2), [0, 0], A=[[1, 2]], b=[5])
        >>> print(np.array(jc.solve_qp(qp, jc.Direct()).x).round(3))
        [1. 2.]
    """

    form: str | None = None

    def __post_init__(self) -> None:
        check_choice("form", self.form, None, "schur", "null-space")

    def _for(self, qp: QP) -> QPMethod[Any]:
        return ActiveSet() if has_soft_rows(qp) else self

    def _default_steps(self, n: int, m: int) -> int:
        return _MOST_STEPS

    def _dense_entries(self, n: int, m: int) -> int:
        return super()._dense_entries(n, m) + 4 * m * m

    def _start(self, problem: Prepared, limits: Limits, start: WarmStart | None) -> DirectState:
        matrices, lower, upper = problem.matrices, problem.lower, problem.upper
        m = len(matrices.A)
        if self.form == "null-space":
            inverse = _by_null_space(matrices)
        else:
            inverse, fits = _by_schur(matrices)
            if self.form is None:
                inverse = cond_any(~fits, lambda: _by_null_space(matrices), inverse)
        absent = (lower == -jnp.inf) & (upper == jnp.inf)
        suits = jnp.all(((lower == upper) | (matrices.row_size == 0))[:m]) & jnp.all(absent[m:])
        fault = ~suits & ~is_invalid(problem.status), Cause.NOT_EQUALITIES
        status = invalid_input(fault, otherwise=problem.status)
        x, solution = jnp.zeros_like(problem.q), problem._replace(status=status).unsolved()
        y, ray = jnp.zeros(m, x.dtype), Certificate.none(x)
        return DirectState(problem, limits, solution, inverse, x, y, ray)

    def _step(self, state: Any) -> Any:
        if isinstance(state, ActiveSetState):
            return ActiveSet()._step(state)
        problem, (G, B, D) = state.problem, state.inverse
        dual, primal = _residuals(problem, state.x, state.y)
        x, y = state.x - matvec(G, dual) - matvec(B, primal), state.y - dual @ B + matvec(D, primal)
        return _check_termination(state._replace(x=x, y=y))


def _residuals(problem: Prepared, x: Array, y: Array) -> Pair:
    P, A = problem.matrices.P, problem.matrices.A
    Ax, lower, upper = matvec(A, x), problem.lower[: len(A)], problem.upper[: len(A)]
    return x @ P + problem.q + y @ A, Ax - jnp.clip(Ax, lower, upper)


def _check_termination(state: DirectState) -> DirectState:
    problem, (tol, max_steps), steps = state.problem, state.limits, state.solution.steps + 1
    dual, primal = _residuals(problem, state.x, state.y)
    matrices, padding = problem.matrices, (0, len(problem.lower) - len(state.y))
    dx, dy = -dual * matrices.column_scale**2, jnp.pad(primal / _row_size(matrices) ** 2, padding)
    y = problem.admissible(jnp.pad(state.y, padding))
    found, ray = check_termination(problem, state.x, y, dx, dy, state.ray, tol)
    status = first_that_holds(
        (decided(found) & (steps >= jnp.minimum(_LEAST_STEPS, max_steps)), found.status),
        ((steps >= _MOST_STEPS) | (found.status == Status.DIVERGED), Status.STALLED),
    )
    return state._replace(solution=found.replace(status=status, steps=steps), ray=ray)


def _by_schur(matrices: Matrices) -> tuple[Inverse, Array]:
    """The blocks, and whether they are accurate."""
    T, m = matrices.T, len(matrices.A)
    N, length = matrices.N[:, :m], matrices.length[:m]
    root = cholesky_and_inverse(N.T @ N)[1] if m else N[:0]
    Q, root = jnp.inner(root, N) @ T, root / length
    error = given_epsilon(T) * (
        jnp.sum(jnp.square(root * length)) + jnp.sum(T * T * matrices.curvature)
    )
    inverse = Inverse(T.T @ T - Q.T @ Q, Q.T @ root, root.T @ root)
    return inverse, ~matrices.singular & (error < 1e-3)


def _by_null_space(matrices: Matrices) -> Inverse:
    scale, size = matrices.column_scale, _row_size(matrices)
    P, A = matrices.P * jnp.outer(scale, scale), matrices.A * scale / size[:, None]
    U, values, Vt = svd(jnp.nan_to_num(A)) if len(A) else (A[:, :0], size, A)
    reciprocals = _reciprocals(values, norm_inf(values))
    right = Vt.T * reciprocals @ U.T
    Z = jnp.eye(len(P), dtype=P.dtype) - Vt.T * (reciprocals > 0) @ Vt  # projects on the null space
    values, V = eigh(jnp.nan_to_num(Z @ P @ Z))
    G = Z @ V * _reciprocals(values, jnp.maximum(norm_inf(P), norm_inf(values))) @ V.T @ Z
    B = right - G @ P @ right
    D = right.T @ P @ B
    G, B = G * jnp.outer(scale, scale), B * jnp.outer(scale, 1 / size)
    return Inverse(G, B, D / jnp.outer(size, size))


def _reciprocals(values: Array, largest: Array) -> Array:
    return jnp.where(values > 16 * given_epsilon(values) * largest, 1 / values, 0)


def _row_size(matrices: Matrices) -> Array:
    return or_one(matrices.row_size[: len(matrices.A)])

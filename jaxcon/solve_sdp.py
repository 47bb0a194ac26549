"""`solve_sdp`: a linear objective under a linear matrix inequality."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcon.conic.cones import Cones
from jaxcon.conic.kinds.semidefinite import Semidefinite
from jaxcon.conic.solve import checked_options, solve_in_cones
from jaxcon.core.arrays import as_floating, as_real, widest
from jaxcon.core.causes import Cause, decode, invalid_input, is_invalid
from jaxcon.core.options import check_flag
from jaxcon.core.precision import full_precision, given_dtype, precision
from jaxcon.core.solution import Solution
from jaxcon.linalg.vectors import norm_inf
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP
from jaxcon.sets.matrix_functions import symmetric


def solve_sdp(
    c: ArrayLike,
    F0: ArrayLike,
    F: ArrayLike,
    method: QPMethod[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    progress: bool = False,
) -> Solution:
    """Minimize c'x such that F0 + sum(x[i] F[i]) is positive semidefinite.

    This is `solve_conic` with one semidefinite cone. For a batch of problems, use `jax.vmap`.

    Args:
        c: The costs, of shape (n,).
        F0: A symmetric matrix, of shape (k, k). Several inequalities make one block-diagonal one.
        F: Symmetric matrices, of shape (n, k, k).
        method: As in `solve_conic`.
        tol: The relative error that counts as solved: 1e-4 in float32 and 1e-8 in float64.
        max_steps: The most steps.
        progress: Show a progress bar, under `jit` too.

    Returns:
        A `Solution` whose `dual` is the semidefinite Y with <F[i], Y> = c[i] that maximizes
        -<F0, Y>. If infeasible, Y is a certificate of that; if unbounded, `ray` is one.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> M = np.array([[2.0, 1.0], [1.0, 2.0]])  # its largest eigenvalue is 3
        >>> print(f"{jc.solve_sdp([1.0], -M, [np.eye(2)]).objective:.2f}")
        3.00
    """
    check_flag("progress", progress)
    given = as_floating("c, F0 and F", (as_real("c", c), as_real("F0", F0), as_real("F", F)))
    dtype = widest(jax.tree.leaves(given))
    c, F0, F = (jnp.asarray(a, dtype) for a in given)
    n, k = c.size, len(F0) if F0.ndim else 0
    if (c.shape, F0.shape, F.shape) != ((n,), (k, k), (n, k, k)) or not F.size:
        raise ValueError(
            "c, F0 and F must have shapes (n,), (k, k) and (n, k, k), with n and k at least 1; got "
            f"{c.shape}, {F0.shape} and {F.shape}."
        )
    (qp, code), cones = _as_cone_program(c, F0, F), Cones(psd=(k,))
    options = checked_options(qp, cones, method, tol, max_steps)
    found = solve_in_cones((c, F0, F), cones, options, None, "solve_sdp" * progress, _as_qp)
    return _with_matrix(found, code, k)


def _as_qp(c: Array, F0: Array, F: Array) -> QP:
    return _as_cone_program(c, F0, F)[0]


@jax.jit
@full_precision
def _as_cone_program(c: Array, F0: Array, F: Array) -> tuple[QP, Array]:
    """The problem, whose cost is NaN if it is refused, and a code as from `invalid_input`."""
    both = jnp.vstack([F0[None], F])
    sizes, asymmetry = (
        jax.vmap(norm_inf)(jax.lax.stop_gradient(M)) for M in (both, both - both.mT)
    )
    finite = jnp.all(jnp.isfinite(c)) & jnp.all(jnp.isfinite(sizes))
    valid = finite & jnp.all(asymmetry <= precision(given_dtype(c.dtype)).asymmetry * sizes)
    code = invalid_input((~finite, Cause.SDP_NOT_FINITE), (~valid, Cause.SDP_NOT_SYMMETRIC))
    kind = Semidefinite.of_side(len(F0))
    columns = jax.vmap(lambda M: kind.vector(symmetric(M)))(jnp.where(valid, both, 0))
    return QP(None, jnp.where(valid, c, jnp.nan), A=-columns[1:].T, upper=columns[0]), code


@functools.partial(jax.jit, static_argnames="side")
def _with_matrix(found: Solution, code: Array, side: int) -> Solution:
    cause = jnp.where(is_invalid(code), decode(code)["cause"], found.cause)
    Y = Semidefinite.of_side(side).matrix(found.dual)
    return found.replace(cause=cause, dual=Y, bound_dual=None, slack=None)

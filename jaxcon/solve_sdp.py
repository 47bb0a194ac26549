"""`solve_sdp`: a linear objective under a linear matrix inequality."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcon.admm import ADMM, as_splitting
from jaxcon.core.arrays import as_floating, as_real, widest
from jaxcon.core.options import check_flag
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import checked_limits
from jaxcon.splitting.semidefinite import solve_lmi


def solve_sdp(
    c: ArrayLike,
    F0: ArrayLike,
    F: ArrayLike,
    method: ADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    progress: bool = False,
) -> Solution:
    """Minimize c'x such that F0 + sum(x[i] F[i]) is positive semidefinite.

    For a batch of problems, use `jax.vmap`.

    Args:
        c: The costs, of shape (n,).
        F0: A symmetric matrix, of shape (k, k). Several inequalities make one block-diagonal one.
        F: Symmetric matrices, of shape (n, k, k).
        method: An `ADMM`, for its `rho`, `adaptive` and `alpha`.
        tol: The relative error that counts as solved: 1e-4 in float32 and 1e-8 in float64.
        max_steps: The most steps: by default 10,000.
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
    limits = checked_limits(tol, max_steps, dtype)
    return solve_lmi((c, F0, F), as_splitting(method, "solve_sdp"), limits, progress)

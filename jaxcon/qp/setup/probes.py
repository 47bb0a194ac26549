"""Checks of P and A that use only their products with vectors."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import while_each
from jaxcon.core.causes import Cause, invalid_input
from jaxcon.core.precision import Precision, precision
from jaxcon.core.status import Status, first_that_holds
from jaxcon.linalg.lanczos import spectrum
from jaxcon.linalg.matrix_free import Matvec
from jaxcon.linalg.operators import Diagonal, LinearMap, LowRank, Matrix, rmatvec
from jaxcon.linalg.sparse import Sparse
from jaxcon.linalg.vectors import matvec, norm_inf, random_probe
from jaxcon.qp.setup.scaling import jacobi_scale

_LANCZOS_STEPS = 30
_UNSEEN = 1e-3  # about the chance that a negative direction is missed
_LEAST_SHIFT, _MOST_PRODUCTS = 1e-5, 5000  # conjugate gradients end within these, if S is definite


def probe(P: Matrix, curvature: Array, given: Precision) -> Array:
    """A code from `invalid_input`, NONCONVEX, or RUNNING if nothing is found wrong."""
    D, rounding = jacobi_scale(curvature), given.noise * norm_inf(curvature)
    v = D * random_probe(D, 0)
    terms = matvec(abs(P), D)
    symmetric = _agree(matvec(P, v), rmatvec(P, v), terms + rounding * D, given)

    lowest, highest = spectrum(lambda v: D * matvec(P, D * v), D, _LANCZOS_STEPS)
    # Beside a diagonal entry of zero there is no curvature to scale by, and must be no entry.
    plausible = (curvature >= -rounding) & ((curvature > 0) | (terms * D <= given.shift**0.5))
    convex = jnp.all(plausible) & (lowest >= -given.shift * highest)
    # Lanczos sees only the broad shape of the spectrum. A dominant diagonal is proof enough.
    is_exact = isinstance(P, Array | Sparse | Diagonal)
    is_sure = is_exact & jnp.all(matvec(abs(P), jnp.ones_like(D)) <= 2 * curvature + rounding)
    is_sure |= isinstance(P, LowRank) and jnp.all(P.added >= 0)
    shift = max(given.shift, _LEAST_SHIFT) * jnp.maximum(highest, 1)
    convex &= ~_curves_down(lambda v: D * matvec(P, D * v) + shift * v, D, convex & ~is_sure)
    finite = jnp.all(jnp.isfinite(terms + curvature))
    faults = (~finite, Cause.P_NOT_FINITE), (~symmetric, Cause.P_NOT_SYMMETRIC)
    return invalid_input(*faults, otherwise=first_that_holds((~convex, Status.NONCONVEX)))


def _curves_down(S: LinearMap, like: Array, needed: Array) -> Array:
    """Whether S is indefinite, by conjugate gradients on a random b.

    They never shrink b's part along a direction of negative curvature. So they either meet such a
    direction, or end with a residual far smaller than any one direction's share of b.
    """

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, p, _ = carry
        Sp = S(p)
        new = r - (r @ r) / (p @ Sp) * Sp
        return new, new + (new @ new) / (r @ r) * p, p @ Sp < 0

    def busy(carry: tuple[Array, Array, Array]) -> Array:
        return needed & ~carry[2] & (carry[0] @ carry[0] > _UNSEEN**2)

    b = random_probe(like, 1)
    return while_each(busy, step, (b, b, jnp.bool_(False)), _MOST_PRODUCTS)[2]


def are_linear(*matrices: Matrix) -> Array:
    """Whether each function among them is linear, as far as one trial can tell."""
    verdict = jnp.bool_(True)
    for M in jax.tree.leaves(matrices, lambda node: isinstance(node, Matvec)):
        if isinstance(M, Matvec):
            ones = jnp.ones(M.shape[1], M.dtype)
            u, v = random_probe(ones, 0), random_probe(ones, 1)
            both_ways = M @ (u - 2 * v), M @ u - 2 * (M @ v)
            verdict &= _agree(*both_ways, abs(M) @ ones, precision(M.dtype))
    return verdict


def _agree(a: Array, b: Array, terms: Array, given: Precision) -> Array:
    """False also for NaN and infinities."""
    return jnp.all(jnp.abs(a - b) - given.asymmetry * terms <= 0)

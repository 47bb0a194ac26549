"""Checks of P and A that use only their products with vectors."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.causes import Cause, invalid_input
from jaxcon.core.precision import Precision, precision
from jaxcon.core.status import Status, first_that_holds
from jaxcon.linalg.lanczos import spectrum
from jaxcon.linalg.matrix_free import Matvec
from jaxcon.linalg.operators import Matrix, rmatvec
from jaxcon.linalg.vectors import matvec, norm_inf, random_probe
from jaxcon.qp.setup.scaling import jacobi_scale

_LANCZOS_STEPS = 30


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
    finite = jnp.all(jnp.isfinite(terms + curvature))
    faults = (~finite, Cause.P_NOT_FINITE), (~symmetric, Cause.P_NOT_SYMMETRIC)
    return invalid_input(*faults, otherwise=first_that_holds((~convex, Status.NONCONVEX)))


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

"""Checks of P and A that use only their products with vectors."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.causes import Cause, refusal
from jaxcon.core.lanczos import spectrum
from jaxcon.core.linalg import scattered, times, top
from jaxcon.core.matvec import Matvec
from jaxcon.core.operators import Matrix, transposed_times
from jaxcon.core.precision import Precision, precision
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.scaling import natural_units

_LANCZOS_STEPS = 30


def probe(P: Matrix, curvature: Array, given: Precision) -> Array:
    """A `refusal`, NONCONVEX, or MAX_STEPS if nothing is found wrong."""
    unit, rounding = natural_units(curvature), given.noise * top(curvature)
    v = unit * scattered(unit, 0)
    terms = times(abs(P), unit)
    symmetric = _agree(times(P, v), transposed_times(P, v), terms + rounding * unit, given)

    lowest, highest = spectrum(lambda v: unit * times(P, unit * v), unit, _LANCZOS_STEPS)
    # Beside a diagonal entry of zero there is no curvature to scale by, and must be no entry.
    plausible = (curvature >= -rounding) & ((curvature > 0) | (terms * unit <= given.shift**0.5))
    convex = jnp.all(plausible) & (lowest >= -given.shift * highest)
    return refusal(
        (~jnp.all(jnp.isfinite(terms + curvature)), Cause.P_NOT_FINITE),
        (~symmetric, Cause.P_NOT_SYMMETRIC),
        otherwise=first_that_holds((~convex, Status.NONCONVEX)),
    )


def are_linear(*matrices: Matrix) -> Array:
    """Whether each function among them is linear, as far as one trial can tell."""
    verdict = jnp.bool_(True)
    for M in jax.tree.leaves(matrices, lambda node: isinstance(node, Matvec)):
        if isinstance(M, Matvec):
            ones = jnp.ones(M.shape[1], M.dtype)
            u, v = scattered(ones, 0), scattered(ones, 1)
            verdict &= _agree(
                M @ (u - 2 * v), M @ u - 2 * (M @ v), abs(M) @ ones, precision(M.dtype)
            )
    return verdict


def _agree(a: Array, b: Array, terms: Array, given: Precision) -> Array:
    """False also for NaN and infinities."""
    return jnp.all(jnp.abs(a - b) - given.asymmetry * terms <= 0)

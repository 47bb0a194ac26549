"""Checks of P and A that use only their products with vectors."""

import jax.numpy as jnp
from jax import Array

from jaxcon.core.lanczos import spectrum
from jaxcon.core.linalg import scattered, times, top
from jaxcon.core.matvec import Matvec
from jaxcon.core.operators import Matrix, transposed_times
from jaxcon.core.precision import Precision
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.scaling import natural_units

_LANCZOS_STEPS = 30


def probe(P: Matrix, A: Matrix, curvature: Array, given: Precision) -> Array:
    """INVALID_INPUT, NONCONVEX, or MAX_STEPS if nothing is found wrong."""
    unit, rounding = natural_units(curvature), given.noise * top(curvature)
    v = unit * scattered(unit, 0)
    terms = times(abs(P), unit)
    valid = _agree(times(P, v), transposed_times(P, v), terms + rounding * unit, given)
    for matrix in (M for M in (P, A) if isinstance(M, Matvec)):
        u = unit * scattered(unit, 1)
        valid &= _agree(
            matrix @ (u - 2 * v), matrix @ u - 2 * (matrix @ v), abs(matrix) @ unit, given
        )

    lowest, highest = spectrum(lambda v: unit * times(P, unit * v), unit, _LANCZOS_STEPS)
    # Beside a diagonal entry of zero there is no curvature to scale by, and must be no entry.
    plausible = (curvature >= -rounding) & ((curvature > 0) | (terms * unit <= given.shift**0.5))
    convex = jnp.all(plausible) & (lowest >= -given.shift * highest)
    return first_that_holds((~valid, Status.INVALID_INPUT), (~convex, Status.NONCONVEX))


def _agree(a: Array, b: Array, terms: Array, given: Precision) -> Array:
    """False also for NaN and infinities."""
    return jnp.all(jnp.abs(a - b) - given.asymmetry * terms <= 0)

"""How every ADMM adapts its penalty rho: by the ratio of its relative residuals.

This is residual balancing (B. He, H. Yang and S. Wang, 2000; B. Wohlberg, 2017).
"""

import jax.numpy as jnp
from jax import Array

from jaxcon.core.precision import epsilon

_LARGEST_CHANGE = 10.0


def balancing_factor(primal: Array, dual: Array) -> Array:
    """The factor on rho that would make the two residuals equal."""
    factor = jnp.sqrt((primal + epsilon(primal)) / (dual + epsilon(dual)))
    return jnp.clip(factor, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


def next_change(steps: Array) -> Array:
    """Changes get ever rarer, so that ADMM's convergence for a fixed penalty takes over."""
    return steps + steps // 4

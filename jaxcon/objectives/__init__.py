"""Objectives whose structure `minimize` can use. Each is also a plain function of x.

Examples:
    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> import jaxcon as jc
    >>> distance = jc.objectives.LeastSquares(jnp.eye(2), jnp.array([1.0, 0.5]))
    >>> print(distance(jnp.zeros(2)))
    0.625
    >>> print(np.array(jc.minimize(distance, jnp.zeros(2), jc.sets.Simplex()).x).round(3))
    [0.75 0.25]
"""

from jaxcon.objectives.observed import ObservedEntries
from jaxcon.objectives.stated import LeastSquares, LinearModel, Quadratic

__all__ = ["LeastSquares", "LinearModel", "ObservedEntries", "Quadratic"]

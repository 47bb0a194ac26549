"""Terms for `minimize`, `minimize_sum` and `consensus`. Any set with a projection is one too.

Each is known by its proximal map: the x that minimizes f(x) + |x - v|^2 / 2t.

Examples:
    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> import jaxcon as jc
    >>> above_one = jc.minimize_sum(jc.sets.Box(lower=1), jc.prox.L1(), jnp.zeros(2))
    >>> print(np.array(above_one.x).round(2))
    [1. 1.]
"""

from jaxcon.objectives import LeastSquares
from jaxcon.prox.base import Custom
from jaxcon.prox.entrywise import L1, ElasticNet
from jaxcon.prox.norms import GroupL1, NuclearNorm
from jaxcon.prox.smooth import Smooth

__all__ = ["L1", "Custom", "ElasticNet", "GroupL1", "LeastSquares", "NuclearNorm", "Smooth"]

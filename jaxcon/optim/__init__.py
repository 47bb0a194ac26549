"""Constrained optimizers, as optax transformations.

Examples:
    >>> import optax
    >>> import jaxcon as jc
    >>> optimizer = jc.optim.projected(optax.adam(1e-3), jc.sets.NonNegative())
    >>> isinstance(optimizer, optax.GradientTransformation)
    True
"""

from jaxcon.optim.constraints import make_feasible, violations
from jaxcon.optim.multipliers import lagrangian
from jaxcon.optim.projection import projected
from jaxcon.optim.proximal_gradient import proximal
from jaxcon.optim.radii import scaled_by_shape
from jaxcon.optim.stochastic_frank_wolfe import frank_wolfe, scion

__all__ = [
    "frank_wolfe",
    "lagrangian",
    "make_feasible",
    "projected",
    "proximal",
    "scaled_by_shape",
    "scion",
    "violations",
]

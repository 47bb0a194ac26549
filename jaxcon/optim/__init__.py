"""Constrained optimizers, as optax transformations."""

from jaxcon.optim.constraints import make_feasible, violations
from jaxcon.optim.multipliers import lagrangian
from jaxcon.optim.projection import projected
from jaxcon.optim.stochastic_frank_wolfe import frank_wolfe

__all__ = ["frank_wolfe", "lagrangian", "make_feasible", "projected", "violations"]

"""Terms for `minimize_sum` and `consensus`. Any set with a projection is one too."""

from jaxcon.prox.base import Custom
from jaxcon.prox.norms import L1, GroupL1, NuclearNorm
from jaxcon.prox.smooth import LeastSquares, Smooth

__all__ = ["L1", "Custom", "GroupL1", "LeastSquares", "NuclearNorm", "Smooth"]

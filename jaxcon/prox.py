"""Terms for `minimize_sum` and `consensus`. Any set with a projection is one too."""

from jaxcon.first_order.splitting.norms import L1, GroupL1, NuclearNorm
from jaxcon.first_order.splitting.proximal import Custom
from jaxcon.first_order.splitting.smooth import LeastSquares, Smooth

__all__ = ["L1", "Custom", "GroupL1", "LeastSquares", "NuclearNorm", "Smooth"]

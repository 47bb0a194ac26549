"""Constrained solvers in pure JAX."""

from jaxcon import optim, prox, sets
from jaxcon.core.operators import Diagonal, LowRank
from jaxcon.core.solution import Solution, SolveError
from jaxcon.core.status import Status
from jaxcon.first_order.frank_wolfe import FrankWolfe
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.minimize import minimize
from jaxcon.minimize_sum import consensus, minimize_sum
from jaxcon.qp.active_set import ActiveSet
from jaxcon.qp.admm import ADMM
from jaxcon.qp.interior_point import InteriorPoint
from jaxcon.qp.problem import QP
from jaxcon.qp.solve import solve_qp
from jaxcon.stream import stream_qp

__all__ = [
    "ADMM",
    "QP",
    "ActiveSet",
    "Diagonal",
    "FrankWolfe",
    "InteriorPoint",
    "LowRank",
    "ProjectedGradient",
    "Solution",
    "SolveError",
    "Status",
    "consensus",
    "minimize",
    "minimize_sum",
    "optim",
    "prox",
    "sets",
    "solve_qp",
    "stream_qp",
]

"""Constrained solvers in pure JAX."""

from jaxcon.core.solution import Solution, SolveError
from jaxcon.core.status import Status
from jaxcon.qp.active_set import ActiveSet
from jaxcon.qp.admm import ADMM
from jaxcon.qp.problem import QP
from jaxcon.qp.solve import solve_qp

__all__ = ["ADMM", "QP", "ActiveSet", "Solution", "SolveError", "Status", "solve_qp"]

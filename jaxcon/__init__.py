"""Constrained solvers for JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcon import objectives, prox, sets
from jaxcon.admm import ADMM
from jaxcon.check_kkt import check_kkt
from jaxcon.conic.cones import Cones
from jaxcon.core.solution import Solution, SolveError
from jaxcon.core.status import Status
from jaxcon.first_order.custom import CustomMethod
from jaxcon.first_order.frank_wolfe import FrankWolfe
from jaxcon.first_order.mirror_descent import MirrorDescent
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.linalg.factored import Factored
from jaxcon.linalg.operators import Diagonal, LowRank
from jaxcon.minimize import minimize
from jaxcon.minimize_path import minimize_path
from jaxcon.minimize_sum import consensus, minimize_sum
from jaxcon.nonlinear.augmented_lagrangian import AugmentedLagrangian
from jaxcon.nonlinear.barrier import Barrier
from jaxcon.nonlinear.bisection import Bisection
from jaxcon.nonlinear.bundle import Bundle
from jaxcon.nonlinear.duality.dual_ascent import DualAscent
from jaxcon.nonlinear.rosen import Rosen
from jaxcon.nonlinear.sqp import SQP
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.direct import Direct
from jaxcon.qp.interior_point.method import InteriorPoint
from jaxcon.qp.problem import QP
from jaxcon.qp.solve import prepare_qp, solve_qp
from jaxcon.solve_conic import solve_conic
from jaxcon.solve_sdp import solve_sdp
from jaxcon.stream import stream_qp

if TYPE_CHECKING:
    from jaxcon import cvxpy as cvxpy
    from jaxcon import io, optim, plot

# `cvxpy` is public too, but `from jaxcon import *` must not need that extra.
__all__ = [
    "ADMM",
    "QP",
    "SQP",
    "ActiveSet",
    "AugmentedLagrangian",
    "Barrier",
    "Bisection",
    "Bundle",
    "Cones",
    "CustomMethod",
    "Diagonal",
    "Direct",
    "DualAscent",
    "Factored",
    "FrankWolfe",
    "InteriorPoint",
    "LowRank",
    "MirrorDescent",
    "ProjectedGradient",
    "Rosen",
    "Solution",
    "SolveError",
    "Status",
    "check_kkt",
    "consensus",
    "io",
    "minimize",
    "minimize_path",
    "minimize_sum",
    "objectives",
    "optim",
    "plot",
    "prepare_qp",
    "prox",
    "sets",
    "solve_conic",
    "solve_qp",
    "solve_sdp",
    "stream_qp",
]


def __getattr__(name: str) -> Any:
    """These modules load on first use, as optax alone takes longer to import than jaxcon."""
    if name in ("cvxpy", "io", "optim", "plot"):
        return importlib.import_module(f"jaxcon.{name}")
    raise AttributeError(f"module 'jaxcon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

"""A cone program as a QP whose rows lie in cones: the choice of method, and the batch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.backend.kernel import LONGEST
from jaxcon.backend.progress import Bar
from jaxcon.backend.sharding import automatically
from jaxcon.conic.admm import ConicADMM
from jaxcon.conic.balance import row_factors
from jaxcon.conic.cones import Cones
from jaxcon.conic.derivative import with_derivative
from jaxcon.conic.interior_point import ConicInteriorPoint
from jaxcon.conic.product import Product
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits
from jaxcon.linalg.vectors import matvec
from jaxcon.qp.admm.method import QuadraticADMM
from jaxcon.qp.derivative.rule import each_product
from jaxcon.qp.interior_point.method import InteriorPoint
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP
from jaxcon.qp.search import search
from jaxcon.qp.solve import suits_interior_point


def conic_method(qp: QP, cones: Cones, method: Any) -> QPMethod[Any]:
    """The form for cones of a user's method, or of the default."""
    if method is None:
        method = InteriorPoint() if suits_interior_point(qp) else QuadraticADMM()
    if isinstance(method, QuadraticADMM):
        return ConicADMM(**vars(method))
    if not isinstance(method, InteriorPoint) or method.short_step:
        raise TypeError(
            f"method must be None, InteriorPoint() or ADMM() for cones; got {method!r}."
        )
    return ConicInteriorPoint(small=not cones.psd and qp.m * qp.n < LONGEST)


@functools.partial(jax.jit, static_argnames="progress")
@full_precision
def solve_in_cones(
    qp: Any, cones: Cones, method: Any, limits: Limits, warm_start: Any, progress: str
) -> Solution:
    """`qp.upper` is b. `progress` names the bar, if there is to be one."""
    product, factors = Product(cones), None
    if cones.psd and isinstance(qp.A, Array):
        A, b = jax.lax.stop_gradient((qp.A.astype(qp.dtype), qp.upper.astype(qp.dtype)))
        factors = over_batch(functools.partial(row_factors, product), (A, b), (2, 1))
        qp = qp.replace(A=factors[..., None] * qp.A, upper=factors * qp.upper)
        warm_start = warm_start and warm_start._replace(dual=warm_start.dual / factors)
    bar = Bar(progress) if progress else None
    solution = search(method, bar, *jax.lax.stop_gradient((qp, None, limits, warm_start)), product)
    if bar:
        bar.close(solution)
    rule = functools.partial(with_derivative, cones=product)
    solution = automatically(rule, qp, solution, like=solution)
    if factors is None:
        return solution
    return solution.replace(dual=solution.dual * factors, slack=solution.slack / factors)


@jax.jit
@full_precision
def with_slack(qp: Any, solution: Solution) -> Solution:
    """That of a cone program that has been solved as a QP."""
    alive = (solution.ok | (solution.status == Status.STALLED))[..., None]
    x = jnp.where(alive, solution.x, jax.lax.stop_gradient(solution.x))
    slack = qp.upper - each_product(matvec, qp.A.astype(x.dtype), x) if qp.m else solution.dual
    return solution.replace(slack=jnp.where(alive, slack, jax.lax.stop_gradient(slack)))

"""The derivative of mirror descent's answer: that of x = softmax(log x + 1 - alpha g).

In units of sqrt(x), the softmax has the Jacobian of a projection. So the linear system is that of
`derivative.py`, in the metric 1 / (alpha x).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.engine.implicit import root
from jaxcon.first_order.derivative import as_plain, inverses
from jaxcon.first_order.metric import entropic_curvature
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.refinement import solve_semidefinite
from jaxcon.linalg.vectors import or_one
from jaxcon.prox.penalty import has_part
from jaxcon.sets.combinators import Custom


def mirror_minimizer(problem: Problem, held: tuple[Array, Array, Array]) -> Array:
    """x, as a differentiable function of `problem`."""
    (x, alive, solved), problem = held, as_plain(problem)
    fixed, x0 = lax.stop_gradient((problem, x))
    # Any alpha has the same fixed point. This one gives the Hessian a norm of about 1.
    slope = x0 @ jnp.abs(fixed.evaluate(x0).g) / jnp.sum(x0)
    alpha = 1 / or_one(jnp.maximum(entropic_curvature(fixed, x0), slope / 1000))
    return root(_residual, _solvers, x, (problem, alpha, solved), alive)


def _residual(x: Array, data: tuple[Problem, Array, Array]) -> Array:
    problem, alpha, _ = data
    return x - problem.ask("softmax", jnp.log(x) + 1 - alpha * problem.evaluate(x).g)


def _solvers(x: Array, data: tuple[Problem, Array, Array]) -> tuple[Any, Any]:
    (problem, alpha, solved), scale = data, jnp.sqrt(x)
    g, hessian = jax.linearize(lambda x: problem.evaluate(x).g, x)
    _, jacobian = jax.linearize(lambda s: problem.ask("softmax", s), jnp.log(x) + 1 - alpha * g)

    def H(u: Array) -> Array:
        return alpha * scale * hessian(scale * u)

    def J(u: Array) -> Array:
        return jacobian(u / scale) / scale

    def middle(S: Any, b: Array) -> Array:
        return J(solve_semidefinite(S, J(b), solved))

    return inverses(H, J, scale, not has_part(problem.region, Custom), middle)

"""The derivative of a minimizer: that of the fixed point x = project(x - alpha g).

With J the projection's Jacobian and H the Hessian, the matrix to invert is I - J + alpha JH. Its
inverse is I + J S^+ J (I - alpha H), where S = J - J^2 + alpha JHJ is symmetric and, at a minimum,
semidefinite. So conjugate gradients do it, with products alone.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.arrays import Tree, widest
from jaxcon.core.implicit import as_if, root
from jaxcon.core.krylov import conjugate_gradient
from jaxcon.core.linalg import polar, ratio, scattered, top
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.first_order.problem import Problem

_POWER_STEPS = 5


def with_derivative(problem: Problem, solution: Solution) -> Solution:
    """The same solution, as a differentiable function of `problem`."""
    alive = (solution.status != Status.INVALID_INPUT) & (solution.status != Status.DIVERGED)
    x = problem.layout.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
    x = as_if(_minimizer, x, problem, (x, alive), None)
    return at_minimizer(problem, solution, x, alive)


def at_minimizer(problem: Problem, solution: Solution, x: Array, alive: Array) -> Solution:
    """The solution with this flat x, and with the derivatives that follow from those of x."""
    objective, aux = as_if(_outputs, (solution.objective, solution.aux), (problem, x), (), alive)
    return solution.replace(x=problem.layout.as_given(x), objective=objective, aux=aux)


def _outputs(data: tuple[Problem, Array], _: Any) -> tuple[Array, Tree]:
    problem, x = data
    return problem.value(x)


def _minimizer(problem: Problem, held: tuple[Array, Array]) -> Array:
    return stationary(problem, *held, conjugate_gradient)


def stationary(problem: Problem, x: Array, alive: Array, krylov: Any) -> Array:
    """x, as a differentiable function of `problem`. `krylov(S, b)` solves with S."""
    if "project" not in problem.oracles:
        raise TypeError(
            "To differentiate minimize, the set needs a projection: an lmo alone does not tell how "
            "the answer moves. Give Custom(project=...), or use ConvexHull or Polyhedron."
        )
    alpha = _step_length(lax.stop_gradient(problem), x)
    return root(_residual, functools.partial(_solvers, krylov), x, (problem, alpha), alive)


def hessian_norm(gradient: Any, x: Array) -> tuple[Array, Array]:
    """The gradient at x, and about the norm of its Jacobian."""
    g, hessian = jax.linearize(gradient, x)
    start = jnp.zeros((), x.dtype), polar(scattered(x, 0))[1]
    return g, lax.fori_loop(0, _POWER_STEPS, lambda _, carry: polar(hessian(carry[1])), start)[0]


def _step_length(problem: Problem, x: Array) -> Array:
    """Any alpha has the same fixed point on a convex set; 1 / |H| gives S a norm of about 1."""
    g, norm = hessian_norm(lambda x: problem.evaluate(x).g, x)
    size = jnp.where(top(x) > 0, top(x), 1)
    if not problem.region._is_convex():
        norm = jnp.maximum(norm, 4 * top(g) / size)
    return jnp.where(norm > 0, 1 / norm, jnp.where(top(g) > 0, ratio(size, top(g)), 1))


def _residual(x: Array, data: tuple[Problem, Array]) -> Array:
    problem, alpha = data
    return x - problem.ask("nearest", x - alpha * problem.evaluate(x).g)


def _solvers(krylov: Any, x: Array, data: tuple[Problem, Array]) -> tuple[Any, Any]:
    problem, alpha = data
    v, descend = jax.linearize(lambda x: x - alpha * problem.evaluate(x).g, x)
    _, J = jax.linearize(lambda v: problem.ask("nearest", v), v)

    def S(u: Array) -> Array:
        Ju = J(u)
        return Ju - J(descend(Ju))

    def middle(b: Array) -> Array:
        return J(krylov(S, J(b)))

    return lambda b: b + middle(descend(b)), lambda b: b + descend(middle(b))

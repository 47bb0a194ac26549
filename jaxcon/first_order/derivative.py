"""The derivative of a minimizer: that of the fixed point x = project(x - g / D).

In the units that make the metric D the identity, let J be the projection's Jacobian and H the
Hessian. The matrix to invert is I - J + JH. Its inverse is I + J S^+ J (I - H), where
S = J - J^2 + JHJ is symmetric and, at a minimum, semidefinite. So products alone can solve with
it. D has an entry for each variable if the set has flat faces and can project in a
metric, and otherwise one value for all.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.arrays import Tree, widest
from jaxcon.core.implicit import as_if, root
from jaxcon.core.refinement import solve_semidefinite
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.first_order.curvature import equilibrated, within_range
from jaxcon.first_order.problem import Problem


def with_derivative(problem: Problem, solution: Solution) -> Solution:
    """The same solution, as a differentiable function of `problem`."""
    alive = (solution.status != Status.INVALID_INPUT) & (solution.status != Status.DIVERGED)
    x = problem.layout.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
    x = as_if(_minimizer, x, problem, (x, alive, solution.ok), None)
    return at_minimizer(problem, solution, x, alive)


def at_minimizer(problem: Problem, solution: Solution, x: Array, alive: Array) -> Solution:
    """The solution with this flat x, and with the derivatives that follow from those of x."""
    objective, aux = as_if(_outputs, (solution.objective, solution.aux), (problem, x), (), alive)
    return solution.replace(x=problem.layout.as_given(x), objective=objective, aux=aux)


def _outputs(data: tuple[Problem, Array], _: Any) -> tuple[Array, Tree]:
    problem, x = data
    return problem.value(x)


def _minimizer(problem: Problem, held: tuple[Array, Array, Array]) -> Array:
    return stationary(problem, *held, solve_semidefinite)


def stationary(
    problem: Problem, x: Array, alive: Array, solved: Array, solver: Any, guess: Array | None = None
) -> Array:
    """x, as a differentiable function of `problem`.

    `solver(S, b, strict)` solves with S, and the search for the metric starts from the `guess`.
    """
    if "project" not in problem.oracles:
        raise TypeError(
            "To differentiate minimize, the set needs a projection: an lmo alone does not tell how "
            "the answer moves. Give Custom(project=...), or use ConvexHull or Polyhedron."
        )
    D = _metric(*lax.stop_gradient((problem, x, jnp.ones_like(x) if guess is None else guess)))
    return root(_residual, functools.partial(_solvers, solver), x, (problem, D, solved), alive)


def has_metric(problem: Problem) -> bool:
    return "project_in_metric" in problem.oracles and problem.region._has_flat_faces()


def _metric(problem: Problem, x: Array, guess: Array) -> Array:
    """Any D has the same fixed point on a convex set. This one gives S a norm of about 1."""
    g, H = jax.linearize(lambda x: problem.evaluate(x).g, x)
    force = g * (0.01 if problem.region._is_convex() else 4)
    D, _ = equilibrated(H, x, force, guess, jnp.bool_(True), not has_metric(problem))
    return within_range(problem, D)


def _nearest(problem: Problem, v: Array, D: Array) -> Array:
    return problem.ask(*(("project_in_metric", v, D) if has_metric(problem) else ("nearest", v)))


def _residual(x: Array, data: tuple[Problem, Array, Array]) -> Array:
    problem, D, _ = data
    return x - _nearest(problem, x - problem.evaluate(x).g / D, D)


def _solvers(solver: Any, x: Array, data: tuple[Problem, Array, Array]) -> tuple[Any, Any]:
    problem, D, solved = data
    g, hessian = jax.linearize(lambda x: problem.evaluate(x).g, x)
    _, jacobian = jax.linearize(lambda v: _nearest(problem, v, D), x - g / D)
    unit = lax.rsqrt(D)

    def H(u: Array) -> Array:
        return unit * hessian(unit * u)

    def J(u: Array) -> Array:
        return jacobian(unit * u) / unit

    def S(u: Array) -> Array:
        Ju = J(u)  # on a flat face J - J^2 is only rounding, which would hide soft directions
        return J(H(Ju)) if problem.region._has_flat_faces() else (Ju - J(Ju)) + J(H(Ju))

    def middle(b: Array) -> Array:
        return J(solver(S, J(b), solved))

    def solve(b: Array) -> Array:
        return b + unit * middle(b / unit - H(b / unit))

    def transposed(b: Array) -> Array:
        u = middle(unit * b)
        return b + (u - H(u)) / unit

    return solve, transposed

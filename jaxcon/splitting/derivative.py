"""The derivative of ADMM's solution: that of each side's stationarity, and of Ax + Bz = c."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.layout import Layout, flat
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.implicit import as_if, root
from jaxcon.linalg.refinement import solve_general
from jaxcon.splitting.problem import Split
from jaxcon.splitting.scaling import Metric


def with_derivative(problem: Split, solution: Solution, metric: Metric, rho: Array) -> Solution:
    """The solution, as a differentiable function of `problem`. The rest is as in the last step."""
    alive = (solution.status != Status.INVALID_INPUT) & (solution.status != Status.DIVERGED)
    values = solution.x, solution.z, solution.dual
    x, z, y = as_if(_optimum, values, problem, (solution, metric, rho, alive), None)
    objective = as_if(_objective, solution.objective, (problem, x, z, y), (), alive)
    return solution.replace(x=x, z=z, dual=y, objective=objective)


def _objective(data: tuple[Split, Array, Array, Array], _: Any) -> Array:
    (f, g, A, B, _), x, z, y = data
    return f._value(x, -(y @ A)) + g._value(z, -(y @ B))


def _optimum(problem: Split, held: Any) -> tuple[Array, Array, Array]:
    solution, metric, rho, alive = held
    # In these units all three parts are of like size, and so are the blocks of the Jacobian.
    scales = lax.rsqrt(metric.x), lax.rsqrt(metric.z), rho * jnp.sqrt(metric.rows)
    point = jax.tree.map(jnp.divide, (solution.x, solution.z, solution.dual), scales)
    layout = Layout.of(point)
    residual = functools.partial(_residual, layout)
    data = problem, (scales, rho), solution.ok
    found = root(residual, functools.partial(_solvers, residual), flat(point), data, alive)
    return jax.tree.map(jnp.multiply, layout.tree(found), scales)


def _residual(layout: Layout, point: Array, data: tuple[Split, Any, Array]) -> Array:
    (f, g, A, B, c), ((a, b, y_scale), rho), _ = data
    x, z, y = jax.tree.map(jnp.multiply, layout.tree(point), (a, b, y_scale))
    first = f._stationarity(x, y @ A, a * a / rho) / a
    second = g._stationarity(z, y @ B, b * b / rho) / b
    return flat((first, second, (A @ x + B @ z - c) * (y_scale / rho)))


def _solvers(residual: Any, point: Array, data: Any) -> tuple[Any, Any]:
    """The Jacobian's pseudo-inverse, as the multipliers need not be unique."""
    J = jax.linearize(lambda point: residual(point, data), point)[1]

    def Jt(v: Array) -> Array:
        return jax.linear_transpose(J, point)(v)[0]

    return lambda b: solve_general(J, Jt, b, data[2]), lambda b: solve_general(Jt, J, b, data[2])

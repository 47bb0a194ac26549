"""The derivative of a solution under constraint functions.

With the active rows held as equalities, x and y are a stationary point of the Lagrangian over the
set. So `first_order/derivative.py` applies, with MINRES as that point is a saddle.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.arrays import Tree, widest
from jaxcon.core.implicit import as_if
from jaxcon.core.layout import Layout, flat
from jaxcon.core.linalg import inverse, scattered, top
from jaxcon.core.refinement import solve_symmetric
from jaxcon.core.solution import Solution, holds_iterate
from jaxcon.first_order.curvature import equilibrated
from jaxcon.first_order.derivative import at_minimizer, stationary
from jaxcon.first_order.problem import Problem
from jaxcon.nonlinear.optimality import linearized, row_changes, shakes
from jaxcon.nonlinear.program import Program
from jaxcon.sets.combinators import Product


def with_derivative(program: Program, solution: Solution) -> Solution:
    """The same solution, as a differentiable function of `program`."""
    program, alive = program._with(unfolded=False), holds_iterate(solution)
    x = program.layout.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
    x, y = saddle_point(program, x, flat((x[:0], solution.dual)), alive, solution.ok)
    force = as_if(_force, solution.bound_dual, (program, x, y), (), alive)
    solution = solution.replace(dual=program.shaped(y), bound_dual=force)
    return at_minimizer(program, solution, x, alive)


def saddle_point(
    program: Program, x: Array, y: Array, alive: Array, solved: Array
) -> tuple[Array, Array]:
    """x and y, as differentiable functions of `program`."""
    return as_if(_saddle_point, (x, y), program, (x, y, alive, solved), None)


def _force(data: tuple[Program, Array, Array], _: Any) -> Tree:
    return data[0].layout.tree(-jax.grad(Program.lagrangian, 1)(*data))


def _saddle_point(program: Program, held: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, y, alive, solved), fixed = held, lax.stop_gradient(program)
    # In these units of y, the rows' gradients are as long as those of the Hessian, in the metric.
    D, (rows, pull) = _first_metric(fixed, x, y), linearized(fixed, x)
    lengths = jnp.max(row_changes(rows, pull, shakes(lax.rsqrt(D), 0, 4)), axis=0)
    unit = jnp.where(
        program.is_equality | (y != 0), lax.stop_gradient(jnp.sqrt(top(D)) * inverse(lengths)), 0
    )

    point = program.layout.tree(x), y * inverse(unit)
    lagrangian = jax.tree_util.Partial(_lagrangian, program, unit)
    region, layout = Product((program.region, None)), Layout.of(point)
    saddle = Problem(lagrangian, region, layout, False, program.oracles)
    guess = flat((program.layout.tree(D), jnp.full_like(y, top(D))))
    tree, u = layout.tree(stationary(saddle, flat(point), alive, solved, solve_symmetric, guess))
    return program.layout.flat(tree), unit * u


def _first_metric(program: Program, x: Array, y: Array) -> Array:
    """The Lagrangian's curvature, and a little of each row's, for the variables that have none."""
    x, y = lax.stop_gradient((x, y))
    _, H = jax.linearize(jax.grad(lambda x: program.lagrangian(x, y)), x)
    force = program.evaluate(x).g / 100
    D, _ = equilibrated(H, x, force, jnp.ones_like(x), jnp.bool_(True))
    (rows, pull), energy = linearized(program, x), x @ (D * x)
    size = jnp.abs(x) + jnp.sqrt(energy / D) / 1000
    per_row = inverse(jnp.max(row_changes(rows, pull, shakes(size, 0, 2)), axis=0))
    per_row = jnp.where(program.is_equality | (y != 0), per_row * jnp.sqrt(energy / 10), 0)
    return D + pull(per_row * scattered(y, 0)) ** 2


def _lagrangian(program: Program, unit: Array, point: tuple[Tree, Array]) -> Array:
    return program.lagrangian(program.layout.flat(point[0]), unit * point[1])

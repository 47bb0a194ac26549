"""The derivative of a solution under constraint functions.

With the active rows held as equalities, x and y are a stationary point of the Lagrangian over the
set. So `first_order/derivative.py` applies, with MINRES as that point is a saddle.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.arrays import Tree, widest
from jaxcon.core.implicit import as_if
from jaxcon.core.krylov import minimum_residual
from jaxcon.core.layout import Layout, flat
from jaxcon.core.linalg import epsilon, inverse, ratio, top
from jaxcon.core.solution import Solution, holds_iterate
from jaxcon.first_order.derivative import at_minimizer, hessian_norm, stationary
from jaxcon.first_order.problem import Problem
from jaxcon.nonlinear.optimality import linearized, row_changes, shakes
from jaxcon.nonlinear.program import Program
from jaxcon.sets.combinators import Product

_REFINEMENTS = 2


def with_derivative(program: Program, solution: Solution) -> Solution:
    """The same solution, as a differentiable function of `program`."""
    program, alive = program._with(unfolded=False), holds_iterate(solution)
    x = program.layout.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
    x, y = saddle_point(program, x, flat((x[:0], solution.dual)), alive)
    force = as_if(_force, solution.bound_dual, (program, x, y), (), alive)
    solution = solution.replace(dual=program.shaped(y), bound_dual=force)
    return at_minimizer(program, solution, x, alive)


def saddle_point(program: Program, x: Array, y: Array, alive: Array) -> tuple[Array, Array]:
    """x and y, as differentiable functions of `program`."""
    return as_if(_saddle_point, (x, y), program, (x, y, alive), None)


def _force(data: tuple[Program, Array, Array], _: Any) -> Tree:
    return data[0].layout.tree(-jax.grad(Program.lagrangian, 1)(*data))


def _saddle_point(program: Program, held: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    (x, y, alive), fixed = held, lax.stop_gradient(program)
    # In these units of y, the rows' gradients are as long as the Hessian's norm.
    _, norm = hessian_norm(jax.grad(lambda x: fixed.lagrangian(x, y)), x)
    norm += ratio(top(fixed.evaluate(x).g), jnp.where(top(x) > 0, top(x), 1))
    norm = jnp.where(norm > 0, norm, 1)
    lengths = jnp.max(row_changes(*linearized(fixed, x), shakes(jnp.ones_like(x), 0, 4)), axis=0)
    unit = jnp.where(program.is_equality | (y != 0), norm * inverse(lengths), 0)

    point = program.layout.tree(x), y * inverse(unit)
    lagrangian = jax.tree_util.Partial(_lagrangian, program, unit)
    region, layout = Product((program.region, None)), Layout.of(point)
    saddle = Problem(lagrangian, region, layout, False, program.oracles)
    tree, u = layout.tree(stationary(saddle, flat(point), alive, _solve))
    return program.layout.flat(tree), unit * u


def _lagrangian(program: Program, unit: Array, point: tuple[Tree, Array]) -> Array:
    return program.lagrangian(program.layout.flat(point[0]), unit * point[1])


def _solve(S: Any, b: Array) -> Array:
    solve = functools.partial(minimum_residual, S, tol=epsilon(b) ** 0.6)
    return lax.fori_loop(0, _REFINEMENTS, lambda _, u: u + solve(b - S(u)), jnp.zeros_like(b))

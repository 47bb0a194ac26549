"""The derivative of a solution under constraint functions.

With the active rows held as equalities, x and y are a stationary point of the Lagrangian over the
set. So `first_order/derivative.py` applies, with MINRES as that point is a saddle.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.jaxprs import needs_reverse_mode
from jaxcon.backend.layout import Layout, flat
from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.solution import Solution, holds_iterate
from jaxcon.engine.implicit import as_if
from jaxcon.first_order.derivative import at_minimizer, stationary
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.refinement import solve_symmetric
from jaxcon.linalg.vectors import Pair, norm_inf, random_probe, reciprocal
from jaxcon.nonlinear.optimality import linearized, perturbations, row_changes
from jaxcon.nonlinear.program import Program
from jaxcon.objectives.curvature import equilibrated
from jaxcon.sets.combinators import Product


def with_derivative(program: Program, solution: Solution, refine: bool = False) -> Solution:
    """The same solution, differentiable in `program`. See `stationary` for `refine`."""
    program, alive = program._with(unfolded=False), holds_iterate(solution.status)
    x = program.layout.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
    x, y = saddle_point(program, x, flat((x[:0], solution.dual)), alive, solution.ok, refine)
    bound_dual = as_if(_bound_dual, solution.bound_dual, (program, x, y), (), alive)
    solution = solution.replace(dual=program.shaped(y), bound_dual=bound_dual)
    return at_minimizer(program, solution, x, alive)


def saddle_point(
    program: Program, x: Array, y: Array, alive: Array, solved: Array, refine: bool = False
) -> Pair:
    """x and y, as differentiable functions of `program`."""
    return as_if(
        functools.partial(_saddle_point, refine), (x, y), program, (x, y, alive, solved), None
    )


def with_refined_duals(program: Program, solution: Solution, needed: Array) -> Solution:
    """With the multipliers to which Newton's method on the optimality conditions leads."""
    x = program.flat(solution.x).astype(solution.objective.dtype)
    y, is_held = flat((x[:0], solution.dual)), program.layout.flat(solution.bound_dual) != 0

    @jax.jit
    def refined(x: Array) -> Solution:
        x, new = _saddle_point(True, program, (x, y, needed, needed))
        bound_dual = -jax.grad(Program.lagrangian, 1)(program, x, new) / program._scale
        bound_dual = program.layout.tree(jnp.where(is_held, bound_dual, 0))
        is_valid = jnp.all(jnp.isfinite(new) & (program.is_equality | (new >= 0)))
        found = solution.replace(dual=program.shaped(new), bound_dual=bound_dual)
        return select(is_valid, found, solution)

    try:
        if needs_reverse_mode(refined, x):
            return solution
    except (TypeError, ValueError, NotImplementedError):  # a user's function has no derivative
        return solution
    return cond_any(needed, lambda: refined(x), solution)


def _bound_dual(data: tuple[Program, Array, Array], _: Any) -> Tree:
    return data[0].layout.tree(-jax.grad(Program.lagrangian, 1)(*data))


def _saddle_point(refine: bool, program: Program, held: tuple[Array, ...]) -> Pair:
    (x, y, alive, solved), fixed = held, lax.stop_gradient(program)
    # In these units of y, the rows' gradients are as long as those of the Hessian, in the metric.
    D, (rows, pull) = _first_metric(fixed, x, y), linearized(fixed, x)
    lengths = jnp.max(row_changes(rows, pull, perturbations(lax.rsqrt(D), 0, 4)), axis=0)
    y_scale = lax.stop_gradient(jnp.sqrt(norm_inf(D)) * reciprocal(lengths))
    y_scale = jnp.where(program.is_equality | (y != 0), y_scale, 0)

    point = program.layout.tree(x), y * reciprocal(y_scale)
    lagrangian = jax.tree_util.Partial(_lagrangian, program, y_scale)
    region, layout = Product((program.region, None)), Layout.of(point)
    saddle = Problem(lagrangian, region, layout, False, program.oracles)
    guess = flat((program.layout.tree(D), jnp.full_like(y, norm_inf(D))))
    found = stationary(saddle, flat(point), alive, solved, solve_symmetric, guess, refine)
    tree, u = layout.tree(found)
    return program.layout.flat(tree), y_scale * u


def _first_metric(program: Program, x: Array, y: Array) -> Array:
    """The Lagrangian's curvature, and a little of each row's, for the variables that have none."""
    x, y = lax.stop_gradient((x, y))
    _, H = jax.linearize(jax.grad(lambda x: program.lagrangian(x, y)), x)
    gradient = program.evaluate(x).g / 100
    D, _ = equilibrated(H, x, gradient, jnp.ones_like(x), jnp.bool_(True))
    (rows, pull), energy = linearized(program, x), x @ (D * x)
    size = jnp.abs(x) + jnp.sqrt(energy / D) / 1000
    per_row = reciprocal(jnp.max(row_changes(rows, pull, perturbations(size, 0, 2)), axis=0))
    per_row = jnp.where(program.is_equality | (y != 0), per_row * jnp.sqrt(energy / 10), 0)
    return D + pull(per_row * random_probe(y, 0)) ** 2


def _lagrangian(program: Program, y_scale: Array, point: tuple[Tree, Array]) -> Array:
    return program.lagrangian(program.layout.flat(point[0]), y_scale * point[1])

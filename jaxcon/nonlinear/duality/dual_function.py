"""The Lagrangian's minimum over the set: by the user's function, or by projected gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcon.backend.closure import trace
from jaxcon.backend.layout import Layout, flat, one_block, working_shapes
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.precision import precision
from jaxcon.core.solution import Constrained
from jaxcon.engine.driver import Limits
from jaxcon.first_order.problem import Problem, Statement, state_problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.nonlinear.duality.blocks import Each, checked_blocks, summed
from jaxcon.nonlinear.program import Program, state_program
from jaxcon.sets.base import Set

_INNER_STEPS = 2000


class Dualized(Program):
    """A program, with what it takes to minimize its Lagrangian."""

    argmin: Any  # y -> x, or None
    block: Any  # (x, y, args) -> one block's Lagrangian, or None
    args: Any  # those of the blocks


def dualized(given: Statement, argmin: Any, blocks: bool) -> Dualized:
    """Trace and check the user's functions, which with `blocks` are those of one block."""
    wrap: Any = summed if blocks else lambda function: function
    if blocks:
        given = given._replace(args=checked_blocks(given.x0, given.args), region=Each(given.region))
    fun, x0, _, args, has_aux, functions = given
    program = state_program(state_problem(given._replace(fun=wrap(fun)), fun), given, False, wrap)
    y = jax.ShapeDtypeStruct((program.duals.size,), widest(jax.tree.leaves(x0)))
    y = jax.eval_shape(program.shaped, y)
    if argmin is not None:
        each = jax.vmap(argmin, (None, *[0] * len(args))) if blocks else argmin
        argmin, found = trace(each, y, args, key=argmin)
        if not Layout.of(x0).fits(Layout.of(found)):
            raise ValueError(f"argmin must give shape {Layout.of(x0)}, got {Layout.of(found)}.")
    if argmin is not None or not blocks:
        return Dualized(**vars(program), argmin=argmin, block=None, args=None)

    def lagrangian(given: Any) -> Array:
        x, y, args = given
        f, c = fun(x, *args), [g(x, *args) for g in functions if g is not None]
        return (f[0] if has_aux else f) + (flat(y) @ flat(c) if c else 0)

    block, _ = trace(lagrangian, (one_block(working_shapes(x0)), y, one_block(args)), key=fun)
    return Dualized(**vars(program), argmin=None, block=block, args=args)


def minimized(program: Dualized, x: Array, y: Array, busy: Array) -> tuple[Array, Array]:
    """The Lagrangian's minimizer, and the most by which its value may be above the minimum."""
    if program.argmin is not None:
        x = program.layout.flat(program.argmin(program.shaped(y))).astype(x.dtype)
        return x, jnp.zeros((), x.dtype)
    tol = jnp.asarray(precision(x.dtype).tol, x.dtype)
    limits, method = Limits(tol, jnp.where(busy, jnp.int32(_INNER_STEPS), 0)), ProjectedGradient()

    def solve(lagrangian: Any, region: Set, x: Tree) -> tuple[Tree, Array]:
        problem = Problem(lagrangian, region, Layout.of(x), False, program.oracles)
        found = method._minimize(problem, limits, x)
        # Without an lmo there is no gap, and the error of a solved problem is of order tol^2.
        return found.x, jnp.where(found.ok & jnp.isinf(found.gap), 0, found.gap)

    def solve_block(x: Tree, args: Any) -> tuple[Tree, Array]:
        lagrangian = Partial(_of_block, program.block, program.shaped(y), args)
        return solve(lagrangian, vars(program.region)["part"], x)

    tree = program.layout.tree(x)
    if program.block is None:
        tree, doubt = solve(Partial(_of_whole, program, y), program.region, tree)
    else:
        tree, doubt = jax.vmap(solve_block)(tree, program.args)
    return program.layout.flat(tree), jnp.sum(doubt)


def _of_whole(program: Program, y: Array, x: Tree) -> Array:
    return program.lagrangian(program.layout.flat(x), y)


def _of_block(block: Any, y: Constrained, args: Any, x: Tree) -> Array:
    return block((x, y, args))

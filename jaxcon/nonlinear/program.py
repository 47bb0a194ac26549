"""A problem with constraint functions, as the methods see it: lower <= c(x) <= upper, x in a set.

The rows of c are the equalities and then the inequalities. A method that linearises sees the
program `unfolded`: the set's own constraints are further rows, and only its bounds remain a set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.closure import trace
from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.core.arrays import Tree, is_floating
from jaxcon.core.solution import Constrained
from jaxcon.first_order.problem import Problem, Statement


class Rows(NamedTuple):
    """lower <= c <= upper."""

    c: Array
    lower: Array
    upper: Array

    @property
    def excess(self) -> Array:
        """The violation of each row, positive above its upper bound."""
        return self.c - jnp.clip(self.c, self.lower, self.upper)

    @property
    def distance(self) -> Array:
        """From each row to its nearer bound, or 0 if it has none."""
        nearer = jnp.minimum(jnp.abs(self.c - self.lower), jnp.abs(self.c - self.upper))
        return jnp.where(jnp.isinf(nearer), 0, nearer)

    def reached(self, near: Array) -> tuple[Array, Array]:
        """Which rows are this near to their lower bound, and which to their upper."""
        return self.c - self.lower <= near, self.upper - self.c <= near

    def tangent_cone(self, near: Array) -> "Rows":
        """The changes that break neither an equality nor a bound that is this near."""
        (at_lower, at_upper), zero = self.reached(near), jnp.zeros_like(self.c)
        equal = self.lower == self.upper
        lower = jnp.where(at_lower | equal, zero, -jnp.inf)
        return Rows(zero, lower, jnp.where(at_upper | equal, zero, jnp.inf))

    def admissible(self, y: Array) -> Array:
        """y without any multiplier of an absent bound."""
        return jnp.where(jnp.isfinite(jnp.where(y > 0, self.upper, self.lower)), y, 0)

    def beyond(self, y: Array) -> Array:
        """c less the bound that each admissible multiplier belongs to, or 0 where it is zero."""
        return jnp.where(y == 0, 0, self.c - jnp.where(y > 0, self.upper, self.lower))


class Program(Problem):
    """minimize objective(x) subject to eq(x) = 0, ineq(x) <= 0 and x in region."""

    functions: Callable[[Tree], Constrained]  # like the objective
    duals: Layout  # of their values
    unfolded: bool

    _static = (*Problem._static, "duals", "unfolded")

    @property
    def is_boxed(self) -> bool:
        """Whether the rows leave only bounds to keep."""
        return self.unfolded or self.region._is_box

    @property
    def is_equality(self) -> np.ndarray:
        """For each of the user's rows."""
        eq = self.duals.structure.unflatten(map(np.empty, self.duals.shapes)).eq
        return np.arange(self.duals.size) < sum(map(np.size, jax.tree.leaves(eq)))

    @jax.jit
    def rows(self, x: Array) -> Rows:
        c = flat((x[:0], self.functions(self.tree(x)))).astype(x.dtype)
        # An inequality with an infinite bound is absent, and must not put inf - inf in any sum.
        absent = ~self.is_equality & (c == -jnp.inf)
        c, zero = jnp.where(absent, -(float(jnp.finfo(c.dtype).max) ** 0.4), c), jnp.zeros_like(c)
        rows = Rows(c, jnp.where(self.is_equality, zero, -jnp.inf), zero)
        if not self.unfolded:
            return rows
        return Rows(*map(jnp.append, rows, self.ask("constraints", x).T))

    def lagrangian(self, x: Array, y: Array) -> Array:
        return self.value(x)[0] + y @ self.rows(x).c

    @jax.jit
    def box(self, x: Array) -> Rows:
        return Rows(x, self.ask("floor", x), self.ask("ceiling", x))

    def onto(self, x: Array) -> Array:
        """The nearest point of what remains of the set."""
        return jnp.clip(*self.box(x)) if self.is_boxed else self.project(x)

    def shaped(self, y: Array) -> Constrained:
        """The multipliers of the user's rows, shaped like the functions' values."""
        return self.duals.tree(y[: self.duals.size])


def state_program(
    problem: Problem, given: Statement, unfolded: bool, wrap: Any = lambda function: function
) -> Program:
    """Add the constraint functions to a problem, after tracing and checking them."""
    x, args, closures, results = given.x0, given.args, [], []
    for name, function in given.functions._asdict().items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")
        closure, result = None, None
        if function is not None:
            closure, result = trace(wrap(function), working_shapes(x), args, function, (x, problem))
            leaves = jax.tree.leaves(result)
            if not leaves or not all(is_floating(a) for a in leaves):
                raise TypeError(
                    f"{name} must return real floating values, to be compared with 0; got {result}."
                )
        closures.append(closure)
        results.append(result)
    both, duals = jax.tree_util.Partial(_both, *closures), Layout.of(Constrained(*results))
    return Program(**vars(problem), functions=both, duals=duals, unfolded=unfolded)


def _both(eq: Any, ineq: Any, x: Tree) -> Constrained:
    return Constrained(*(None if function is None else function(x) for function in (eq, ineq)))

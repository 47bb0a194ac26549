"""Frank-Wolfe's fully corrective step (C. Holloway, 1974): the best weights for the active atoms.

Those lie in a simplex, so Newton's method can polish them though the set has no projection.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.first_order.mixtures import Listed
from jaxcon.first_order.newton import Polish, polish
from jaxcon.first_order.problem import Problem
from jaxcon.sets.simplices import Simplex


def corrected(
    problem: Problem, old: Listed, tol: Array, most: Array, needed: Array, negligible: Array
) -> tuple[Listed, Array]:
    """The same atoms with new weights, and whether those are better. The rest is as in `polish`."""
    objective, layout = jax.tree_util.Partial(_value, problem, old), Layout.of(old.weights)
    on_simplex = Problem(objective, Simplex()._bound_to(old.weights), layout, False, ("project",))
    start = Polish.first(on_simplex.evaluate(old.weights))
    found = polish(on_simplex, start, tol, most, needed, negligible)
    return old._replace(weights=_weights(old, found.point.x)), found.moved


def _weights(old: Listed, w: Array) -> Array:
    """A free slot may hold anything, so it stands for the old x."""
    is_active = old.weights > 0
    return jnp.where(is_active, w, 0) + jnp.sum(jnp.where(is_active, 0, w)) * old.weights


def _value(problem: Problem, old: Listed, w: Array) -> Array:
    return problem.value(_weights(old, w) @ old.atoms)[0]

"""The quadratic model of a round, and the line search that follows it.

This is the proximal Newton method (J. Lee, Y. Sun and M. Saunders, 2014). Where the search has to
shorten a step, the next models get more curvature, as in K. Levenberg's method (1944).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon, precision
from jaxcon.first_order.line_search import Search, backtrack
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.working_sets.entries import Entries
from jaxcon.linalg.operators import Matrix
from jaxcon.linalg.vectors import norm_inf, or_one, random_probe, safe_divide
from jaxcon.objectives.curvature import hessian_product
from jaxcon.objectives.design import Design
from jaxcon.objectives.point import Point, bregman, penalty_change, penalty_size
from jaxcon.objectives.structure import QuadraticForm
from jaxcon.prox import penalty

_FLATTEST = 1e-10  # a sample's curvature, against the largest
_RELIEF = 10  # of the damping, after a full step


class Columns(NamedTuple):
    """The matrix of an objective."""

    matrix: Matrix
    outputs: int
    has_intercept: bool
    is_gram: bool

    @classmethod
    def of(cls, objective: Any) -> "Columns":
        if isinstance(objective, QuadraticForm):
            return cls(objective.P, 1, False, True)
        A = objective.A
        if isinstance(A, Design):
            return cls(A.A, A.outputs, A.has_intercept, False)
        return cls(A, 1, False, False)


class Model(NamedTuple):
    """g'(z - x) + (z - x)'H(z - x) / 2 over the entries' region, with H = A' diag(h) A or P."""

    columns: Columns
    h: Any  # (outputs, samples), (outputs, outputs, samples), or None for ones
    x: Array
    g: Array
    entries: Entries
    priority: Array


class Goal(NamedTuple):
    """For minimizing a model. Shares are of the violations at x."""

    newcomers: Array  # how many entries join the free ones in the working set
    share: Array  # at which to end,
    passes: Array  # or after as much work as so many products with the matrix, at a rougher one
    most_steps: Array


class Found(NamedTuple):
    z: Array
    D: Array  # H's diagonal with l2, on the working set, and zero elsewhere
    steps: Array
    is_thorough: Array  # false if it settled for the rougher share
    spread: Array  # the squared sine of the usual angle between two columns


def curvature(objective: Any, outer: Point, damping: Array) -> Array | None:
    """The model's h."""
    k = Columns.of(objective).outputs
    if objective.is_quadratic:
        weights = None if isinstance(objective, QuadraticForm) else objective.loss.weights
        return None if weights is None else weights.reshape(-1, k).T
    H = hessian_product(jax.grad(objective.loss), outer.x, lambda v: v)
    identity: Any
    if objective.loss.is_separable:
        h, identity = jnp.abs(H(jnp.ones_like(outer.x))).reshape(-1, k).T, 1
    else:
        identity = jnp.eye(k, dtype=outer.x.dtype)[:, :, None]
        h = _blocks(H, identity, outer.x)
    h = jnp.where(jnp.isfinite(h), h, 0)
    # Where the loss is linear, a step may promise to lower it by its own size.
    linear = or_one(safe_divide(outer.g @ outer.g, jnp.abs(outer.f)))
    return h + identity * (damping + jnp.where(norm_inf(h) > 0, _FLATTEST * norm_inf(h), linear))


def _blocks(H: Any, identity: Array, image: Array) -> Array:
    """A matrix for each sample. If the loss couples samples, all get its mean curvature instead."""
    k, probe = len(identity), random_probe(image, 0)
    units = jnp.tile(identity[:, :, 0], len(image) // k)
    blocks, product = jax.vmap(H)(units).reshape(k, -1, k).swapaxes(1, 2), H(probe)
    missed = jnp.sum(blocks * probe.reshape(-1, k).T[:, None], axis=0).T.ravel() - product
    are_apart = norm_inf(missed) <= precision(image.dtype).tol ** 0.5 * norm_inf(product)
    return jnp.where(are_apart, blocks, identity * jnp.abs(probe @ product) / (probe @ probe))


class Step(NamedTuple):
    point: Point
    outer: Point  # its image, with the loss there
    damping: Array


def sum_rounding(point: Point) -> Array:
    """Of a change in the objective that is summed from the gradient and the penalty."""
    return 4 * epsilon(point.x) * (jnp.abs(point.g) @ jnp.abs(point.x) + penalty_size(point))


def searched(problem: Problem, old: Step, z: Array, needed: Array) -> tuple[Step, Array]:
    """The step towards the model's minimum z, and by how much it lowers the objective."""
    objective: Any = problem.structure
    image, (x, _, g, _, _) = objective.image(z), old.point
    value = penalty.penalty(problem.region, problem.tree(z)) if problem.has_penalty else None
    promised = g @ (z - x) + penalty_change(old.point, old.point._replace(h=value))
    if objective.is_quadratic:
        outer = objective.of_image(image)
        point = problem.completed(objective.at(z, outer))
        return Step(point, outer, old.damping), -promised - (point.g - g) @ (z - x) / 2

    change, rounding = image - old.outer.x, sum_rounding(old.point)

    def trial(search: Search, _: Any) -> tuple[Search, tuple[Point, Array]]:
        outer = objective.of_image(jnp.where(search.t == 1, image, old.outer.x + search.t * change))
        rise = search.t * promised + jnp.where(outer.is_finite, bregman(old.outer, outer), jnp.nan)
        return search.after(search.t * promised, rise, rounding), (outer, -rise)

    stays = old.outer, jnp.zeros_like(promised)
    search, found = backtrack(trial, jnp.ones_like(promised), stays, needed)
    outer, fall = select(search.accepted, found, stays)
    x = jnp.where(search.accepted, jnp.where(search.t == 1, z, x + search.t * (z - x)), x)
    assumed = jnp.nan_to_num(safe_divide(jnp.abs(promised), change @ change))
    raised = old.damping + (1 / jnp.maximum(search.t, _FLATTEST) - 1) * assumed
    damping = jnp.where(search.t == 1, old.damping / _RELIEF, raised)
    return Step(problem.completed(objective.at(x, outer)), outer, damping), fall

"""When Newton's method polishes a gradient step: before a verdict, and while steps are slow.

Polishing costs many steps. So in a batch, a problem that is due waits until all are due or done,
and they go through it together. Each still takes the very steps that it would take alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.engine.driver import Limits
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.problem import Problem
from jaxcon.objectives.curvature import are_unlike
from jaxcon.objectives.point import Point

_FIRST_CHECKPOINT = 100  # steps; each later one is at twice as many
_FAST = 0.1  # the share to which the error must fall from one checkpoint to the next
_LEAST_PRODUCTS = 100  # too few to show that no fall is left


class Polishing(NamedTuple):
    waiting: Array
    pending: Solution  # that of the step which is waiting
    D: Array  # (n,) the metric
    products: Array  # spent so far
    fall: Array  # of Newton's last round
    checkpoint: Array
    error: Array  # the estimate at the last checkpoint

    @classmethod
    def first(cls, solution: Solution, x: Array) -> "Polishing":
        unknown, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        checkpoint, one = zero + _FIRST_CHECKPOINT, jnp.ones_like(unknown)
        return cls(jnp.bool_(False), solution, jnp.ones_like(x), zero, unknown, checkpoint, one)

    def after(self, solution: Solution, error: Array, may_hasten: Array) -> "Polishing":
        """What follows from a gradient step, with this estimate of its error."""
        reached = solution.steps >= self.checkpoint
        is_open = solution.status == RUNNING
        slow = may_hasten & reached & (error > _FAST * self.error) & is_open
        waiting = solution.ok | (solution.status == Status.STALLED) | slow
        passed = self._replace(checkpoint=2 * self.checkpoint, error=error)
        return select(reached, passed, self)._replace(waiting=waiting, pending=solution)


def polished(
    problem: Problem, limits: Limits, record: Polishing, point: Point
) -> tuple[Polishing, Solution, Polish]:
    """The verdict on the waiting step, or a lower point to go on from."""
    pending, steps = record.pending, record.pending.steps
    credit = products_allowed(point.x, steps) - record.products
    is_final = pending.status != RUNNING
    # Newton's method is the faster once it can afford a product for each variable, or if it knows
    # units that the steps do not. Until then it takes one step, which measures those units.
    pays = (steps >= 2 * len(point.x)) | are_unlike(record.D)
    share = jnp.where(pays, steps // 2 + _LEAST_PRODUCTS, 1)
    allowed = jnp.where(is_final, credit, jnp.minimum(credit, share))
    start = Polish.first(point)._replace(D=record.D, products=record.products, fall=record.fall)
    needed = record.waiting & (credit >= _LEAST_PRODUCTS)
    found = polish(problem, start, limits.tol, record.products + allowed, needed)

    # A stiff entry's gradient can be all rounding. Then the gap has to vouch for the point.
    tol, residual = limits.tol, pending.dual_residual
    vouched = (pending.gap <= 10 * tol * jnp.abs(point.f)) & (residual**2 <= tol)
    vouched &= (pending.status == Status.STALLED) & (tol >= precision(tol.dtype).tol)
    status = first_that_holds(
        (found.moved, RUNNING),
        (is_final & found.blind, Status.STALLED),
        ((pending.ok | vouched) & (found.error <= tol), Status.SOLVED),
        (pending.status == Status.STALLED, Status.STALLED),
    )
    error = jnp.where(pending.ok, jnp.maximum(residual, found.error), residual)
    error = jnp.where(vouched & (status == Status.SOLVED), found.error, error)
    solution = pending.replace(status=status, dual_residual=error)
    unknown = jnp.full_like(error, jnp.inf)
    lower = problem.solution_at(found.point, solution).replace(dual_residual=unknown, gap=unknown)
    record = record._replace(D=found.D, products=found.products, fall=found.fall)
    return record._replace(waiting=jnp.bool_(False)), select(found.moved, lower, solution), found

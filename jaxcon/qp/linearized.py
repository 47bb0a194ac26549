"""Linearised ADMM, for QPs whose matrices can only be multiplied by.

It splits off both z = Ax and a square root of P, and replaces the solve for x by one gradient step.
With w a running mean of x that stands for the second split's multiplier, one step is

    x+ = clip(x - tau (Pw + q + A'y))          e = 2 x+ - x
    w+ = (w + theta e) / (1 + theta)
    v  = Ae + y / rho                          y+ = rho (v - clip(v, lower, upper))

at one product each with P, A and A'. `step_sizes` chooses the diagonal tau and rho, and theta.

The steps are over-relaxed. A problem that is still open after a few hundred gets Halpern's
iteration instead: each step is reflected, and pulled towards the point of the last restart
(K. Chen, D. Sun, Y. Yuan, G. Zhang and X. Zhao, "HPR-QP", 2025). That is slower on an easy problem,
and far faster on a hard one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.driver import Limits, running
from jaxcon.core.linalg import full_precision, inverse, times
from jaxcon.core.lockstep import repeat, select, when
from jaxcon.core.operators import Matrix
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.bounds import Bounds, bounds_of
from jaxcon.qp.certificates import Certificate
from jaxcon.qp.matrices import Matrices, unfactored
from jaxcon.qp.method import Method
from jaxcon.qp.optimality import best_of
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.review import at_rest, review
from jaxcon.qp.step_sizes import Iterate, StepSizes, first_sizes, rebalance, refit
from jaxcon.qp.warm_start import WarmStart, is_warm, starting_point

_SHORTEST_BLOCK, _LONGEST_BLOCK = 30, 400  # steps between two tests, each of which costs about ten
_RELAXED_STEPS = 400
# Restart once the residual has fallen by this factor, or has fallen a little and risen again, or
# after this share of all steps (D. Applegate et al., PDLP, 2021).
_SUFFICIENT, _NECESSARY, _SHARE = 0.2, 0.8, 0.25


class Epoch(NamedTuple):
    """The steps since the last restart."""

    anchor: Iterate
    steps: Array
    first: Array  # the length of a step at its start, and
    last: Array  # after its latest block


class LinearizedState(NamedTuple):
    problem: Prepared
    limits: Limits
    solution: Solution
    bounds: Bounds
    iterate: Iterate
    epoch: Epoch
    sizes: StepSizes
    ray: Certificate
    warm: Array  # a warm start may be right already, so it is tested after one step


@dataclasses.dataclass(frozen=True)
class Linearized(Method[LinearizedState]):
    """What `ADMM` runs on large sparse and matrix-free problems."""

    rho: float
    adaptive: bool
    alpha: float

    def _default_steps(self, n: int, m: int) -> int:
        return 50_000

    def _attempts(self) -> int:
        return 1

    def _dense_entries(self, n: int, m: int) -> int:
        return 0

    def _prepare(self, P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
        return unfactored(P, A, has_bounds, by_products=True)

    @full_precision
    def _start(
        self, problem: Prepared, limits: Limits, warm_start: WarmStart | None
    ) -> LinearizedState:
        bounds, (x, y) = bounds_of(problem), starting_point(problem, warm_start)
        warm = is_warm(x, y)
        x = jnp.clip(x, bounds.lower, bounds.upper)
        iterate = Iterate(x, x, jnp.where(bounds.per_unit == 0, y, 0)[: len(problem.matrices.A)])
        return LinearizedState(
            problem,
            limits,
            problem.unsolved(),
            bounds,
            iterate,
            _begin(iterate, jnp.full_like(problem.cost, jnp.inf)),
            first_sizes(problem, self.rho),
            Certificate.none(problem.q),
            warm,
        )

    @full_precision
    def _step(self, state: LinearizedState) -> LinearizedState:
        """A block of steps, the tests, and a restart if it is due."""
        problem, (tol, max_steps), solution, bounds, _, epoch, sizes, ray, warm = state
        busy, steps = running(state), solution.steps
        sizes = when(busy & sizes.stale, lambda: refit(problem, bounds, sizes), sizes)
        count = jnp.where(warm, 1, jnp.clip(steps // 12, _SHORTEST_BLOCK, _LONGEST_BLOCK))
        count = jnp.where(busy, jnp.minimum(count, max_steps - steps), 0)
        iterate, new, residual = self._advance(state._replace(sizes=sizes), count)
        steps, length = steps + count, epoch.steps + count

        moved = jax.tree.map(jnp.subtract, new, epoch.anchor)
        y = bounds.multipliers(new.y, _force(problem, bounds, new))
        dy = bounds.multipliers(moved.y, -(moved.y @ problem.matrices.A))
        found, new_ray = review(problem, new.x, y, moved.x, dy, ray, tol)
        status = first_that_holds(
            (found.status != Status.MAX_STEPS, found.status),
            ((count > 1) & at_rest(problem, new.x, new.y, moved.x, moved.y), Status.STALLED),
        )

        turns = new_ray.holds & ~ray.holds
        rose = (residual <= _NECESSARY * epoch.first) & (residual > epoch.last)
        restarts = (residual <= _SUFFICIENT * epoch.first) | rose | (length >= _SHARE * steps)
        if self.adaptive:
            sizes = when(
                restarts & (status == Status.MAX_STEPS) & (count > 1),
                lambda: rebalance(problem, bounds, sizes, new, moved, steps),
                sizes,
            )
        new = select(turns, jax.tree.map(jnp.zeros_like, new), new)
        going_on = iterate, epoch._replace(steps=length - 1, last=residual)
        iterate, epoch = select(restarts | turns, (new, _begin(new, residual)), going_on)
        return state._replace(
            solution=best_of(solution, found.replace(status=status, steps=steps)),
            iterate=iterate,
            epoch=epoch,
            sizes=sizes,
            ray=new_ray,
            warm=jnp.bool_(False),
        )

    def _advance(self, state: LinearizedState, count: Array) -> tuple[Iterate, Iterate, Array]:
        """The iterate after `count` - 1 steps, a plain step from there, and that step's length."""
        problem, bounds, sizes, epoch = state.problem, state.bounds, state.sizes, state.epoch
        P, A, m = problem.matrices.P, problem.matrices.A, len(sizes.R)
        q = jnp.where(state.ray.holds, 0, problem.q)
        tau, rho, theta = sizes.tau(problem.matrices.unit), sizes.omega * sizes.R, sizes.theta
        lower = jnp.where(rho > 0, rho * problem.lower[:m], -jnp.inf)
        upper = jnp.where(rho > 0, rho * problem.upper[:m], jnp.inf)

        def plain_step(x: Array, w: Array, y: Array) -> Iterate:
            new_x = jnp.clip(x - tau * (times(P, w) + q + y @ A), bounds.lower, bounds.upper)
            e = 2 * new_x - x
            v = y + rho * times(A, e)
            return Iterate(new_x, (w + theta * e) / (1 + theta), v - jnp.clip(v, lower, upper))

        anchored = state.solution.steps - epoch.steps >= _RELAXED_STEPS

        def one_step(carry: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
            k, old = carry
            pull = jnp.where(anchored, 1 / (epoch.steps + k + 1).astype(q.dtype), 0)
            alpha = jnp.where(anchored, 2, jnp.full_like(pull, self.alpha))
            pull, alpha = (jnp.where(k < count, weight, 0) for weight in (pull, alpha))

            def mixed(old: Array, new: Array, anchor: Array) -> Array:
                relaxed = old + alpha * (new - old)
                return relaxed + pull * (anchor - relaxed)

            return k + 1, jax.tree.map(mixed, old, plain_step(*old), epoch.anchor)

        _, iterate = repeat(lambda c: c[0] < count, one_step, (jnp.int32(1), state.iterate))
        new = plain_step(*iterate)
        squares = jnp.sum((new.x - iterate.x) ** 2 / tau) + (new.y - iterate.y) ** 2 @ inverse(rho)
        return iterate, new, jnp.sqrt(squares)


def _begin(anchor: Iterate, residual: Array) -> Epoch:
    return Epoch(anchor, jnp.int32(0), residual, residual)


def _force(problem: Prepared, bounds: Bounds, point: Iterate) -> Array:
    """What is left of the gradient, where x is at a bound that can take it up."""
    (x, _, y), matrices = point, problem.matrices
    force = -(times(matrices.P, x) + problem.q + y @ matrices.A)
    return jnp.where(x == jnp.where(force > 0, bounds.upper, bounds.lower), force, 0)

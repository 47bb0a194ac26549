"""The search along a Newton step, which stops at the first face or kink that is in its way."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import epsilon
from jaxcon.first_order.line_search import ARMIJO
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import norm_inf
from jaxcon.objectives.point import Point, bregman, penalty_change, penalty_size

_MOST_TRIALS = 24  # and three times as many to find a kink
_LEVEL = 0.05  # a slope, against the model's fall, that counts as zero


class Trial(NamedTuple):
    point: Point  # that of the longest step which lowers f,
    change: Array  # the change in f, and
    normal: Array  # (n,) how far the step went beyond a flat face, if it did
    low: Array
    high: Array
    blocked: Array  # whether the step `high` went beyond one
    at_kink: Array  # whether a penalty's slope has jumped on the way, and
    is_steep: Array  # whether f is still steep at the last trial
    tries: Array


def search(
    problem: Problem, M: Array, old: Point, step: tuple[Array, Any, Array], busy: Array
) -> Trial:
    """Shorten t until P(x + td) lowers f. If a face is in the way, go just beyond it.

    Under a penalty a step may overshoot a kink. Then bisection on the slope finds that. The
    `step` is d, the shift that keeps a proximal map from moving x, and the fall that d promises.
    """
    (d, shift, fall), is_flat, eps = step, problem.region._has_flat_faces, epsilon(old.x)
    seeks_kink = problem.has_penalty and d.dtype == jnp.float64

    def searching(trial: Trial) -> Array:
        short_of_face = trial.blocked & (norm_inf(trial.normal) == 0) & (trial.low < 1)
        goes_on = (trial.low == 0) | short_of_face | trial.is_steep
        return busy & goes_on & (trial.tries < _MOST_TRIALS * (1 + 2 * trial.at_kink))

    def attempt(trial: Trial) -> Trial:
        t = jnp.where(trial.low > 0, (trial.low + trial.high) / 2, trial.high / 8)
        v = old.x + t * d
        target = problem.ask("nearest_in_metric", v + shift, M)
        new = problem.evaluate(jnp.where(jnp.isnan(norm_inf(target)), old.x, target))
        s = new.x - old.x
        # Off a box, x is in the set only up to rounding, and g may be large across it.
        across = 0 if problem.region._is_box else jnp.abs(old.g) @ jnp.abs(old.x * (s != 0))
        linear = old.g @ s + penalty_change(old, new)
        change = linear + bregman(old, new)
        good = new.is_finite & (change <= ARMIJO * jnp.minimum(linear, 0))
        beyond = is_flat & (norm_inf((v - target) * M**0.5) > 16 * eps * norm_inf(v * M**0.5))
        normal = jnp.where(beyond, (v - target) / t, 0)
        change = jnp.minimum(change + 2 * eps * (across + penalty_size(old)), 0)
        accepted = trial._replace(point=new, change=change, normal=normal, low=t)
        found = select(good, accepted, trial._replace(high=t, blocked=beyond))
        if seeks_kink:
            slope = (new.g + problem.multiplier(v + shift, target, M)) @ d
            at_kink, is_level = trial.at_kink | (slope > fall), jnp.abs(slope) < _LEVEL * fall
            rises = at_kink & ~is_level & ~(slope < 0)
            accepted = accepted._replace(normal=problem.where_penalized(v - target) * at_kink)
            found = select(good & ~rises, accepted, trial._replace(high=t))
            found = found._replace(at_kink=at_kink, is_steep=at_kink & ~(good & is_level))
        return found._replace(tries=trial.tries + 1)

    zero, no = jnp.zeros_like(old.f), jnp.bool_(False)
    start = Trial(old, zero, jnp.zeros_like(d), zero, zero + 8, no, no, no, jnp.int32(0))
    return while_each(searching, attempt, start)

"""How far projected gradient goes: alpha is shortened until project(x - alpha g) is good enough."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.launches import while_or_once
from jaxcon.core.precision import epsilon
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import safe_divide
from jaxcon.objectives.point import Point, bregman, penalty_change, penalty_size

_ARMIJO = 1e-4
_MOST_TRIALS = 60


class Arc(NamedTuple):
    origin: Point
    at: Callable[[Array, Array], Array]  # (alpha, whether to project 0 instead) -> the new x
    column_scale: Array  # (n,), or 1
    fallback: Array  # (n,) a point of the set, to evaluate where a projection fails
    allowance: Array  # by how much the "spectral" rule lets f rise
    needed: Array  # false for a problem that has ended, in a batch that goes on


class Search(NamedTuple):
    alpha: Array  # the next to try, or the one that was accepted
    is_zero: Array  # whether the next trial is the projection of 0
    trials: Array


class Trial(NamedTuple):
    search: Search
    point: Point
    change: Array  # in f
    accepted: Array

    @property
    def is_last(self) -> Array:
        return self.accepted | (self.search.trials >= _MOST_TRIALS)


def backtrack(problem: Problem, rule: str, arc: Arc, search: Search) -> Trial:
    """The first trial that is finite and meets the rule: "spectral", "backtracking" or "given".

    A GPU makes one trial at a call, and is called again unless that `is_last`.
    """
    x, g, scale = arc.origin.x, arc.origin.g, arc.column_scale

    def busy(trial: Trial) -> Array:
        return arc.needed & ~trial.is_last

    def attempt(trial: Trial) -> Trial:
        alpha, is_zero, trials = trial.search
        # A far point can be slow to project, which a problem that is done should not cause.
        target = arc.at(jnp.where(busy(trial), alpha, 0), is_zero)
        projected = jnp.all(jnp.isfinite(target))
        new = problem.evaluate(jnp.where(jnp.isfinite(target), target, arc.fallback))
        s, above, finite = new.x - x, bregman(arc.origin, new), projected & new.is_finite
        # A projection descends by at least this much, even where g's is all rounding.
        promised = jnp.where(is_zero, 0, (s / scale) @ safe_divide(s / scale, alpha))
        terms = jnp.abs(g) @ jnp.abs(jnp.where(s != 0, x, 0)) + penalty_size(new)
        linear = g @ s + penalty_change(arc.origin, new) + 4 * epsilon(x) * terms
        sure = promised if problem.region._is_convex else promised / 2
        slope = jnp.minimum(linear, jnp.where(is_zero, jnp.inf, -sure))
        good = {
            "spectral": slope + above <= arc.allowance + _ARMIJO * slope,
            "backtracking": above <= promised / 2,
            "given": jnp.bool_(True),
        }[rule]
        good = finite & jnp.where(is_zero, slope + above < 0, good)
        # The parabola through the two points has its minimum at this fraction of the step.
        fraction = jnp.clip(jnp.nan_to_num(promised / (2 * above)), 0.1, 0.5)
        shorter = jnp.where(finite, fraction * alpha, jnp.where(projected, alpha / 4, alpha / 100))
        alpha = jnp.where(good | is_zero, alpha, shorter)
        return Trial(Search(alpha, jnp.bool_(False), trials + 1), new, slope + above, good)

    start = Trial(search, arc.origin, jnp.zeros_like(search.alpha), jnp.bool_(False))
    return while_or_once(busy, attempt, start)

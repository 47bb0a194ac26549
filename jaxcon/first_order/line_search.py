"""Backtracking by L. Armijo's rule (1966), which every method with a line search uses.

A step of length t is accepted if it changes f by at most a small share of what its slope promises.
Otherwise t moves to the minimum of the parabola that has this slope and this change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import while_each

T = TypeVar("T")

ARMIJO = 1e-4
MOST_TRIALS = 40
_MEMORY = 10


class Search(NamedTuple):
    t: Array  # the length to try next, or the one that was accepted
    accepted: Array
    failures: Array

    @classmethod
    def first(cls, t: Array) -> "Search":
        return cls(t, jnp.bool_(False), jnp.int32(0))

    @property
    def has_failed(self) -> Array:
        return self.failures >= MOST_TRIALS

    @property
    def is_over(self) -> Array:
        return self.accepted | self.has_failed

    def after(self, slope: Array, change: Array, slack: Any = 0, share: float = ARMIJO) -> "Search":
        """After the trial of t, for which f was to change by `slope` to first order.

        `change` is NaN outside f's domain. `slack` is how far f may rise, or -inf to refuse t.
        """
        accepted = (change <= share * slope + slack) & (change < jnp.inf)
        fraction = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - change))), 0.1, 0.5)
        outside = 0.5 / (1 + self.failures // 4).astype(self.t.dtype)
        shorter = self.t * jnp.where(jnp.isnan(change), outside, fraction)
        return Search(jnp.where(accepted, self.t, shorter), accepted, self.failures + ~accepted)


def backtrack(
    trial: Callable[[Search, T], tuple[Search, T]], t: Array, start: T, needed: Array
) -> tuple[Search, T]:
    """A whole search from t. `trial` tries `search.t`, and also returns what it found there."""
    first = Search.first(t), start
    return while_each(lambda carry: needed & ~carry[0].is_over, lambda carry: trial(*carry), first)


def no_recent_values(like: Array) -> Array:
    """For a search that lets f rise to the highest of its last values (L. Grippo et al., 1986).

    They are kept less the current f, as differences of f are known better than f itself.
    """
    return jnp.zeros(_MEMORY, like.dtype)


def recent_values_after(recent: Array, change: Array) -> Array:
    return jnp.append(recent[1:] - change, 0)

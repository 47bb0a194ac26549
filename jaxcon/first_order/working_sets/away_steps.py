"""Frank-Wolfe on each block of a simplex or an L1 ball, whose atoms are its own coordinates.

A step is that of `frank_wolfe.py`, but it reads only the columns of its two atoms, and searches the
line in the image. So the block is a cache of atoms that are tried first, and all are priced only
once those are spent (G. Braun, S. Pokutta and D. Zink, "Lazifying conditional gradient", 2017).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices, pick
from jaxcon.backend.launches import while_in_blocks
from jaxcon.backend.tuning import UNTESTED_STEPS
from jaxcon.core.precision import epsilon
from jaxcon.first_order.frank_wolfe import FrankWolfe
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.working_sets.entries import restricted
from jaxcon.first_order.working_sets.lines import Direction, Kept, lines_of
from jaxcon.first_order.working_sets.rounds import Found, Subproblem, WorkingSets, WorkingSetState
from jaxcon.linalg.vectors import Pair, safe_divide
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.simplices import Simplex

_MOST_STEPS = 2000  # on one block
_SPENT = 0.05  # the share of its first gap at which a block is left, unless it is complete


class Mixture(NamedTuple):
    weights: Array  # (atoms,)
    kept: Kept
    steps: Array
    busy: Array


class Atoms(NamedTuple):
    """radius e_i for each entry. An L1 ball also has their negatives, and then the origin."""

    radius: Array
    k: int
    is_ball: bool

    def weights(self, x: Array) -> Array:
        share = safe_divide(x, self.radius)
        if not self.is_ball:
            return share
        slack = 1 - jnp.sum(jnp.abs(share))
        slack = jnp.where(slack > 4 * epsilon(x), slack, 0)
        return jnp.concatenate([jnp.maximum(share, 0), jnp.maximum(-share, 0), slack[None]])

    def point(self, weights: Array) -> Array:
        k = self.k
        return self.radius * (weights[:k] - weights[k:-1] if self.is_ball else weights)

    def heights(self, g: Array) -> Array:
        return self.radius * (
            jnp.concatenate([g, -g, jnp.zeros_like(g[:1])]) if self.is_ball else g
        )

    def entry(self, atom: Array) -> Pair:
        """Its index, and its value there."""
        sign = jnp.where(atom < self.k, 1, jnp.where(atom < 2 * self.k, -1, 0))
        return atom % self.k, sign * self.radius


def suits_away_steps(method: FrankWolfe, problem: Problem) -> bool:
    is_plain = method.step_size == "secant" and method.trust_region is None
    return (
        is_plain
        and isinstance(problem.region, Simplex | L1Ball)
        and method.variant in ("away", "pairwise")
    )


class FrankWolfeOnBlocks(WorkingSets):
    variant: str

    _converges = "slow"

    def _on_block(self, state: WorkingSetState, block: Subproblem) -> Found:
        region, x = state.problem.region, block.x
        region = restricted(region, block.entries, block.others, block.choice.places, x)
        is_ball = isinstance(region, L1Ball)
        atoms = Atoms(vars(region)["radius" if is_ball else "total"], len(x), is_ball)
        lines = lines_of(block.objective)
        first = Mixture(atoms.weights(x), lines.start(x), jnp.int32(0), jnp.bool_(True))

        heights = atoms.heights(first.kept.g)
        gap = first.weights @ heights - jnp.min(heights)
        enough = state.monitor.threshold * state.objective_size(state.iterate.point) / 4
        enough = jnp.minimum(enough, _SPENT * gap)
        enough = jnp.where(block.choice.is_complete, enough, _SPENT * gap)
        most = jnp.minimum(_MOST_STEPS, state.limits.max_steps - state.solution.steps)

        def step(_: Array, old: Mixture) -> Mixture:
            return self._away_step(atoms, lines, old, enough, most)

        last = while_in_blocks(lambda now: now.busy, step, first, UNTESTED_STEPS)
        x = atoms.point(safe_divide(last.weights, jnp.sum(last.weights)))
        stuck = ~jnp.all(jnp.isfinite(x) & jnp.isfinite(last.kept.g))
        return Found(jnp.where(stuck, block.x, x), last.steps, jnp.full_like(gap, jnp.inf), stuck)

    def _away_step(
        self, atoms: Atoms, lines: Any, old: Mixture, enough: Array, most: Array
    ) -> Mixture:
        weights, heights = old.weights, atoms.heights(old.kept.g)
        s, a = jnp.argmin(heights), jnp.argmax(jnp.where(weights > 0, heights, -jnp.inf))
        dual_gap = weights @ heights - pick(heights, s)
        away_gap, weight = pick(heights, a) - weights @ heights, pick(weights, a)
        busy = old.busy & (dual_gap > enough) & (old.steps < most)

        # The direction is to_s s - from_a a + (from_a - to_s) x.
        is_away = (away_gap > dual_gap) & (weight < 1)
        to_s, from_a = (True, True) if self.variant == "pairwise" else (~is_away, is_away)
        to_s, from_a = jnp.asarray(to_s, weights.dtype), jnp.asarray(from_a, weights.dtype)
        gamma_max = jnp.where(to_s > from_a, 1, safe_divide(weight, 1 - (from_a - to_s) * weight))
        (i, at_i), (j, at_j) = atoms.entry(s), atoms.entry(a)
        d = Direction(i, to_s * at_i, j, -from_a * at_j, from_a - to_s)
        slope = -(to_s * dual_gap + from_a * away_gap)
        gamma, kept = lines.search(old.kept, atoms.point(weights), d, slope, busy * gamma_max)

        is_s, is_a = indices(weights) == s, indices(weights) == a
        weights += gamma * (to_s * is_s - from_a * is_a + (from_a - to_s) * weights)
        weights = jnp.where(is_a & (from_a > 0) & (gamma >= gamma_max), 0, jnp.maximum(weights, 0))
        return Mixture(weights, kept, old.steps + busy, busy & (gamma > 0))

"""A problem that is a sum over blocks of x, tied together only by sums of constraint functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.backend.layout import one_block
from jaxcon.core.arrays import Tree, as_real_tree
from jaxcon.sets.base import JOINED_ORACLES, Set, combined


class Each(Set):
    """The same set for every block along the first axis."""

    part: Set

    @property
    def _is_convex(self) -> bool:
        return self.part._is_convex

    def _offers(self, oracle: str) -> bool:
        return self.part._offers(oracle)

    def _bound_to(self, x: Tree) -> Set:
        return self._with(part=self.part._bound_to(one_block(x)))

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        results = jax.vmap(lambda *points: self.part._apply(oracle, *points))(*points)
        return combined(oracle, [results]) if oracle in JOINED_ORACLES else results


def checked_blocks(x: Tree, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments as arrays, refused unless they and x count the same blocks."""
    args = jax.tree.map(jnp.asarray, as_real_tree("args", args))
    shapes = [a.shape for a in jax.tree.leaves((x, args))]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"With blocks=True, x0 and args must hold arrays with one common leading axis; got "
            f"{shapes}."
        )
    return args


def summed(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The sum of a function over the blocks."""
    return lambda *blocks: jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(function)(*blocks))

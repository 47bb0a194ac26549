"""The one rule for warm starts.

A solve resumes an earlier solution that is finite, and SOLVED, STALLED or at MAX_STEPS or MAX_RANK.
Any other holds a certificate or a placeholder, and that problem starts cold.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.core.arrays import Tree
from jaxcon.core.solution import Solution, holds_iterate


def resume(status: Array, warm: Tree, cold: Tree) -> tuple[Array, Tree]:
    """Whether the earlier iterates can be used, and the ones to start from."""
    finite = jnp.stack([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(warm)])
    usable = holds_iterate(status) & jnp.all(finite)
    return usable, jax.tree.map(lambda a, b: jnp.where(usable, a, b), warm, cold)


def checked_solution(warm_start: Any) -> Solution:
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(warm_start).__name__}.")
    return warm_start


def check_field(name: str, found: Tree, wanted: Layout) -> None:
    """Raise unless this field of a warm start has these shapes."""
    if not wanted.fits(Layout.of(found)):
        raise ValueError(f"warm_start.{name} has shape {Layout.of(found)}, but must have {wanted}.")

"""Data on their way into a float64 region, and results on their way out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.accumulation import stays_narrow
from jaxcon.backend.closure import Closure
from jaxcon.backend.layout import Layout
from jaxcon.core.arrays import Tree, is_floating
from jaxcon.core.record import Record


def widened(tree: Tree) -> Tree:
    """The same numbers in float64. A record may do that its own way, in `_widened`."""

    def each(node: Any) -> Any:
        if isinstance(node, Record):
            return node._widened() if hasattr(node, "_widened") else with_wide_fields(node)
        return node.astype(np.float64) if is_floating(node) else node

    return jax.tree.map(each, tree, is_leaf=lambda node: isinstance(node, Record))


def with_wide_fields(record: Any, **given: Any) -> Any:
    """What `widened` makes of a record, but for these fields."""
    if isinstance(record, Closure):  # it follows the dtype of its arguments
        return record

    def field(name: str, value: Any) -> Any:
        if isinstance(value, Layout):
            return value._replace(dtypes=(np.dtype(np.float64),) * len(value.dtypes))
        return value if name in record._static else widened(value)

    fields = {name: field(name, a) for name, a in vars(record).items() if name not in given}
    return record._with(**fields | given)


def with_narrow_matrices(record: Any) -> Any:
    """A `_widened` for a record whose products accumulate in float64."""
    return with_wide_fields(record, **{k: a for k, a in vars(record).items() if stays_narrow(a)})


def has_wide_form(tree: Tree) -> bool:
    """Whether each of the user's functions in it can run in float64."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Closure))
    return all(node.can_widen for node in nodes if isinstance(node, Closure))


def rounded(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: a.astype(np.float32) if is_floating(a) else a, tree)


def in_two_parts(tree: Tree) -> tuple[Tree, Tree]:
    """Each number in float32, and what that rounds off."""

    def rest(a: Array) -> Array:
        if not is_floating(a):
            return a
        # XLA may skip a cast to float32 and back.
        left = a - lax.reduce_precision(a, 8, 23)
        return jnp.where(jnp.isfinite(left), left, 0)

    return rounded(tree), rounded(jax.tree.map(rest, tree))


def joined(high: Tree, low: Tree) -> Tree:
    """The inverse of `in_two_parts`, to 48 bits."""
    return jax.tree.map(lambda a, b: widened(a) + widened(b) if is_floating(a) else a, high, low)

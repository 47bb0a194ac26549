"""Compiler hints as decorators, so that the mathematics can be written in plain `jax.numpy`.

None of them changes a result, beyond the order of a sum. They are for code that is never
differentiated.
"""

import functools
from typing import Any, cast

import jax
import numpy as np
from jax import lax

from jaxcon.backend import jaxprs
from jaxcon.backend.kernel import materialize
from jaxcon.backend.reductions import (
    entry,
    fused_reduce,
)
from jaxcon.backend.regrouping import Function, any_reduction, regrouped, short_reductions


def fuse_reductions(function: Function) -> Function:
    """`function`, with its independent sums, norms and `all`s over one shape done in one pass.

    Long vectors are left alone. There a pass costs little to launch, and a joint one would keep all
    its operands in memory at once. Small products become sums where `products.py` says so.
    """
    return regrouped(function, lambda closed: closed, short_reductions)


def fuse_all_reductions(function: Function) -> Function:
    """The same for a GPU: at any length, within calls too, and with dot products and argmins."""
    return regrouped(function, jaxprs.flattened, lambda _: any_reduction)


def materialized(function: Function) -> Function:
    """`function`, with results that are computed once, and not again wherever they are used."""

    @functools.wraps(function)
    def kept(*args: Any) -> Any:
        results = fuse_scalars(function(*args))
        return jax.tree.map(lambda a: materialize(a) if a.ndim else a, results)

    return cast(Function, kept)


def fuse_scalars(tree: Any) -> Any:
    """The same values, with all the scalars among them made by one kernel.

    On CPU, XLA gives every result a kernel of its own, and copies into each the whole chain of
    cheap operations that leads to it. Only a reduction may have many results, so this is one:
    over each scalar and a zero.
    """
    leaves, structure = jax.tree.flatten(tree)
    if all(leaf.ndim for leaf in leaves):
        return tree
    first = lax.iota(np.int32, 2) == 0
    pairs = [entry(lax.broadcast(leaf, (2,)), first) for leaf in leaves if leaf.ndim == 0]
    scalars = iter(fused_reduce(*pairs))
    return jax.tree.unflatten(structure, [leaf if leaf.ndim else next(scalars) for leaf in leaves])

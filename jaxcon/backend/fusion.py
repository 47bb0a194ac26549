"""Compiler hints as decorators, so that the mathematics can be written in plain `jax.numpy`.

None of them changes a result, beyond the order of a sum. They are for code that is never
differentiated.
"""

import collections
import functools
import operator
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxcon.backend import jaxprs
from jaxcon.backend.kernel import LONGEST, materialize
from jaxcon.backend.products import as_sum
from jaxcon.backend.reductions import Reduction, entry, every, fused_reduce, largest, total

Function = TypeVar("Function", bound=Callable[..., Any])


def fuse_reductions(function: Function) -> Function:
    """`function`, with its independent sums, norms and `all`s over one shape done in one pass.

    Long vectors are left alone. There a pass costs little to launch, and a joint one would keep all
    its operands in memory at once. Small products become sums where `products.py` says so.
    """

    @functools.wraps(function)
    def fused(*args: Any, **kwargs: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        results = jaxprs.run(closed, (), _replacement, _grouped(closed.eqns))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, fused)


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


def _replacement(equation: Any) -> jaxprs.Operation | None:
    return equation.fused if hasattr(equation, "fused") else as_sum(equation)


def _grouped(equations: list[Any]) -> list[Any]:
    """The equations in stages. Each ends with all the reductions that its results allow."""
    stage_of: dict[Any, int] = {}
    sizes = {e.outvars[0] for e in equations if e.primitive.name == "abs"}
    groups = collections.defaultdict(list)
    for equation in equations:
        used = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        stage = max((stage_of.get(atom, 0) for atom in used), default=0)
        is_short = used and max(used[0].aval.shape, default=0) < LONGEST
        kind = _as_reduction(equation, sizes) if is_short else None
        key = (stage, used[0].aval.shape, tuple(equation.params["axes"])) if kind else (stage,)
        groups[key].append((equation, kind))
        stage_of.update(dict.fromkeys(equation.outvars, stage + bool(kind)))

    ordered: list[Any] = []
    for key in sorted(groups):
        members, kinds = zip(*groups[key], strict=True)
        if len(key) == 1:
            ordered += members
            continue
        inputs, outputs = zip(*((*e.invars, *e.outvars) for e in members), strict=True)
        fused = functools.partial(_reduce, kinds, key[-1])
        ordered.append(types.SimpleNamespace(invars=inputs, outvars=outputs, fused=fused))
    return ordered


def _as_reduction(equation: Any, sizes: set[Any]) -> Callable[[Array], Reduction] | None:
    name = equation.primitive.name
    if name == "reduce_max" and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.integer):
        return lambda keys: Reduction(keys, lax.max, initial=jnp.iinfo(keys.dtype).min)
    if name == "reduce_max" and equation.invars[0] in sizes:
        return largest
    return {"reduce_sum": total, "reduce_and": every}.get(name)


def _reduce(kinds: Any, axes: Any, *operands: Array) -> list[Array]:
    return fused_reduce(*map(operator.call, kinds, operands), axes=axes)

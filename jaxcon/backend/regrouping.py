"""Running a traced function with its independent reductions side by side, as `fusion.py` asks."""

import collections
import functools
import itertools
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
from jaxcon.backend.kernel import LONGEST
from jaxcon.backend.products import as_sum
from jaxcon.backend.reductions import (
    Reduction,
    every,
    extreme,
    first_extreme,
    fused_reduce,
    largest,
    total,
)
from jaxcon.backend.target import GPU, target
from jaxcon.backend.tuning import FEW_ENTRIES

Kind = Callable[..., Reduction]
Function = TypeVar("Function", bound=Callable[..., Any])


def regrouped(function: Function, opened: Callable[[Any], Any], finder: Any) -> Function:
    """`finder(equations)` tells of each equation of the `opened` program what `Kind` it is."""

    @functools.wraps(function)
    def fused(*args: Any, **kwargs: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        order = None
        if not closed.effects:  # which must keep their order
            closed = opened(closed)
            order = _grouped(closed.eqns, finder(closed.eqns))
        results = jaxprs.run(closed, (), _replacement, order)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, fused)


def _replacement(equation: Any) -> jaxprs.Operation | None:
    return equation.fused if hasattr(equation, "fused") else as_sum(equation)


def _grouped(equations: list[Any], kind_of: Callable[[Any], Kind | None]) -> list[Any]:
    """The equations in stages. Each ends with all the reductions that its results allow."""
    stage_of: dict[Any, int] = {}
    groups = collections.defaultdict(list)
    for equation in equations:
        used = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        stage = max((stage_of.get(atom, 0) for atom in used), default=0)
        kind = kind_of(equation) if used else None
        if kind and target() == GPU and _is_tiny(used[0].aval.shape):
            equation, kind = _fused(functools.partial(_folded, kind), [equation]), None
        axes = tuple(equation.params.get("axes", range(used[0].aval.ndim))) if kind else ()
        groups[(stage, used[0].aval.shape, axes) if kind else (stage,)].append((equation, kind))
        stage_of.update(dict.fromkeys(equation.outvars, stage + bool(kind)))

    ordered: list[Any] = []
    for key in sorted(groups):
        members, kinds = zip(*groups[key], strict=True)
        counts = [len(equation.invars) for equation in members]
        together = functools.partial(_reduce, kinds, counts, key[-1])
        is_lone = len(members) == 1 and target() == GPU
        ordered += members if len(key) == 1 or is_lone else [_fused(together, members)]
    return ordered


def _fused(operation: jaxprs.Operation, equations: Any) -> Any:
    inputs, outputs = ([a for e in equations for a in getattr(e, k)] for k in ("invars", "outvars"))
    return types.SimpleNamespace(invars=inputs, outvars=outputs, fused=operation)


def short_reductions(equations: list[Any]) -> Callable[[Any], Kind | None]:
    sizes = {e.outvars[0] for e in equations if e.primitive.name == "abs"}

    def is_max_abs(call: Any) -> bool:
        """Not one that `vmap` or a derivative has changed, which keeps its name."""
        is_plain = len(call.invars) == len(call.outvars) == 1 and not call.outvars[0].aval.ndim
        return is_plain and call.params["name"] == "max_abs_by_bits"

    def kind_of(equation: Any) -> Kind | None:
        name, operand = equation.primitive.name, equation.invars[0]
        is_reduction = name.startswith("reduce_") or (name == "jit" and is_max_abs(equation))
        if not is_reduction or max(operand.aval.shape, default=0) >= LONGEST:
            return None
        if name == "reduce_max" and jnp.issubdtype(operand.aval.dtype, jnp.integer):
            return functools.partial(extreme, lax.max)
        if name == "reduce_max" and operand in sizes:
            return largest
        return {"reduce_sum": total, "reduce_and": every, "jit": largest}.get(name)

    return kind_of


def any_reduction(equation: Any) -> Kind | None:
    """Only those of vectors count, so products with matrices stay as they are."""
    name, dtypes = equation.primitive.name, {atom.aval.dtype for atom in equation.invars}
    if name not in _KINDS or any(atom.aval.ndim != 1 for atom in equation.invars):
        return None
    result = equation.outvars[0].aval
    if result.ndim or not isinstance(equation.invars[0].aval.shape[0], int):
        return None
    if name in ("argmin", "argmax"):
        return functools.partial(first_extreme, name == "argmax", result.dtype)
    is_plain = dtypes == {result.dtype} and result.dtype in _PLAIN
    return _KINDS[name] if is_plain else None


_PLAIN = (np.bool_, np.int32, np.float32, np.float64)


_KINDS: dict[str, Any] = {
    "reduce_sum": total,
    "reduce_and": every,
    "reduce_or": lambda flags: Reduction(flags, lax.bitwise_or),
    "reduce_max": functools.partial(extreme, lax.max),
    "reduce_min": functools.partial(extreme, lax.min),
    "dot_general": lambda u, v: total(u * v),
    "argmin": None,
    "argmax": None,
}


def _reduce(kinds: Any, counts: Any, axes: Any, *operands: Array) -> list[Array]:
    rest = iter(operands)
    pairs = zip(kinds, counts, strict=True)
    return fused_reduce(*(kind(*itertools.islice(rest, n)) for kind, n in pairs), axes=axes)


def _folded(kind: Kind, *operands: Array) -> list[Array]:
    """A reduction of a few entries as operations on scalars, which fuse with any others."""
    entries, combine, read, _ = kind(*operands)
    rows = range(len(operands[0]))
    each = (jax.tree.map(operator.itemgetter(i), entries) for i in rows)
    return [read(functools.reduce(combine, each))]


def _is_tiny(shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 and 0 < shape[0] <= FEW_ENTRIES

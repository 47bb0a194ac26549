"""A user's function as a pytree, whose leaves are the arrays that it closes over.

`jit` knows a function by its identity, so it would go on using the old value of a global that has
changed, and would compile large arrays into the code. Tracing the function on each call is cheap,
and avoids both: compiled code is reused only for a function that still does the same operations.
"""

import dataclasses
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcon.core.arrays import Tree
from jaxcon.core.linalg import full_precision
from jaxcon.core.record import Record
from jaxcon.core.sharding import as_traced


@dataclasses.dataclass(frozen=True)
class _Program:
    function: Any
    text: str
    output: Any
    jaxpr: Any = dataclasses.field(compare=False)


class Closure(Record):
    """A traced function. It takes arguments of the shapes that it was traced with."""

    program: _Program
    values: list[Any]

    _static = ("program",)

    def __call__(self, *args: Tree) -> Tree:
        jaxpr, arrays = self.program.jaxpr, (*self.values, *jax.tree.leaves(args))
        results = as_traced(jaxpr_as_fun(jaxpr), jaxpr.in_avals, *arrays)
        return self.program.output.unflatten(results)


@full_precision
def trace(
    function: Callable[..., Tree], x: Tree, args: tuple[Any, ...] = (), key: Any = None
) -> tuple[Closure, Tree]:
    """`x -> function(x, *args)`, and the shapes of its result.

    If the function only wraps the user's, that one is the `key` by which compiled code is found.
    """
    args = jax.tree.map(_as_value, args)
    closed, result = jax.make_jaxpr(lambda x: function(x, *args), return_shape=True)(x)

    def opened(values: list[Any], x: Tree) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, values))(*jax.tree.leaves(x))

    values = list(closed.consts)
    jaxpr = jax.make_jaxpr(opened)(values, x)
    program = _Program(_identity(key or function), str(jaxpr), jax.tree.structure(result), jaxpr)
    return Closure(program, values), result


def _as_value(arg: Any) -> Any:
    """A number would be written into the program, and each new one would compile it again."""
    is_numpy = isinstance(arg, np.ndarray | np.generic) and arg.dtype.kind in "fc"
    return jax.numpy.asarray(arg) if is_numpy or isinstance(arg, float) else arg


def _identity(function: Any) -> Any:
    """A key for the function that does not keep alive what it closes over."""
    try:
        key = weakref.WeakMethod(function) if inspect.ismethod(function) else weakref.ref(function)
        hash(key)
    except TypeError:
        return object()
    return key

"""A user's function as a pytree, whose leaves are the arrays that it closes over.

`jit` knows a function by its identity, so it would go on using the old value of a global that has
changed, and would compile large arrays into the code. Tracing the function on each call is cheap,
and avoids both: compiled code is reused only for a function that still does the same operations.

Some data cannot be made an argument, such as an array that a custom derivative rule closes over.
Its value is then part of the key, and a new value compiles again.
"""

import dataclasses
import functools
import hashlib
import inspect
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcon.backend import jaxprs
from jaxcon.backend.sharding import as_traced, varying_like
from jaxcon.backend.versions import enable_x64, varying_axes
from jaxcon.backend.widening import can_widen, run_wide
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import for_cpu_alone, full_precision
from jaxcon.core.record import Record

_RULES = ("custom_jvp", "custom_vjp")


@dataclasses.dataclass(frozen=True)
class _Program:
    function: Any
    text: str
    constants: Any  # stands for the values that the text leaves out
    output: Any
    x64: bool
    jaxpr: Any = dataclasses.field(compare=False)

    @functools.cached_property
    def on_cpu(self) -> Any:
        """The program as `full_precision` would have made it, had the platform been known."""
        return jaxprs.at_default_precision(self.jaxpr)

    @functools.cached_property
    def has_entrywise_gradient(self) -> bool:
        with enable_x64(self.x64):
            return jaxprs.has_entrywise_gradient(self.jaxpr)


class Closure(Record):
    """A traced function. It takes arguments of the types that it was traced with, or float64."""

    program: _Program
    values: list[Any]

    _static = ("program",)

    @property
    def axes_varied(self) -> frozenset[Any]:
        jaxpr = self.program.jaxpr
        types = *jaxpr.in_avals[len(self.values) :], *jaxpr.out_avals
        return frozenset().union(*map(varying_axes, types))

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry of the result plainly depends on that entry of x alone."""
        return jaxprs.is_entrywise(self.program.jaxpr.jaxpr, len(self.values))

    @property
    def has_entrywise_gradient(self) -> bool:
        """The same for the gradient, of a scalar function of one array."""
        return self.program.has_entrywise_gradient

    @property
    def takes_log(self) -> bool:
        """Whether it takes the logarithm of entries of x, as an entropy does."""
        return jaxprs.takes_log(self.program.jaxpr.jaxpr, len(self.values))

    @property
    def can_widen(self) -> bool:
        return can_widen(self.program.jaxpr)

    def __call__(self, *args: Tree) -> Tree:
        jaxpr = self.program.on_cpu if for_cpu_alone.value else self.program.jaxpr
        arrays = *self.values, *jax.tree.leaves(varying_like(args, self))
        pairs = list(zip(arrays, jaxpr.in_avals, strict=True))[len(self.values) :]
        is_wide = any(jax.typeof(a).dtype == np.float64 != own.dtype for a, own in pairs)
        wide = functools.partial(run_wide, jaxpr, self.program.x64)
        results = as_traced(wide if is_wide else jaxpr_as_fun(jaxpr), jaxpr.in_avals, *arrays)
        return self.program.output.unflatten(results)


@full_precision
def trace(
    function: Any, x: Tree, args: tuple[Any, ...] = (), key: Any = None, like: Tree = None
) -> tuple[Closure, Tree]:
    """`x -> function(x, *args)`, and the shapes of its result.

    If the function only wraps the user's, that one is the `key` by which compiled code is found.
    In a `shard_map`, x will differ between devices where the result does, or anything in `like`.
    """
    args = jax.tree.map(_as_value, args)
    if jax.sharding.get_abstract_mesh().manual_axes:
        x = jax.tree.map(lambda a: jax.numpy.zeros(a.shape, a.dtype), x)
        x = varying_like(x, (function(x, *args), like))
    closed, result = jax.make_jaxpr(lambda x: function(x, *args), return_shape=True)(x)
    if _calls_with_arrays(closed):  # take those calls apart, so that their arrays show
        inlined = functools.partial(jaxprs.run_inlined, lambda _: None, _holds_arrays, closed)
        closed = jax.make_jaxpr(inlined)(*jax.tree.leaves(x))

    def opened(values: list[Any], x: Tree) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, values))(*jax.tree.leaves(x))

    values = list(closed.consts)
    jaxpr = jax.make_jaxpr(opened)(values, x)
    constants = _digest(jaxpr), _digest_of_rules(jaxpr, len(values))
    output, x64 = jax.tree.structure(result), jax.config.read("jax_enable_x64")
    program = _Program(_identity(key or function), str(jaxpr), constants, output, x64, jaxpr)
    return Closure(program, values), result


def _holds_arrays(closed: Any) -> bool:
    """Whether this program, or one that it calls under `jit`, closes over arrays."""
    return len(closed.consts) > 0 or _calls_with_arrays(closed)


def _calls_with_arrays(closed: Any) -> bool:
    return any(map(_holds_arrays, filter(None, map(jaxprs.called, closed.eqns))))


def _digest(jaxpr: Any) -> Any:
    """A key for the operations of a program and the values written into it."""
    digest = hashlib.sha256(" ".join(e.primitive.name for e in jaxprs.equations(jaxpr)).encode())
    try:
        for constant in jaxprs.constants(jaxpr):
            if isinstance(constant, jax.Array) and constant.dtype.name.startswith("key"):
                constant = jax.random.key_data(constant)
            digest.update(np.asarray(constant).tobytes())
    except (TypeError, RuntimeError):  # it is traced, or on another host: reuse nothing
        return object()
    return digest.digest()


def _digest_of_rules(jaxpr: Any, first_of_x: int) -> Any:
    """The same for its custom derivative rules, which JAX traces only when it differentiates."""
    if not any(e.primitive.name.startswith(_RULES) for e in jaxprs.equations(jaxpr)):
        return None

    def derivative(first: int, reverse: bool, *inputs: Any) -> Any:
        def real_results(*varied: Any) -> list[Any]:
            results = jaxpr_as_fun(jaxpr)(*inputs[:first], *varied)
            return [a for a in results if jax.dtypes.issubdtype(a.dtype, np.inexact)]

        if not reverse:
            return jax.jvp(real_results, inputs[first:], inputs[first:])
        results, pull = jax.vjp(real_results, *inputs[first:])
        return pull(results)

    for first, reverse in ((0, True), (first_of_x, True), (first_of_x, False)):
        try:
            differentiated = functools.partial(derivative, first, reverse)
            return _digest(jax.make_jaxpr(differentiated)(*jaxpr.in_avals))
        except Exception:  # a solve that needs this derivative will raise the same error
            continue
    return object()


def _as_value(arg: Any) -> Any:
    """A number would be written into the program, and each new one would compile it again."""
    if hasattr(arg, "tocoo"):  # SciPy's sparse matrices cannot multiply a traced array
        from jax.experimental.sparse import BCOO

        with jax.ensure_compile_time_eval():
            return BCOO.from_scipy_sparse(arg)
    is_numpy = isinstance(arg, np.ndarray | np.generic) and arg.dtype.kind in "fc"
    return jax.numpy.asarray(arg) if is_numpy or isinstance(arg, float) else arg


def _identity(function: Any) -> Any:
    """A key for the function that does not keep alive what it closes over."""
    if isinstance(function, Record):  # its arrays are values of the closure
        return type(function)
    try:
        key = weakref.WeakMethod(function) if inspect.ismethod(function) else weakref.ref(function)
        hash(key)
    except TypeError:
        return object()
    return key

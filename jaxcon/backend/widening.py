"""A program that was traced in float32, run in float64 on the same numbers.

To trace the user's function again with 64 bits enabled would not do. It would keep its casts and
its float32 loops, still round what it computes from the data alone, and draw other random numbers.
"""

import functools
import re
from typing import Any

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, Var

from jaxcon.backend import jaxprs
from jaxcon.backend.accumulation import accumulated, stays_narrow
from jaxcon.backend.versions import enable_x64

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_OF_JAX = {
    value.name
    for module in (jax.lax, jax.lax.linalg, jax.extend.core.primitives)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}
_ALSO_OF_JAX = re.compile(
    r"add_any|bc(oo|sr)_\w+|checkpoint|custom_(jvp|vjp|vmap)_call|jit|mesh_cast|name|p(sum|vary)\w*|"
    r"compressed_product|remat2?|reshard|split|stack|unstack|stop_gradient|tile|one_minus_square"
)
_ON_BITS = ("bitcast_convert_type", "nextafter")  # which mean something else in float64
_MOVES = ("transpose", "reshape", "squeeze")


def wider(dtype: Any) -> Any:
    return _WIDER.get(dtype, dtype) if isinstance(dtype, np.dtype) else dtype


def can_widen(closed: Any) -> bool:
    """False if a result comes from a callback, a kernel or the like, or has fewer than 32 bits."""
    for equation in jaxprs.equations(closed):
        dtypes = [atom.aval.dtype for atom in equation.outvars if hasattr(atom.aval, "dtype")]
        sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        if sizes and (min(sizes) < 4 or not _is_known(equation)):
            return False
    return True


def run_wide(closed: Any, x64: bool, *inputs: Any) -> list[Array]:
    """The program's results in float64. `x64` is the setting with which it was traced."""
    inputs = tuple(a if stays_narrow(a) else _wide(a) for a in inputs)
    return list(map(_wide, _run(closed, x64, *inputs)))


def _run(closed: Any, x64: bool, *inputs: Any) -> list[Array]:
    """A large matrix stays in float32 until something is computed from it."""
    return jaxprs.run(closed, inputs, lambda equation: functools.partial(_applied, equation, x64))


def _applied(equation: Any, x64: bool, *operands: Any) -> list[Array]:
    name = equation.primitive.name
    if (inner := jaxprs.called(equation)) is not None:
        return _run(inner, x64, *operands)
    if name == "custom_vmap_call":
        return _run(equation.params["call"], x64, *operands)
    if name.startswith(("custom_jvp_call", "custom_vjp_call")):
        return _with_own_rule(equation, x64, *map(_wide, operands))
    if name in _ON_BITS or not _is_known(equation):
        pairs = zip(operands, equation.invars, strict=True)
        return _bound(equation, [_cast(a, atom.aval.dtype) for a, atom in pairs])
    if name in _MOVES and stays_narrow(operands[0]):
        return _bound(equation, operands)
    if name == "dot_general" and (product := _large_product(equation, *operands)) is not None:
        return [product]
    params = {key: _wide_parameter(value, x64) for key, value in equation.params.items()}
    return _bound(equation.replace(params=params), list(map(_wide, operands)))


def _is_known(equation: Any) -> bool:
    name = equation.primitive.name
    return name in _OF_JAX or _ALSO_OF_JAX.fullmatch(name) is not None


def _bound(equation: Any, operands: Any) -> list[Array]:
    variables = [Var(atom.aval) for atom in equation.invars]
    return jaxprs.applied(equation.replace(invars=variables), *operands)


def _cast(value: Any, dtype: Any) -> Any:
    if not jnp.issubdtype(dtype, jnp.inexact):
        return value
    return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)


def _wide(value: Any) -> Any:
    dtype = getattr(jax.typeof(value), "dtype", None)
    return value if dtype is None else _cast(value, wider(dtype))


def _wide_parameter(value: Any, x64: bool) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        closed = value if isinstance(value, ClosedJaxpr) else ClosedJaxpr(value, [])
        types = [a.update(dtype=wider(a.dtype)) for a in closed.in_avals]
        wide = jax.make_jaxpr(functools.partial(run_wide, closed, x64))(*types)
        return wide if closed is value else wide.jaxpr
    if isinstance(value, tuple) and any(isinstance(a, ClosedJaxpr) for a in value):
        programs = [_wide_parameter(a, x64) for a in value]
        return getattr(type(value), "_make", tuple)(programs)
    if isinstance(value, jax.lax.DotAlgorithm | jax.lax.DotAlgorithmPreset):
        return None
    return wider(value)


def _large_product(equation: Any, left: Any, right: Any) -> Array | None:
    (of_left, of_right), (batch, _) = equation.params["dimension_numbers"]
    if batch or len(of_left) != 1 or equation.outvars[0].aval.dtype != np.float32:
        return None
    if stays_narrow(left):
        vectors = jnp.moveaxis(_cast(right, np.float64), of_right[0], -1)
        return jnp.moveaxis(accumulated(left, vectors, of_left[0]), -1, 0)
    if stays_narrow(right):
        return accumulated(
            right, jnp.moveaxis(_cast(left, np.float64), of_left[0], -1), of_right[0]
        )
    return None


def _with_own_rule(equation: Any, x64: bool, *operands: Any) -> list[Array]:
    """A function with a custom derivative. That is traced in float32 too, and then widened."""
    types = [atom.aval for atom in equation.invars]
    own = len(types) - equation.params.get("num_consts", 0)
    real = [i for i, a in enumerate(types) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def value(*operands: Any) -> list[Array]:
        return run_wide(equation.params["call_jaxpr"], x64, *operands)

    def of_some(operands: Any, places: list[int], *values: Any) -> list[Array]:
        changed = dict(zip(places, values, strict=True))
        return _bound(equation, [changed.get(i, a) for i, a in enumerate(operands)])

    def widened(function: Any, types: Any, *arguments: Any) -> Any:
        with enable_x64(x64):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
        results = run_wide(closed, x64, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def forward(operands: Any, tangents: Any) -> Any:
        varied = [i for i in real if not isinstance(tangents[i], SymbolicZero)]

        def rule(operands: Any, tangents: Any) -> Any:
            part = functools.partial(of_some, operands, varied)
            return jax.jvp(part, [operands[i] for i in varied], tangents)

        given = operands, [tangents[i] for i in varied]
        return widened(rule, (types, [types[i] for i in varied]), *given)

    def backward(operands: Any, cotangents: Any) -> Any:
        varied = [i for i in real if i >= len(types) - own]

        def rule(operands: Any, cotangents: Any) -> Any:
            part = functools.partial(of_some, operands, varied)
            return jax.vjp(part, *(operands[i] for i in varied))[1](cotangents)

        results = [atom.aval.to_tangent_aval() for atom in equation.outvars]
        found = dict(
            zip(varied, widened(rule, (types, results), operands, cotangents), strict=True)
        )
        return tuple(map(found.get, range(len(types))))

    if equation.primitive.name.startswith("custom_jvp"):
        with_jvp = jax.custom_jvp(value)
        with_jvp.defjvp(forward, symbolic_zeros=True)
        return with_jvp(*operands)
    with_vjp = jax.custom_vjp(value)
    with_vjp.defvjp(lambda *operands: (with_vjp(*operands), operands), backward)
    return with_vjp(*operands)

"""A `vmap` for a CPU's kernel, which keeps one problem in each lane of a vector register.

A small problem's rows do not fill a register. So here each array that differs between problems has
their axis last, where `jax.vmap` would move it to the front, and each operation ends in a loop
along it. A sum or a product becomes a loop over slices, as LLVM vectorises only innermost loops.

All lanes go through a loop together, so its test must be a `batch_max`, as in `lockstep.py`.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxcon.backend import jaxprs
from jaxcon.backend.indexing import IN_RANGE, pick
from jaxcon.backend.kernel import computed_once, side_by_side
from jaxcon.backend.tuning import LANES, TERMS_AT_ONCE
from jaxcon.core.arrays import Tree

_TAIL = (LANES, 1)  # the axis of length 1 is there for the reason given in `materialize`
_ZEROS = (np.int32(0),) * 2
_ENTRYWISE = re.compile(
    "abs|add|and|.*convert.*_type|clamp|div|eq|[gl][et]|integer_pow|is_finite|max|min|mul|ne|neg|"
    "not|x?or|rem|r?sqrt|select_n|shift_.*|sign|square|sub"
)


def over_lanes(function: Callable[..., Tree], varies: Tree, *arguments: Tree) -> Tree:
    """`function` of `LANES` problems, along the first axis of each leaf for which `varies`."""
    (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(varies)
    pairs = list(zip(leaves, flags, strict=True))
    one = [jax.ShapeDtypeStruct(a.shape[flag:], a.dtype) for a, flag in pairs]
    with side_by_side():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.unflatten(tree, one)
        )
    inputs = (computed_once(jnp.moveaxis(a, 0, -1)[..., None]) if flag else a for a, flag in pairs)
    results = map(_in_each_lane, _run(program, *inputs), program.jaxpr.outvars)
    batch_first = [jnp.moveaxis(a[..., 0], -1, 0) for a in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), batch_first)


def _run(program: Any, *inputs: Any) -> list[Any]:
    return jaxprs.run(program, inputs, lambda equation: functools.partial(_apply, equation))


def _apply(equation: Any, *operands: Any) -> list[Any]:
    name = equation.primitive.name
    if (inner := _called(equation)) is not None:
        return _run(inner, *operands)
    if name == "while" or any(map(_varies, operands, equation.invars)):
        rule = _RULES.get(name, _entrywise if _ENTRYWISE.fullmatch(name) else _by_vmap)
        results = rule(equation, *operands)
    else:
        results = jaxprs.applied(equation, *operands)
    return list(results) if isinstance(results, list | tuple) else [results]


def _called(equation: Any) -> Any:
    key = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
    return equation.params.get(key.get(equation.primitive.name))


def _varies(value: Any, atom: Any) -> bool:
    return np.ndim(value) > atom.aval.ndim


def _varying_results(program: Any, flags: Sequence[bool]) -> list[bool]:
    """Which results differ between the lanes, if these inputs do."""
    varying = {atom for atom, flag in zip(program.jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Any) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in varying for atom in atoms]

    for equation in program.eqns:
        given, name = read(equation.invars), equation.primitive.name
        found = [any(given) and name != "batch_max"] * len(equation.outvars)
        if (inner := _called(equation)) is not None:
            found = _varying_results(inner, given)
        elif name == "while":
            found = _varying_state(equation, given)
        varying.update(atom for atom, flag in zip(equation.outvars, found, strict=True) if flag)
    return read(program.jaxpr.outvars)


def _varying_state(loop: Any, flags: list[bool]) -> list[bool]:
    fixed, state = flags[: -len(loop.outvars)], flags[-len(loop.outvars) :]
    new = _varying_results(loop.params["body_jaxpr"], flags[loop.params["cond_nconsts"] :])
    new = [a or b for a, b in zip(state, new, strict=True)]
    return state if new == state else _varying_state(loop, fixed + new)


def _broadcast(value: Any, varies: bool, shape: Sequence[int], axes: Sequence[int]) -> Array:
    lanes = (len(shape), len(shape) + 1) if varies else ()
    return lax.broadcast_in_dim(value, (*shape, *_TAIL), (*axes, *lanes))


def _kept(value: Any, atom: Any) -> Any:
    """XLA would compute the value again for each entry that it is stretched over."""
    return computed_once(value) if _varies(value, atom) else value


def _stretched(value: Any, atom: Any, shape: Sequence[int], axes: Sequence[int]) -> Array:
    value = _kept(value, atom) if atom.aval.size < math.prod(shape) else value
    return _broadcast(value, _varies(value, atom), shape, axes)


def _in_each_lane(value: Any, atom: Any) -> Array:
    return _stretched(value, atom, atom.aval.shape, range(atom.aval.ndim))


def _folded(combine: Any, term: Callable[[Any], Tree], count: int, at_once: int = 1) -> Tree:
    first = (count - 1) % at_once + 1

    def more(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        terms = (term(carry[0] + i) for i in range(at_once))
        return carry[0] + at_once, functools.reduce(combine, terms, carry[1])

    start: Any = np.int32(first), functools.reduce(combine, map(term, range(first)))
    return start[1] if first == count else lax.while_loop(lambda c: c[0] < count, more, start)[1]


# The rules. Each takes an equation and its operands, of which at least one differs between lanes.


def _entrywise(equation: Any, *operands: Any) -> Any:
    shape, pairs = equation.outvars[0].aval.shape, zip(operands, equation.invars, strict=True)
    full = (_stretched(a, atom, shape, range(atom.aval.ndim)) for a, atom in pairs)
    return equation.primitive.bind(*full, **equation.params)


def _along_own_axes(equation: Any, *operands: Any) -> Any:
    full = map(_in_each_lane, operands, equation.invars)
    return equation.primitive.bind(*full, **equation.params)


def _by_vmap(equation: Any, *operands: Any) -> list[Array]:
    """Right for any operation, but seldom vectorised."""
    flags = list(map(_varies, operands, equation.invars))
    each = jax.vmap(functools.partial(jaxprs.applied, equation), [-1 if f else None for f in flags])
    results = each(*(a[..., 0] if f else a for a, f in zip(operands, flags, strict=True)))
    return [jnp.moveaxis(a, 0, -1)[..., None] for a in results]


def _of_nothing(equation: Any, *operands: Any) -> list[Array]:
    """A sum or a product over an empty axis."""
    one = (
        a[..., 0, 0] if _varies(a, v) else a for a, v in zip(operands, equation.invars, strict=True)
    )
    return list(map(_in_each_lane, jaxprs.applied(equation, *one), equation.outvars))


def _reduced(combine: Any, equation: Any, *operands: Any) -> Any:
    """`combine` takes one value from each array, and then another."""
    axes = equation.params.get("axes", equation.params.get("dimensions"))
    if not equation.invars[0].aval.size:
        return _of_nothing(equation, *operands)
    arrays = list(map(_in_each_lane, operands[: len(equation.outvars)], equation.invars))
    for done, axis in enumerate(sorted(axes)):

        def term(i: Any, arrays: list[Array] = arrays, axis: int = axis - done) -> list[Array]:
            return [pick(a, i, axis) for a in arrays]

        arrays = _folded(lambda a, b: combine(*a, *b), term, arrays[0].shape[axis - done])
    return arrays


def _reduce(equation: Any, *operands: Any) -> Any:
    """Its initial values must have no effect, and its function must take arrays as it is."""
    combine = functools.partial(jax.core.eval_jaxpr, equation.params["jaxpr"].jaxpr, ())
    return _reduced(combine, equation, *operands)


def _product(equation: Any, *operands: Any) -> Any:
    (inner, (batch, _)), atoms = equation.params["dimension_numbers"], equation.invars
    if not atoms[0].aval.size * atoms[1].aval.size:
        return _of_nothing(equation, *operands)
    if batch or len(inner[0]) != 1:
        return _by_vmap(equation, *operands)
    shape, cut = equation.outvars[0].aval.shape, atoms[0].aval.ndim - 1
    operands = tuple(map(_kept, operands, atoms))
    sides = list(zip(operands, atoms, inner, (range(cut), range(cut, len(shape))), strict=True))

    def term(i: Any) -> Array:
        factors = (
            _broadcast(pick(a, i, axis), _varies(a, atom), shape, axes)
            for a, atom, (axis,), axes in sides
        )
        return lax.mul(*factors)

    return _folded(lax.add, term, atoms[0].aval.shape[inner[0][0]], TERMS_AT_ONCE)


def _while(equation: Any, *operands: Any) -> Any:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    cut, first = equation.params["cond_nconsts"], len(operands) - len(equation.outvars)
    flags = _varying_state(equation, list(map(_varies, operands, equation.invars)))

    def typed(state: Sequence[Any]) -> list[Any]:
        triples = zip(state, equation.outvars, flags, strict=True)
        return [_in_each_lane(a, atom) if flag else a for a, atom, flag in triples]

    return lax.while_loop(
        lambda state: _run(test, *operands[:cut], *state)[0],
        lambda state: typed(_run(body, *operands[cut:first], *state)),
        typed(operands[first:]),
    )


def _dynamic_slice(equation: Any, array: Array, *starts: Any) -> Any:
    shape = (*equation.params["slice_sizes"], *_TAIL)
    if not any(map(np.ndim, starts)):
        return lax.dynamic_slice(array, (*starts, *_ZEROS), shape, allow_negative_indices=False)
    position: Any = np.int32(0)
    for axis, (size, start) in enumerate(zip(array.shape, (*starts, *_ZEROS), strict=False)):
        position = position * size + lax.broadcasted_iota(np.int32, shape, axis) + start
    return array.ravel().at[position].get(**IN_RANGE)


def _dynamic_update(equation: Any, array: Array, new: Array, *starts: Any) -> Any:
    if any(map(np.ndim, starts)):
        return _by_vmap(equation, array, new, *starts)
    array, new = map(_in_each_lane, (array, new), equation.invars)
    return lax.dynamic_update_slice(array, new, (*starts, *_ZEROS), allow_negative_indices=False)


def _slice(equation: Any, array: Array) -> Array:
    first, last, steps = map(equation.params.get, ("start_indices", "limit_indices", "strides"))
    return lax.slice(array, (*first, 0, 0), (*last, *_TAIL), steps and (*steps, 1, 1))


def _reshape(equation: Any, array: Array) -> Array:
    return lax.reshape(array, (*equation.outvars[0].aval.shape, *_TAIL))


def _broadcast_in_dim(equation: Any, array: Array) -> Array:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return _stretched(array, equation.invars[0], shape, axes)


_RULES: dict[str, Callable[..., Any]] = {
    "batch_max": lambda _, array: jnp.max(array),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _along_own_axes,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "pad": lambda e, a, fill: lax.pad(a, fill, (*e.params["padding_config"], *[(0, 0, 0)] * 2)),
    "reduce": _reduce,
    "reduce_and": functools.partial(_reduced, lambda a, b: [a & b]),
    "reduce_max": functools.partial(_reduced, lambda a, b: [lax.max(a, b)]),
    "reduce_or": functools.partial(_reduced, lambda a, b: [a | b]),
    "reduce_sum": functools.partial(_reduced, lambda a, b: [a + b]),
    "reshape": _reshape,
    "slice": _slice,
    "split": _along_own_axes,
    "squeeze": _reshape,
    "stack": _along_own_axes,
    "transpose": lambda e, a: lax.transpose(a, (*e.params["permutation"], a.ndim - 2, a.ndim - 1)),
    "unstack": _along_own_axes,
    "while": _while,
}

"""Reading a traced program, and running it with some of its operations replaced."""

import functools
import re
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.api_util
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jax.lax import Precision

Operation = Callable[..., list[Any]]

_ENTRYWISE = re.compile(
    "abs|add|and|broadcast_in_dim|clamp|convert_element_type|custom_jvp_call|div|eq|[gl][et]|jit|"
    "max|min|mul|ne|neg|not|or|round|select_n|sign|sub|add_any|copy|erfc?|exp(2|m1)?|is_finite|"
    "log(1p|istic)?|(integer_)?pow|r?sqrt|(one_minus_)?square|stop_gradient|(sin|cos|tan)h?"
)
_KEEPS_ZERO = re.compile(
    "abs|clamp|concatenate|copy|div|gather|max|min|mul|pvary|reshape|select_n|slice|split|squeeze|"
    "transpose"
)
_VANISHES = object()
_UNNAMED = jax.api_util.debug_info("jaxcon", lambda: None, (), {})
_UNNAMED = _UNNAMED._replace(arg_names=None, result_paths=None)


def programs(jaxpr: Any) -> Iterator[Any]:
    """This program, and all within it: the bodies of its calls, loops and branches."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from programs(inner)


def equations(jaxpr: Any) -> Iterator[Any]:
    """The operations of a program, at any depth."""
    return (equation for program in programs(jaxpr) for equation in program.eqns)


def constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays and numbers that are written into a program, at any depth."""
    for program in programs(jaxpr):
        yield from getattr(program, "consts", ())
        outputs = getattr(program, "jaxpr", program).outvars
        atoms = [atom for equation in program.eqns for atom in equation.invars] + list(outputs)
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))


def called(equation: Any) -> Any:
    """The program of a call to a function under `jit`, or None for any other operation."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def at_default_precision(part: Any) -> Any:
    """A program, or a parameter of an operation, that nowhere asks for the highest precision."""
    if isinstance(part, tuple) and any(isinstance(a, Precision | ClosedJaxpr) for a in part):
        return getattr(type(part), "_make", tuple)(map(at_default_precision, part))
    if not isinstance(part, Jaxpr | ClosedJaxpr):
        return Precision.DEFAULT if part is Precision.HIGHEST else part
    if not any("precision" in equation.params for equation in equations(part)):
        return part
    jaxpr = getattr(part, "jaxpr", part)
    params = [{k: at_default_precision(a) for k, a in e.params.items()} for e in jaxpr.eqns]
    new = jaxpr.replace(eqns=[e.replace(params=p) for e, p in zip(jaxpr.eqns, params, strict=True)])
    return ClosedJaxpr(new, part.consts) if isinstance(part, ClosedJaxpr) else new


def is_entrywise(jaxpr: Any, first: int) -> bool:
    """Whether each result is made entry by entry from its own input. Those begin at `first`."""
    sources = {var: {i} for i, var in enumerate(jaxpr.invars[first:])}

    def read(atom: Any) -> set[int]:
        return set() if isinstance(atom, Literal) else sources.get(atom, set())

    for equation in jaxpr.eqns:
        if used := set().union(*map(read, equation.invars)):
            alone = types.SimpleNamespace(eqns=[equation])
            if not all(_ENTRYWISE.fullmatch(e.primitive.name) for e in equations(alone)):
                return False
            sources.update(dict.fromkeys(equation.outvars, used))
    return all(read(atom) <= {i} for i, atom in enumerate(jaxpr.outvars))


def has_entrywise_gradient(closed: Any) -> bool:
    """The same for the gradient of a scalar function in its last input."""
    first = len(closed.in_avals) - 1
    gradient = jax.grad(lambda *inputs: jaxpr_as_fun(closed)(*inputs)[0], first)
    jaxpr = jax.make_jaxpr(gradient)(*closed.in_avals).jaxpr
    return is_entrywise(dce_jaxpr(jaxpr, [True], instantiate=True)[0], first)


def takes_log(jaxpr: Any, first: int) -> bool:
    """Whether it takes the logarithm of its inputs from `first` on, or of what vanishes with them.

    That is, of their entries after scaling, clipping, rearranging or adding a tiny number.
    """

    def walk(jaxpr: Any, inputs: list[Any]) -> tuple[bool, list[Any]]:
        """Each value is _VANISHES, a literal number, or None."""
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [a.val if isinstance(a, Literal) else known.get(a) for a in atoms]

        for equation in jaxpr.eqns:
            name, values = equation.primitive.name, read(equation.invars)
            vanish = [value is _VANISHES for value in values]
            inner = equation.params.get("call_jaxpr") or called(equation)
            if name == "log" and vanish[0]:
                return True, []
            if inner is not None:
                found, results = walk(getattr(inner, "jaxpr", inner), values)
                if found:
                    return True, []
                known.update(zip(equation.outvars, results, strict=True))
            elif name in ("convert_element_type", "broadcast_in_dim"):
                known[equation.outvars[0]] = values[0]
            elif any(vanish) and (_KEEPS_ZERO.fullmatch(name) or _adds_little(name, values)):
                known.update(dict.fromkeys(equation.outvars, _VANISHES))
        return False, read(jaxpr.outvars)

    return walk(jaxpr, [_VANISHES if i >= first else None for i in range(len(jaxpr.invars))])[0]


def _adds_little(name: str, values: list[Any]) -> bool:
    def is_small(value: Any) -> bool:
        return value is _VANISHES or (value is not None and bool(np.all(np.abs(value) <= 1e-4)))

    return name == "add" and all(map(is_small, values))


def needs_reverse_mode(linearized: Callable[[Any], Any], v: Any) -> bool:
    """Whether a result of `jax.linearize` holds a `custom_vjp`, which cannot run forwards."""
    return any(e.primitive.name == "custom_lin" for e in equations(jax.make_jaxpr(linearized)(v)))


def is_piecewise_linear(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether JAX can tell, without running it, that the function's second derivative is zero."""

    def second(x: Any, u: Any, v: Any) -> Any:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (u,))[1], (x,), (v,))[1]

    try:
        closed = jax.make_jaxpr(second)(x, x, x)
    except (TypeError, ValueError, NotImplementedError):  # it has no forward derivative
        return False
    _, used = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars))
    return not any(used[2 * len(used) // 3 :])


def run(closed: Any, inputs: Any, replace: Callable[[Any], Operation | None]) -> list[Any]:
    """The program's results, with `replace(equation)` in the place of each that has one."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operation = replace(equation) or functools.partial(applied, equation)
        results = operation(*map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def applied(equation: Any, *operands: Any) -> list[Any]:
    """The results of one operation."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, _UNNAMED)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())


def run_inlined(replace: Callable[[Any], Any], opens: Any, closed: Any, *inputs: Any) -> list[Any]:
    """`run`, which also goes into each call under `jit` for whose program `opens` is true."""

    def operation(equation: Any) -> Operation | None:
        if (inner := called(equation)) is not None and opens(inner):
            return functools.partial(run_inlined, replace, opens, inner)
        return replace(equation)

    return run(closed, inputs, operation)

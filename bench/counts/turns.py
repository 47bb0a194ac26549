"""How often each loop turns and each branch is taken, found by running the call on the CPU.

Each loop and branch is named after its code, in the device's program and in the CPU's run alike.
This needs JAX's private names, and so JAX 0.12.
"""

import collections
import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax._src import core
from jax._src.interpreters import mlir
from jax._src.lax.control_flow import conditionals, loops

from jaxcon.backend.jaxprs import equations

Turns = collections.Counter[tuple[str, Any]]  # by name, and a branch's number or ENTERED

NAME, ENTERED = r"mark[0-9a-f]{8}", "entered"
# These tell one loop from another, and are the same when it is traced for another device.
_TELLING = {"while", "cond", "scan", "dot_general", "reduce_sum", "reduce_max", "reduce_min"}
_TELLING |= {"add", "sub", "mul", "div", "sqrt", "lt", "gt"}


def run_counting(function: Callable[..., Any], arguments: Any, platform: str) -> tuple[Any, Turns]:
    """The results along this platform's path, and the turns on the way."""
    turns: Turns = collections.Counter()
    with named_control_flow(platform, turns), _with_schedule_of(platform):
        results = jax.block_until_ready(jax.jit(lambda *given: function(*given))(*arguments))
        jax.effects_barrier()
    return results, turns


def named_control_flow(platform: str, turns: Turns | None = None) -> Any:
    """A context in which loops and branches get their names, and count their turns if asked to."""
    rules = _naming(loops.while_p, "body_jaxpr", platform, turns)
    rules |= _naming(conditionals.cond_p, "branches", platform, turns)
    return _lowered_by(mlir._lowerings, rules)


def _naming(primitive: Any, field: str, platform: str, turns: Turns | None) -> dict[Any, Any]:
    twin = core.Primitive(primitive.name)  # which keeps the original rule
    twin.multiple_results, twin.abstract_eval = True, primitive.abstract_eval

    def count(name: str, part: Any) -> None:
        if turns is not None:
            jax.debug.callback(lambda: turns.update([(name, part)]))

    def counting(jaxpr: Any, name: str, part: int) -> Any:
        def run(*values: Any) -> Any:
            count(name, part)
            return core.jaxpr_as_fun(jaxpr)(*values)

        return jaxpr if turns is None else jax.make_jaxpr(run)(*jaxpr.in_avals)

    def rule(context: Any, *operands: Any, **params: Any) -> Any:
        parts = params[field] if field == "branches" else [params[field]]
        if sides := params.get("branches_platforms"):
            ours = [
                part for part, names in zip(parts, sides, strict=True) if platform in (names or ())
            ]
            side = core.jaxpr_as_fun(ours[0] if ours else parts[-1])
            return mlir.lower_fun(lambda _, *values: side(*values))(context, *operands)
        name = _name(parts, context.avals_out)
        parts = tuple(counting(part, name, i) for i, part in enumerate(parts))
        params[field] = parts if field == "branches" else parts[0]

        def call(*values: Any) -> Any:
            count(name, ENTERED)
            with jax.named_scope(name):
                return twin.bind(*values, **params)

        return mlir.lower_fun(call)(context, *operands)

    original = mlir._lowerings[primitive]
    return {primitive: dataclasses.replace(original, rule=rule), twin: original}


def _name(parts: Any, results: Any) -> str:
    telling = [e for part in parts for e in part.eqns if e.primitive.name in _TELLING]
    # The loops for two sizes of working set differ only deep inside.
    telling += [e for part in parts for e in equations(part) if e.primitive.name == "top_k"]
    code = [(e.primitive.name, [v.aval.shape for v in e.outvars]) for e in telling]
    types = [(a.shape, a.dtype) for a in results]  # a solve has each loop in both dtypes
    return "mark" + hashlib.md5(str((code, types)).encode()).hexdigest()[:8]


def _with_schedule_of(platform: str) -> Any:
    """A context in which the CPU lowers the primitives of other packages as this platform does."""
    tables = mlir._platform_specific_lowerings

    def is_foreign(entry: Any) -> bool:
        return not getattr(entry.rule, "func", entry.rule).__module__.startswith("jax.")

    foreign = [primitive for primitive, entry in tables["cpu"].items() if is_foreign(entry)]
    rules = {p: tables[platform].get(p) or mlir._lowerings.get(p) for p in foreign}
    return _lowered_by(tables["cpu"], {p: rule for p, rule in rules.items() if rule})


@contextlib.contextmanager
def _lowered_by(table: dict[Any, Any], rules: dict[Any, Any]) -> Iterator[None]:
    before = dict(table)
    table.update(rules)
    jax.clear_caches()
    try:
        yield
    finally:
        table.clear()
        table.update(before)
        jax.clear_caches()

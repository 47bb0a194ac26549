"""Parts of a program that compute in float64, or that depend on the platform.

JAX ties float64 to a global setting, and reads it again whenever it batches, differentiates or
lowers a program. So a region is one primitive that takes and returns float32, and each of its rules
puts the region's own setting back.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxcon.backend.target import CPU, GPU, TPU, platform_of
from jaxcon.backend.versions import enable_x64
from jaxcon.core.arrays import Tree
from jaxcon.core.memory import device_of
from jaxcon.core.precision import for_cpu_alone, from_float32, full_precision

# By the name in a lowering. Any other platform is taken to have no float64, as a TPU has none.
KINDS = {"cpu": CPU, "cuda": GPU, "rocm": GPU}


class Platform(NamedTuple):
    kind: str
    kernels: str | None  # the name under which to look for them, or None in an export

    @property
    def has_float64(self) -> bool:
        return self.kind != TPU


def in_float64(function: Callable[..., Tree], *args: Tree) -> Tree:
    """`function(*args)` with 64 bits enabled. It closes over no tracer, and returns no float64."""
    return _called(lambda _, *args: function(*args), args, is_wide=True)


def per_platform(function: Callable[..., Tree], *args: Tree) -> Tree:
    """`function(platform, *args)`, which is traced only for the platforms that it runs on.

    It closes over no tracer, and its results have the same types on all platforms.
    """
    return _called(function, args, is_wide=False)


class _Body:
    """A region's function of a platform and some arrays, and its program on each platform."""

    def __init__(self, function: Callable[..., Any], operands: Sequence[Any], like: Any) -> None:
        self._function, self._types = function, [jax.typeof(a) for a in operands]
        self.settings, self._programs = like, dict[Platform, Any]()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with enable_x64(self.settings.x64), from_float32(self.settings.is_wide):
            yield

    def program(self, platform: Platform) -> Any:
        if platform not in self._programs:
            # Under `jit`, the program is one equation, which the rules pass on at little cost.
            function = jax.jit(full_precision(functools.partial(self._function, platform)))
            is_cpu = for_cpu_alone.value if self.settings.is_wide else platform.kind == CPU
            with self.entered(), for_cpu_alone(is_cpu):
                self._programs[platform] = jax.make_jaxpr(function)(*self._types)
        return self._programs[platform]

    def __call__(self, platform: Platform, *operands: Any) -> list[Any]:
        with self.entered():
            return jaxpr_as_fun(self.program(self.settings.platform or platform))(*operands)


class _Settings(NamedTuple):
    x64: bool
    is_wide: bool
    platform: Platform | None  # the one for which to trace, if the function is the same on all


def _called(function: Callable[..., Tree], args: Tree, is_wide: bool) -> Tree:
    leaves, tree = jax.tree.flatten(args)
    structures: list[Any] = []

    def flat(platform: Platform, *leaves: Array) -> list[Array]:
        results, structure = jax.tree.flatten(function(platform, *jax.tree.unflatten(tree, leaves)))
        structures.append(structure)
        return results

    x64 = is_wide or jax.config.read("jax_enable_x64")
    settings = _Settings(x64, is_wide, _likely_platform() if is_wide else None)
    results = _bound(flat, list(map(jnp.asarray, leaves)), settings)
    return structures[0].unflatten(results)


def _bound(function: Callable[..., Any], operands: Sequence[Any], settings: _Settings) -> Any:
    return _region_p.bind(*operands, body=_Body(function, operands, settings))


def _platform(name: str | None, is_exported: bool = False) -> Platform:
    return Platform(KINDS.get(name or "", TPU), None if is_exported else name)


def _likely_platform() -> Platform:
    return _platform(platform_of(device_of(None)))


def _result_types(*_: Any, body: _Body) -> tuple[list[Any], Any]:
    program = body.program(body.settings.platform or _likely_platform())
    return program.out_avals, program.effects


def _lower(name: str | None, context: Any, *operands: Any, body: _Body) -> Any:
    platform = _platform(name, context.module_context.lowering_parameters.for_export)
    with body.entered():
        return mlir.lower_fun(functools.partial(body, platform))(context, *operands)


def _batched(axis: Any, operands: Any, axes: Any, *, body: _Body) -> tuple[Any, Any]:
    if all(i is None for i in axes):
        results = _region_p.bind(*operands, body=body)
        return results, [None] * len(results)

    def mapped(platform: Platform, *operands: Array) -> Any:
        names = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
        return jax.vmap(functools.partial(body, platform), tuple(axes), **names)(*operands)

    results = _bound(mapped, operands, body.settings)
    return results, [0] * len(results)


def _jvp(operands: Any, tangents: Any, *, body: _Body) -> tuple[Any, Any]:
    """The tangents come from a second region, which runs the function again."""
    results = _region_p.bind(*operands, body=body)
    varied = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    real = [i for i, a in enumerate(results) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def linear(platform: Platform, *given: Array) -> Any:
        at, changes = given[: len(operands)], given[len(operands) :]
        part = functools.partial(_part, body, platform, dict(enumerate(at)), varied, real)
        return jax.linearize(part, *(at[i] for i in varied))[1](*changes)

    found = _bound(linear, [*operands, *(tangents[i] for i in varied)], body.settings)
    zeros = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in results]
    return results, _filled(dict(enumerate(zeros)), real, found)


def _transposed(cotangents: Any, *operands: Any, body: _Body) -> list[Any]:
    linear = [i for i, a in enumerate(operands) if ad.is_undefined_primal(a)]
    known = [i for i in range(len(operands)) if i not in linear]
    used = [i for i, c in enumerate(cotangents) if not isinstance(c, ad.Zero)]
    types, nothing = [operands[i].aval for i in linear], dict.fromkeys(range(len(operands)))

    def transpose(platform: Platform, *given: Array) -> Any:
        at = dict(zip(known, given, strict=False))
        part = functools.partial(_part, body, platform, at, linear, used)
        return jax.linear_transpose(part, *types)(list(given[len(known) :]))

    if not used:
        return [None] * len(operands)
    given = [operands[i] for i in known] + [cotangents[i] for i in used]
    return _filled(nothing, linear, _bound(transpose, given, body.settings))


def _part(
    body: _Body, platform: Platform, at: Any, inputs: list[int], outputs: list[int], *values: Array
) -> list[Array]:
    """Some of the body's results, as a function of some of its operands."""
    results = body(platform, *_filled(at, inputs, values))
    return [results[i] for i in outputs]


def _filled(others: dict[int, Any], places: list[int], values: Sequence[Any]) -> list[Any]:
    every = others | dict(zip(places, values, strict=True))
    return [every[i] for i in range(len(every))]


_region_p = Primitive("region")
_region_p.multiple_results = True
_region_p.def_impl(lambda *operands, body: body(_likely_platform(), *operands))
_region_p.def_effectful_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_region_p] = _batched
ad.primitive_jvps[_region_p] = _jvp
ad.primitive_transposes[_region_p] = _transposed
for _name in (*KINDS, None):
    mlir.register_lowering(_region_p, functools.partial(_lower, _name), _name)

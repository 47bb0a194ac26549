"""All that differs between the versions of JAX that jaxcon supports, 0.7.2 to 0.12."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

OLDEST = (0, 7, 2)
JAXLIB = jaxlib.version.__version_info__

if jax.__version_info__ < OLDEST:
    raise ImportError(
        f"jaxcon needs JAX {'.'.join(map(str, OLDEST))} or newer, but this is {jax.__version__}. "
        "Upgrade jax together with its plugin for your GPU or TPU."
    )


def _find(name: str, *modules: str) -> Any:
    """This name from the first module that has it, or None."""
    for module in modules:
        try:
            return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            continue
    return None


enable_x64: Callable[[bool], Any] = _find("enable_x64", "jax", "jax.experimental")
reshard: Callable[[Any, Any], Any] = _find("reshard", "jax", "jax.sharding")
_ManualAxisType = _find("ManualAxisType", "jax.sharding")
# On a CPU, 0.10's maximum of 4,096 floats or more skips NaN, even if those are a whole batch's.
# 0.7.2's and 0.12's do not.
MAX_LOSES_NAN = (0, 8) <= JAXLIB < (0, 12)


def default_width(bits: int) -> Any:
    """A context in which new arrays have this many bits, for code that others may transform.

    JAX 0.7 mixes the widths up if `vmap` traces that code again, so there it keeps the user's.
    """
    return enable_x64(bits == 64) if hasattr(jax, "enable_x64") else contextlib.nullcontext()


def varying_axes(type_: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which an array of this type differs between devices."""
    return type_.manual_axis_type.varying if _ManualAxisType else type_.vma


def as_varying(array: Any, axes: tuple[Any, ...]) -> Any:
    """The same array, with a type that also varies along these axes."""
    lax: Any = jax.lax
    return lax.pcast(array, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(array, axes)


def with_varying_axes(type_: Any, axes: frozenset[Any]) -> Any:
    """The same type, but varying along these axes."""
    if _ManualAxisType:
        return type_.update(manual_axis_type=_ManualAxisType(varying=axes))
    return type_.update(vma=axes)

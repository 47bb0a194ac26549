"""What the parts share: errors against float64, and times against the device's bandwidth."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.timing import best_times, on_accelerator
from jaxcon.backend.versions import enable_x64


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    with enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def evaluated(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.device_get(jax.jit(function)(*arguments))


def judged(**pairs: tuple[Any, Any, float]) -> dict[str, Any]:
    """A row of relative errors, from what was found, what is right, and the error allowed."""
    row: dict[str, Any] = {}
    for name, (found, right, allowed) in pairs.items():
        found, right = (
            np.concatenate([np.ravel(a) for a in jax.tree.leaves(tree)]) for tree in (found, right)
        )
        row[name] = float(np.abs(found - right).max() / (np.abs(right).max() or 1))
        if not row[name] <= allowed:
            row["fault"] = f"the {name} is off by over {allowed:g}"
    return row


def compiled(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The arguments may be shapes, so that no memory is taken yet."""
    return jax.jit(function, **options).lower(*arguments).compile()


def shape(*sizes: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(sizes, np.float32)


def seconds(**calls: Callable[[], Any]) -> dict[str, float]:
    """The best time of each, as they take turns."""
    waited = {k: lambda call=call: jax.block_until_ready(call()) for k, call in calls.items()}
    return best_times(waited, rounds=3, seconds=0.2)


@functools.cache
def bandwidth() -> float:
    """The bytes read and written in a second, by a pass over an array far larger than any cache."""
    x = jnp.ones(2**28 if on_accelerator() else 2**24, np.float32)
    passes = jax.jit(lambda x: jax.lax.fori_loop(0, 10, lambda _, x: 1 - x, x))
    return 20 * x.nbytes / seconds(passes=lambda: passes(x))["passes"]


def from_limit(time: float, size: float) -> dict[str, float]:
    """A time over that of moving this many bytes."""
    return {"over the bandwidth's limit": time * bandwidth() / size, "GB/s": bandwidth() / 1e9}

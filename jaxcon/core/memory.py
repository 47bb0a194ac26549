"""Refusing a request that cannot fit, before anything is allocated."""

import contextlib
import functools
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

_ALWAYS_FITS = 2**28
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(what: str, size: int, device: Any = None) -> None:
    """Raise `MemoryError` unless this device, or the default one, has room for this many bytes."""
    if size > _ALWAYS_FITS and size > (room := capacity(device or device_of(None))):
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and the device has {room / 1e9:,.1f} "
            "GB. For a large problem, give P and A as sparse matrices or functions and use ADMM. "
            "For a large batch, use jaxcon.stream_qp."
        )


def placed_on(arrays: Iterable[Any]) -> Any:
    """One of the devices that the user put these arrays on, or None."""
    for array in arrays:
        if not isinstance(array, jax.core.Tracer) and getattr(array, "committed", False):
            return next(iter(array.sharding.addressable_devices), None)
    return None


def device_of(data: Any) -> Any:
    """The device on which a call with this pytree would run."""
    if placed := placed_on(jax.tree.leaves(data)):
        return placed
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def capacity(device: Any) -> float:
    """Its bytes."""
    limit = (device.memory_stats() or {}).get("bytes_limit", math.inf)
    return min(limit, host_capacity()) if device.platform == "cpu" else limit


@functools.cache
def host_capacity() -> float:
    """The bytes of the machine, or of its container."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such group, or no limit
            limits.append(int(Path(file).read_text()))
    return min(limits)

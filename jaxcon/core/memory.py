"""Refusing a request that cannot fit, before anything is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

_ALWAYS_FITS = 2**28
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(what: str, size: int) -> None:
    """Raise `MemoryError` unless a device has room for this many bytes."""
    if size > _ALWAYS_FITS and size > capacity():
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and the device has {capacity() / 1e9:,.1f} "
            "GB. For a large problem, give P and A as sparse matrices or functions and use ADMM. "
            "For a large batch, use jaxcon.stream_qp."
        )


@functools.cache
def capacity() -> float:
    """The bytes of the first device."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
    return min(limit, host_capacity()) if jax.default_backend() == "cpu" else limit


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

"""Finding the compiled libraries, and showing them to JAX. Without them, plain JAX runs."""

import ctypes
import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

import jaxcon.kernels
from jaxcon.backend.switches import switch
from jaxcon.backend.versions import JAXLIB

TARGET, SPARSE_QP, DESCENT = "jaxcon_qp", "jaxcon_sparse_qp", "jaxcon_descent"
DENSE_PRODUCT, SPARSE_PRODUCT = "jaxcon_dense_product", "jaxcon_sparse_product"
SAMPLED_PRODUCT, FACTOR_PRODUCT = "jaxcon_sampled_product", "jaxcon_factor_product"
# The compute capabilities on which `python -m bench device` has passed.
CHECKED_GPUS: tuple[str, ...] = ()

_SWITCHES = {"cpu": "JAXCON_CPU_KERNEL", "cuda": "JAXCON_GPU_KERNEL"}
_PRODUCTS = DENSE_PRODUCT, SPARSE_PRODUCT, SAMPLED_PRODUCT, FACTOR_PRODUCT
_TARGETS = {"cpu": (TARGET, SPARSE_QP, DESCENT, *_PRODUCTS), "cuda": (TARGET,)}
_COMPILERS = {"cpu": "a C++17 compiler", "cuda": "nvcc"}

# Code that is traced within `plain_jax(True)` uses no kernel, so that the two can be compared.
plain_jax = jax.make_user_context(False)


class Use(NamedTuple):
    """Whether a platform's kernel is in use, and in a few words how, or why not."""

    is_on: bool
    detail: str


def use_on(platform: str) -> Use:
    """For "cpu", "cuda", or any other name of a platform."""
    if platform not in _SWITCHES:
        return Use(False, f"there is none for {platform}")
    choice = switch(_SWITCHES[platform])
    if choice is False:
        return Use(False, f"{_SWITCHES[platform]} turns it off")
    if platform == "cuda" and not choice:
        capabilities = {device.compute_capability for device in _devices(platform)}
        if not capabilities:
            return Use(False, "JAX has no NVIDIA GPU")
        if others := ", ".join(sorted(capabilities - set(CHECKED_GPUS))):
            advice = f"{_SWITCHES[platform]}=1 turns it on"
            return Use(False, f"it has not been checked on compute capability {others}; {advice}")
    return _registered(platform)


def has_cpu_kernels() -> bool:
    return not plain_jax.value and use_on("cpu").is_on


def _devices(platform: str) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


@functools.cache
def _registered(platform: str) -> Use:
    try:
        return Use(True, _register(platform))
    except (OSError, RuntimeError, AttributeError) as error:
        message = f"jaxcon's {platform} kernel is off, so plain JAX runs, more slowly: {error}"
        warnings.warn(message, stacklevel=1)
        return Use(False, str(error))


def file_of(platform: str) -> Path | None:
    """In an editable install, the package has a second folder for what was built."""
    files = (Path(folder, f"libjaxcon_{platform}.so") for folder in jaxcon.kernels.__path__)
    return next((file for file in files if file.exists()), None)


def _register(platform: str) -> str:
    if not (file := file_of(platform)):
        raise OSError(f"it was not built. Install jaxcon again with {_COMPILERS[platform]}.")
    library = ctypes.CDLL(str(file))
    built_for = _text(library.jaxcon_jaxlib)
    if tuple(map(int, built_for.split("."))) > JAXLIB:
        raise RuntimeError(f"it was built for jaxlib {built_for} or newer. Install jaxcon again.")
    # This starts the back end, which a handler that it refuses would otherwise stop for good.
    has_devices = bool(_devices(platform))
    if platform == "cuda" and has_devices and (obstacle := _text(library.jaxcon_obstacle)):
        raise RuntimeError(obstacle)
    for target in _TARGETS[platform]:
        handler = jax.ffi.pycapsule(library[target])
        jax.ffi.register_ffi_target(target, handler, "cpu" if platform == "cpu" else "CUDA")
    return f"with {_text(library.jaxcon_instructions)}" if platform == "cpu" else "in one launch"


def _text(function: "ctypes._NamedFuncPointer") -> str:
    function.restype = ctypes.c_char_p
    return (function() or b"").decode()

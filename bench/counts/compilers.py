"""XLA's CUDA and TPU compilers, for a device that is only described.

They need the extra `gpu-compiler`, or libtpu. Call `keep_offline` before JAX starts.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple


class Gpu(NamedTuple):
    capability: tuple[int, int]
    multiprocessors: int
    memory: float  # bytes
    l2: int
    shared_memory: int  # of a multiprocessor
    threads: int  # likewise


GPUS = {
    "T4": Gpu((7, 5), 40, 15.8e9, 4 << 20, 65536, 1024),
    "A100": Gpu((8, 0), 108, 42e9, 40 << 20, 166912, 2048),
}
BANDWIDTH = {"T4": 320e9, "A100": 1555e9, "v5e": 819e9}  # bytes a second


def keep_offline() -> None:
    """Run on the CPU, and keep libtpu from asking a cloud's metadata server where it is."""
    os.environ.update(
        JAX_PLATFORMS="cpu",
        JAXCON_CPU_KERNEL="0",  # the counts are of plain JAX, so they need nothing built
        TPU_SKIP_MDS_QUERY="1",
        TPU_WORKER_HOSTNAMES="localhost",
        TPU_ACCELERATOR_TYPE="v5litepod-4",
    )


def compiled(function: Callable[..., Any], *arguments: Any, target: str) -> Any:
    """The program for this device. Only one process at a time can load the TPU's compiler."""
    import jax

    where = jax.sharding.make_single_device_sharding(_device(target))
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where), arguments
    )
    return jax.jit(lambda *given: function(*given)).lower(*shapes).compile()


def _device(target: str) -> Any:
    import jax
    from jax.experimental import topologies

    if os.environ.get("TPU_SKIP_MDS_QUERY") != "1" or jax.config.jax_platforms != "cpu":
        raise RuntimeError("Call keep_offline() before JAX is imported.")
    jax.devices()  # this loads the plugins
    if target not in GPUS:
        return topologies.get_topology_desc(f"{target}:2x2", "tpu").devices[0]
    described = {"target_config": _description(target), "topology": "1x1x1"}
    return topologies.get_topology_desc(target, "cuda", **described).devices[0]


def _description(name: str) -> str:
    gpu = GPUS[name]
    numbers = {
        "core_count": gpu.multiprocessors,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.5,
        "device_memory_size": int(gpu.memory),
        "memory_bandwidth": int(BANDWIDTH[name]),
        "l2_cache_size": gpu.l2,
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": gpu.threads,
        "shared_memory_per_block": 49152,
        "shared_memory_per_block_optin": gpu.shared_memory,
        "shared_memory_per_core": gpu.shared_memory,
        "registers_per_core_limit": 65536,
        "registers_per_block_limit": 65536,
    }
    for axis, blocks, threads in zip(
        "xyz", (2**31 - 1, 65535, 65535), (1024, 1024, 64), strict=True
    ):
        numbers |= {f"block_dim_limit_{axis}": blocks, f"thread_dim_limit_{axis}": threads}
    versions = dict.fromkeys(("driver", "runtime", "compile_time_toolkit"), "13.0.0")
    versions |= {"dnn": "9.12.0", "cub": "3.1.2"}
    fields = ["cuda_compute_capability {{ major: {} minor: {} }}".format(*gpu.capability)]
    fields += [f"{key}: {value}" for key, value in numbers.items()]
    fields += [f'{key}_version: "{value}"' for key, value in versions.items()]
    info = " ".join(fields)
    return f'platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{ {info} }}'

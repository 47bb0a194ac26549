import contextlib
import gc
import importlib.util
import os
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import Phase, settings
from hypothesis.internal.conjecture import providers

from bench.qp.workloads import DATA
from jaxcon.backend.versions import enable_x64
from tests.platforms import path_of

jax.config.update("jax_enable_x64", True)  # so that what modules make on import keeps its digits
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow the lowering
# The workers already use both cores. Apart from this, the tests compile as users do.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(100_000, 50, 100)  # JAX's caches make each collection slow
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=6,
    phases=[Phase.generate],
)
settings.load_profile("seeded")
# Hypothesis would also draw the numbers that it finds in our source, so any edit could move them.
mock.patch.object(providers, "_get_local_constants", lambda: providers._local_constants).start()


MAPPINGS = Path("/proc/self/maps")


def pytest_addoption(parser):
    parser.addoption("--path", choices=["gpu", "tpu"], help="take this platform's path on the CPU")


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory):
    """The workers compile each program once, and so do runs that share JAX's cache folder."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if run.name.startswith("popen-gw") else run
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(run / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session", autouse=True)
def take_path(request):
    platform = request.config.getoption("path")
    with path_of(platform) if platform else contextlib.nullcontext():
        yield


@pytest.fixture(scope="module", autouse=True)
def x64_of_the_module(request):
    """It is off, as users have it, unless the module is marked `x64`."""
    with enable_x64(request.node.get_closest_marker("x64") is not None):
        yield


@pytest.fixture(autouse=True)
def x64_of_the_case(request, x64_of_the_module):
    """A case's own mark, or else a dtype in its name, overrules its module."""
    name, is_marked = request.node.name, any(m.name == "x64" for m in request.node.own_markers)
    usual = "float64" in name or jax.config.jax_enable_x64
    with enable_x64(is_marked or (usual and "float32" not in name)):
        yield


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Each compiled kernel maps memory, and XLA crashes at Linux's limit of 65,530 mappings."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def judge():
    """The loaders and accuracy measures that come with the public test problems."""
    if not (DATA / "judge.py").exists():
        pytest.skip(f"the public test problems are not in {DATA}; set JAXCON_DATA")
    spec = importlib.util.spec_from_file_location("judge", DATA / "judge.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

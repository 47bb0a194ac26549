import gc
import importlib.util
import os

import jax
import pytest
from hypothesis import Phase, settings

from bench.qp.workloads import DATA

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Compiling is most of the suite's time, and takes a third as long without LLVM's optimizer.
jax.config.update("jax_disable_most_optimizations", True)
FLAGS = "--xla_cpu_parallel_codegen_split_count=1"  # the workers already use both cores
if jax.__version_info__ < (0, 11):  # whose older code generator halves that again
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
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


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory):
    """The workers of one run compile each program only once."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if run.name.startswith("popen-gw") else run
    jax.config.update("jax_compilation_cache_dir", str(run / "compiled"))


@pytest.fixture
def optimized():
    """Compile as users do, with the vectorised sums and fused products that change rounding."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def judge():
    """The loaders and accuracy measures that come with the public test problems."""
    if not (DATA / "judge.py").exists():
        pytest.skip(f"the public test problems are not in {DATA}; set JAXCON_DATA")
    spec = importlib.util.spec_from_file_location("judge", DATA / "judge.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

import importlib.util

import jax
import pytest
from hypothesis import settings

from bench.workloads import DATA

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=6)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory):
    """Compiling is most of the suite's time, so the workers of one run do each only once."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if run.name.startswith("popen-gw") else run
    jax.config.update("jax_compilation_cache_dir", str(run / "compiled"))


@pytest.fixture(scope="session")
def judge():
    """The loaders and accuracy measures that come with the public test problems."""
    if not (DATA / "judge.py").exists():
        pytest.skip(f"the public test problems are not in {DATA}; set JAXCON_DATA")
    spec = importlib.util.spec_from_file_location("judge", DATA / "judge.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

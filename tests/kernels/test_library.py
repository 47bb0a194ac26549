"""Which kernels run, and what happens where one cannot."""

import ctypes
import shutil
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.kernels import library

pytestmark = pytest.mark.x64

TARGET = np.random.default_rng(0).uniform(-1, 2, (5, 3))


def clipped(target):
    qp = jc.QP(np.eye(3), -target, A=np.ones((1, 3)), upper=9.0, x_lower=0.0, x_upper=1.0)
    solution = jc.solve_qp(qp)
    return solution.x.sum(), solution


@pytest.fixture
def changed(monkeypatch):
    """What the test changes is seen by new traces, and by none of a later test."""
    monkeypatch.setattr(
        library, "_registered", library.functools.cache(library._registered.__wrapped__)
    )
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


def refuse(*_):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: the handler's API is too old")


OBSTACLES = {
    "was not built": lambda patch: patch.setattr("jaxcon.kernels.__path__", []),
    "or newer": lambda patch: patch.setattr(library, "JAXLIB", (0, 1, 0)),
    "too old": lambda patch: patch.setattr("jax.ffi.register_ffi_target", refuse),
}


@pytest.mark.parametrize("words", OBSTACLES)
def test_a_kernel_that_cannot_run_says_why_once(changed, words):
    OBSTACLES[words](changed)
    with pytest.warns(UserWarning, match=f"plain JAX.*{words}") as caught:
        uses = [library.use_on("cpu") for _ in range(2)]
    assert len(caught) == 1 and not any(use.is_on for use in uses)


def test_with_the_kernel_off_answers_and_gradients_stay(changed):
    changed.setenv("JAXCON_CPU_KERNEL", "0")
    lowered = jax.jit(jax.grad(clipped, has_aux=True)).lower(TARGET)
    assert library.TARGET not in lowered.as_text()
    gradient, solution = lowered.compile()(TARGET)
    np.testing.assert_allclose(solution.check().x, TARGET.clip(0, 1), atol=1e-12)
    np.testing.assert_allclose(gradient, (TARGET > 0) & (TARGET < 1), atol=1e-12)


def test_the_switch_is_0_or_1(changed):
    changed.setenv("JAXCON_CPU_KERNEL", "maybe")
    with pytest.raises(ValueError, match="JAXCON_CPU_KERNEL must be 0 or 1, got 'maybe'"):
        library.use_on("cpu")


def test_a_gpu_has_the_kernel_by_default_only_if_its_kind_has_been_checked(changed):
    changed.setattr(library, "_register", lambda platform: "in one launch")
    changed.setattr(library, "CHECKED_GPUS", ("9.0",))

    def is_on(capability, switch=""):
        gpu = types.SimpleNamespace(compute_capability=capability)
        changed.setattr(library, "_devices", lambda platform: [gpu])
        changed.setenv("JAXCON_GPU_KERNEL", switch)
        return library.use_on("cuda").is_on

    assert is_on("9.0") and is_on("7.5", "1")
    assert not is_on("7.5") and not is_on("9.0", "0")


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_batch_is_one_call_with_no_loop_and_its_gradient_one_more(changed, platform):
    changed.setattr(library, "_register", lambda platform: "as if it were there")
    changed.setenv("JAXCON_GPU_KERNEL", "1")
    for calls, function in enumerate([clipped, jax.grad(clipped, has_aux=True)], 1):
        code = jax.jit(function).trace(TARGET).lower(lowering_platforms=(platform,)).as_text()
        assert code.count(f"custom_call @{library.TARGET}") == calls
        assert "stablehlo.while" not in code and "stablehlo.case" not in code


def test_the_gpu_library_loads_with_no_driver_and_reports_cudas_error():
    if not (file := library.file_of("cuda")) or shutil.which("nvidia-smi"):
        pytest.skip("this needs the library, and no GPU")
    assert "driver" in library._text(ctypes.CDLL(str(file)).jaxcon_obstacle)


@pytest.mark.slow
def test_what_is_exported_runs_without_jaxcon(tmp_path):
    prepared = jc.prepare_qp(jc.QP(np.eye(3), np.zeros(3), x_lower=0.0))

    def nearest(target):
        afresh = jc.prepare_qp(prepared.qp.replace(q=-target))
        return jc.solve_qp(prepared.replace(q=-target)).x + jc.solve_qp(afresh).x

    (tmp_path / "program").write_bytes(jax.export.export(jax.jit(nearest))(TARGET).serialize())
    code = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
target = np.arange(15.0).reshape(5, 3) - 7
found = jax.export.deserialize(open("program", "rb").read()).call(target)
assert np.allclose(found, 2 * target.clip(0))
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)

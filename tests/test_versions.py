"""Other versions of JAX: the oldest, Colab's, and later ones that treat the kernel differently."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement

import jaxcon as jc
from jaxcon.backend import kernel, versions
from tests.generators import quick

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MARK = "xla_cpu_small_call"


def test_colab_meets_every_requirement_of_the_notebooks():
    lines = (ROOT / ".ci/colab.txt").read_text().splitlines()
    colab = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for text in project["dependencies"] + extras["plot"] + extras["notebooks"]:
        wanted = Requirement(text)
        assert not wanted.specifier or colab[wanted.name] in wanted.specifier


def test_too_old_a_jax_is_named():
    code = "import jax; jax.__version_info__, jax.__version__ = (0, 6, 2), '0.6.2'; import jaxcon"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: jaxcon needs JAX 0.7.2 or newer, but this is 0.6.2" in done.stderr


def test_a_status_from_an_array():
    assert jc.Status(jax.numpy.int32(3)) is jc.Status.INFEASIBLE
    with pytest.raises(ValueError, match="not a valid Status"):
        jc.Status(jax.numpy.int32(99))


@pytest.fixture
def changed(monkeypatch):
    """What the test changes is seen by new traces, and by none of a later test."""
    monkeypatch.delenv("JAXCON_CPU_KERNEL", raising=False)
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


def with_mark_renamed(value, **marks):
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(value, **{f"unknown_{i}": v for i, v in enumerate(marks.values())})


LATER = {
    "switched off": lambda patch: patch.setenv("JAXCON_CPU_KERNEL", "0"),
    "not tested": lambda patch: patch.setattr(versions, "JAXLIB", (0, 99, 0)),
    "marks removed": lambda patch: patch.setattr(versions, "set_xla_metadata", None),
    "marks ignored": lambda patch: patch.setattr(versions, "set_xla_metadata", with_mark_renamed),
}


def nearest_in_cone(target):
    return jc.solve_conic(np.eye(3), -target, -np.eye(3), np.zeros(3), jc.Cones(second_order=(3,)))


@pytest.mark.parametrize("change", quick(["switched off"], LATER))
def test_without_the_mark_the_answers_stay(change, changed):
    LATER[change](changed)
    target = np.array([[0.0, 2, 0], [3, 1, 1], [-3, 1, 1]])
    lowered = jax.jit(nearest_in_cone).lower(target)
    assert MARK not in lowered.as_text()
    found = lowered.compile()(target).check()
    np.testing.assert_allclose(found.x, [[1, 1, 0], [3, 1, 1], [0, 0, 0]], atol=1e-7)


def test_the_switch(changed):
    assert MARK in jax.jit(nearest_in_cone).lower(np.ones((5, 3))).as_text()
    LATER["not tested"](changed)
    changed.setenv("JAXCON_CPU_KERNEL", "1")
    assert kernel.kernel_enabled()
    changed.setenv("JAXCON_CPU_KERNEL", "maybe")
    with pytest.raises(ValueError, match="JAXCON_CPU_KERNEL must be 0 or 1, got 'maybe'"):
        kernel.kernel_enabled()


def code_cells(path):
    cells = json.loads(path.read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.fixture
def bare_colab(tmp_path, monkeypatch):
    """No jaxcon and no clone. Returns what each call of pip is to install, and to keep."""
    calls = []

    def pip(command, **_):
        kept = Path(command[command.index("--constraint") + 1]).read_text()
        calls.append((command[-1], kept))
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr(subprocess, "check_output", lambda command: b"jax==0.9.9\n")
    monkeypatch.setattr(subprocess, "run", pip)
    return calls


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_asks_for_a_source_and_pins_what_is_installed(path, bare_colab):
    first, *rest = code_cells(path)
    with pytest.raises(RuntimeError, match=r"Upload its wheel .* git address"):
        exec(first, {})
    assert not bare_colab
    exec(first.replace('SOURCE = ""', 'SOURCE = "https://example.org/jaxcon"'), {})
    assert bare_colab[0][0] == "git+https://example.org/jaxcon"
    assert {kept for _, kept in bare_colab} == {"jax==0.9.9\n"}
    assert "jax.devices()" in rest[0]

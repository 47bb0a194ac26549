"""Other versions of JAX: one that is too old, and Colab's."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import pytest
from packaging.requirements import Requirement

import jaxcon as jc

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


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

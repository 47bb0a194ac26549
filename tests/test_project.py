"""The layers, the docs' examples, the import and the benchmark's workloads."""

import os
import re
import subprocess
import sys
from pathlib import Path

import chex
import numpy as np
import pytest

from bench.qp import workloads
from jaxcon.backend.versions import enable_x64
from tests.generators import quick

ROOT = Path(__file__).parents[1]
LAYERS = ["core", "qp", "sets", "first_order", "nonlinear", "optim"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for file in (ROOT / "jaxcon" / layer).rglob("*.py"):
        used = re.findall(r"^\s*(?:from|import) jaxcon\.?(\w*)", file.read_text(), re.MULTILINE)
        assert set(used) <= allowed, file


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", quick(PAGES[:1], PAGES), ids=lambda p: p.name)
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    with enable_x64(False):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for link in re.findall(r"\]\(([\w/]+\.md)[#)]", text):
        assert (page.parent / link).exists()


def test_importing_is_light_and_starts_no_backend():
    code = """
import sys, jaxcon
assert not {"optax", "scipy", "tqdm", "matplotlib", "highspy"} & set(sys.modules)
[getattr(jaxcon, name) for name in jaxcon.__all__]
"""
    # Any use of a backend would fail on this platform.
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"JAX_PLATFORMS": "x"}
    )


def test_the_benchmark_uses_the_public_workloads_and_measure(judge):
    ours, theirs = workloads.generate(5, 8, 2, 12), judge.random_batch(5, 8, 2, 12)
    chex.assert_trees_all_close(ours, theirs, rtol=1e-7)
    problem, x = workloads.load("mpc_walk")
    chex.assert_trees_all_equal((problem, x), judge.real_batch("mpc_walk", 1024))
    np.testing.assert_allclose(workloads.errors(x + 0.1, x), judge.errors(x + 0.1, x))

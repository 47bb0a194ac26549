"""The layers, the docs' examples, the import and the benchmark's workloads."""

import ast
import graphlib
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
# From the bottom up. All else, such as io/ and the top-level modules, lies above these.
LAYERS = [
    "core",
    "backend",
    "kernels",
    "linalg",
    "engine",
    "qp",
    "sets",
    "objectives",
    "prox",
    "conic",
]
LAYERS += ["first_order", "splitting", "nonlinear", "optim"]


def import_graph():
    """For each module, those of the package that it imports anywhere."""
    names = {f: f.relative_to(ROOT).with_suffix("").parts for f in ROOT.glob("jaxcon/**/*.py")}
    names = {file: ".".join(parts).removesuffix(".__init__") for file, parts in names.items()}
    graph = {name: set() for name in names.values()}
    for file, name in names.items():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & graph.keys()
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                for alias in node.names:
                    whole = f"{node.module}.{alias.name}"
                    graph[name] |= {whole if whole in graph else node.module} & graph.keys()
    return graph


def height(module):
    folder = [*module.split("."), None][1]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def test_imports_point_down_and_form_no_circle():
    graph = import_graph()
    assert {path.parent.name for path in ROOT.glob("jaxcon/*/__init__.py")} == {
        *LAYERS,
        "io",
        "cvxpy",
    }
    assert "jaxcon.core.status" in graph["jaxcon.core.solution"]
    assert [(a, b) for a in graph for b in graph[a] if height(b) > height(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # which raises on a circle


def test_only_the_backend_knows_of_the_kernel_and_the_platform():
    knowledge = r"platform_dependent|__version_info__"
    for file in ROOT.glob("jaxcon/**/*.py"):
        assert file.parent.name == "backend" or not re.search(knowledge, file.read_text()), file
        assert file.parent.name in ("backend", "kernels") or "jax.extend" not in file.read_text()


def run_examples(text):
    with enable_x64(False):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_, *RELEASED = (ROOT / "tests/released_examples.txt").read_text().split("\n=== ")


@pytest.mark.parametrize("page", quick(PAGES[:1], PAGES), ids=lambda p: p.name)
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page.read_text())
    for link in re.findall(r"\]\(([\w/]+\.md)[#)]", page.read_text()):
        assert (page.parent / link).exists()


@pytest.mark.slow
@pytest.mark.parametrize("text", RELEASED, ids=lambda text: text.split()[0])
def test_the_released_examples_still_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(text)


def test_importing_is_light_and_starts_no_backend():
    code = """
import sys, jaxcon
assert not {"optax", "scipy", "tqdm", "matplotlib", "highspy", "cvxpy"} & set(sys.modules)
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

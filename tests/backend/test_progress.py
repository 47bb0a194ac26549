"""One bar for each run. `test_accelerators.py` shows that without one there is no callback."""

import re

import jax
import numpy as np
import pytest

import jaxcon as jc
from tests.first_order.problems import planted, solve
from tests.generators import quick


def bars(capsys):
    """How each finished bar was left: its count, total and note."""
    jax.effects_barrier()
    lines = capsys.readouterr().err.split("\n")
    assert not lines.pop().strip(), "a bar was left open"
    last = [line.split("\r")[-1] for line in lines]
    return [re.search(r"(\d+)/(\d+) \[.*, (\w+)\]", line).groups() for line in last]


@pytest.mark.slow
def test_a_batch_under_jit_has_one_bar_for_each_run(capsys):
    P, q, _ = map(np.stack, zip(*(planted(seed) for seed in range(3)), strict=True))
    start, simplex = np.full(q.shape[1], 1 / q.shape[1]), jc.sets.Simplex()

    def one(P, q, max_steps):
        fun = lambda x: x @ P @ x / 2 + q @ x  # noqa: E731
        return jc.minimize(fun, start, simplex, max_steps=max_steps, progress=True)

    run = jax.jit(jax.vmap(one, (0, 0, None)))
    whole, _ = run(P, q, 1000).check(), run(P, q, 3)
    most = str(whole.steps.max())
    assert bars(capsys) == [(most, most, "SOLVED"), ("3", "3", "MAX_STEPS")]
    np.testing.assert_allclose(whole.x[0], solve(P[0], q[0], simplex).x, atol=1e-9)


def test_the_bar_moves_during_a_solve(monkeypatch):
    counts = []
    monkeypatch.setattr("jaxcon.backend.progress.Bar._draw", lambda *a: counts.append(int(a[2])))
    P, q, _ = planted(0)
    method = jc.FrankWolfe("vanilla", "diminishing")
    steps = solve(P, q, jc.sets.Simplex(), method, max_steps=2000, progress=True).steps
    jax.effects_barrier()
    assert counts[:3] == [1, 2, 3] and counts[-1] > 0.96 * steps and len(counts) < steps / 2


@pytest.mark.parametrize("size", quick([300], [1, 300]))
@pytest.mark.slow
def test_qps_in_chunks_are_counted(size, capsys):
    q = np.random.default_rng(0).normal(size=(size, 2))
    found = jc.solve_qp(jc.QP(np.eye(2), q, x_lower=0), progress=True)
    np.testing.assert_allclose(found.x, np.maximum(-q, 0), atol=1e-12)
    count = str(size if size > 1 else found.steps[0])
    assert bars(capsys) == [(count, count, "SOLVED")]


@pytest.mark.slow
def test_sums_sdps_and_gradients(capsys):
    def shrunk(weight):
        fun = lambda x: ((x - 1) ** 2).sum()  # noqa: E731
        return jc.minimize_sum(fun, jc.prox.L1(weight), np.zeros(3), progress=True).z[0]

    assert jax.grad(shrunk)(0.1) == pytest.approx(-0.5)
    jc.solve_sdp([1.0], -np.diag([1.0, 2]), [np.eye(2)], progress=True).check()
    assert [note for *_, note in bars(capsys)] == ["SOLVED"] * 2


def test_progress_is_a_flag():
    with pytest.raises(TypeError, match="progress must be True or False"):
        jc.solve_qp(jc.QP(None, [1.0]), progress="yes")

"""The `jaxcon` command."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import jaxcon as jc
from jaxcon.backend.deadline import Deadline
from jaxcon.backend.versions import enable_x64
from jaxcon.cli import main
from tests.io.samples import MPS


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.mps").write_text(MPS)
    with enable_x64(False):
        yield


def test_a_maximization(capsys):
    assert main(["solve", "a.mps", "--output", "a.npz"]) == 0
    printed, solution = capsys.readouterr(), jc.io.load("a.npz")
    assert "maximize" in printed.out and "SOLVED" in printed.out and "14.25" in printed.out
    assert not printed.err
    np.testing.assert_allclose(solution.x, [0.5, 1.5], rtol=1e-12)
    np.testing.assert_allclose(solution.dual, [1 / 3, -1 / 6], rtol=1e-12)
    assert solution.objective == pytest.approx(14.25, rel=1e-12)

    assert main(["solve", "a.npz"]) == 2
    assert "a solution, not a problem" in capsys.readouterr().err


def test_a_failure_is_explained_and_still_written(tmp_path, capsys):
    (tmp_path / "a.mps").write_text(MPS.replace("MI BND       Y", "LO BND       Y  2.9"))
    assert main(["solve", "a.mps", "-o", "a.npz"]) == 1
    assert capsys.readouterr().err.startswith("jaxcon: INFEASIBLE: no point")
    assert jc.io.load("a.npz").status == jc.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.mps"], "missing.mps: No such file"),
        (["."], "directory"),
        ([__file__], "no .npz, .mat, MPS or QPS file"),
        (["a.mps", "--tol", "-1"], "tol must be positive"),
        (["a.mps", "-o", "a.mps"], "overwrite the problem"),
        (["a.mps", "-o", "missing/a.npz"], "no such folder"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys):
    assert main(["solve", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("jaxcon: ") and message in line


def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "4096 SOLVED" in printed and "the C++ kernel" in printed


def test_info(capsys, monkeypatch):
    monkeypatch.setenv("JAXCON_GPU_KERNEL", "0")
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert "cpu kernel  on, with" in printed and "off: JAXCON_GPU_KERNEL turns it off" in printed


def test_the_exit_code_reaches_the_shell():
    run = subprocess.run([sys.executable, "-m", "jaxcon", "solve", "b"], capture_output=True)
    assert run.returncode == 2 and b"Traceback" not in run.stderr


@pytest.mark.slow
def test_a_time_limit_and_ctrl_c_give_the_best_point_so_far(capsys, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job may ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    command = ["solve", "a.mps", "-o", "a.npz", "--method", "interior-point"]
    assert main([*command, "--time-limit", "1e-9"]) == 1
    assert "the time ran out" in capsys.readouterr().err
    found = jc.io.load("a.npz")
    assert found.status == jc.Status.MAX_STEPS and found.steps <= 2 and np.isfinite(found.x).all()

    def interrupting(deadline, steps, is_over=Deadline._is_over):
        if steps == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.5)
        return is_over(deadline, steps)

    monkeypatch.setattr(Deadline, "_is_over", interrupting)
    assert main([*command, "--progress"]) == 130
    assert "it was interrupted" in capsys.readouterr().err and jc.io.load("a.npz").steps == 3

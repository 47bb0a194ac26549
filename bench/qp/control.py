"""Soft rows against hard ones, and a prepared control loop against a plain one."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.qp import solvers, workloads
from bench.qp.workloads import Problem
from bench.timing import best_times, describe

LOOP_STEPS = 500
MPC_SHAPES = [(4, 1, 16), (4, 2, 10), (8, 3, 10), (12, 4, 16)]  # states, inputs and horizon


def soft_rows(name: str) -> None:
    """A weight that no row reaches, and one at which half of the active rows would give way."""
    problem, dtype = workloads.load(name)[0], workloads.WORKLOADS[name].dtype
    if "A" not in problem:
        return
    y = np.abs(jc.solve_qp(jc.QP(**problem)).dual)
    if not y.any():
        return
    usual, high = (np.full(y.shape[-1], w) for w in (np.median(y[y > 0]), 10 * y.max()))
    weights = [{}, {"penalty": high}, {"penalty": usual}, {"quadratic_penalty": 1e3 + 0 * high}]
    runs = {str(i): solvers.jaxcon(problem | w, dtype) for i, w in enumerate(weights)}
    hard, *soft = best_times(runs).values()
    cast = [{k: a.astype(dtype) for k, a in (problem | w).items()} for w in weights]
    solved = min(float(jc.solve_qp(jc.QP(**data)).ok.mean()) for data in cast)
    print(f"  {name:<14}" + "".join(f"{t / hard:>12.2f}" for t in soft) + f"{solved:>10.1%}")


def condensed_mpc(states: int, inputs: int, horizon: int) -> tuple[Problem, list[np.ndarray]]:
    """Limits on a random plant's inputs and states. The state enters q and the rows' bounds."""
    rng = np.random.default_rng(0)
    F = np.linalg.qr(np.eye(states) + 0.2 * rng.standard_normal((states, states)))[0]
    F, B = F * np.sign(np.diag(F)), rng.standard_normal((states, inputs)) / 4
    powers = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)]
    steps = range(horizon)
    forced = np.block([[powers[max(i - j, 0)] @ B * (j <= i) for j in steps] for i in steps])
    P, limit = forced.T @ forced + np.eye(inputs * horizon) / 10, np.full(len(forced), 4.0)
    rows = {"A": forced, "lower": -limit, "upper": limit}
    problem = {"P": P, "q": 0 * P[0], **rows, "x_lower": -1 + 0 * P[0], "x_upper": 1 + 0 * P[0]}
    return problem, [F, B, np.vstack(powers[1:]), rng.standard_normal((LOOP_STEPS, states)) / 6]


def control_loop(shape: tuple[int, int, int], dtype: str) -> None:
    problem, plant = jax.tree.map(lambda a: jnp.asarray(a, dtype), condensed_mpc(*shape))

    def rollout(prepare: Callable[[jc.QP], Any], plain: jc.QP, plant: list[Any]) -> Any:
        qp, (F, B, free, noise) = prepare(plain), plant

        def step(state: Any, push: Any) -> Any:
            drift = free @ state
            data = {"q": drift @ qp.A, "lower": qp.lower - drift, "upper": qp.upper - drift}
            found = jc.solve_qp(qp.replace(**data))
            return F @ state + B @ found.x[: shape[1]] + push, (found.ok, found.steps)

        return jax.lax.scan(step, noise[0], noise)[1]

    def runner(prepare: Callable[[jc.QP], Any]) -> Callable[[], Any]:
        loop, qp = jax.jit(functools.partial(rollout, prepare)), jc.QP(**problem)
        return lambda: jax.block_until_ready(loop(qp, plant))

    runs = {"plain": runner(lambda qp: qp), "prepared": runner(jc.prepare_qp)}
    plain, prepared = (t / LOOP_STEPS * 1e6 for t in best_times(runs).values())
    (m, n), (ok, steps) = problem["A"].shape, runs["prepared"]()
    figures = f"{plain:>8.1f}{prepared:>10.1f}{plain / prepared:>7.2f}x{steps.mean():>7.1f}"
    print(f"  {n:>3}{m:>5}  {dtype}{figures}{ok.mean():>9.1%}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench control", description=__doc__)
    parser.add_argument("--only", choices=["soft", "prepared"])
    only = parser.parse_args(arguments).only
    jax.config.update("jax_enable_x64", True)
    print(describe())
    if only != "prepared":
        print("\nThe time with soft rows over that with hard ones")
        print(f"  {'':<14}{'all hold':>12}{'some yield':>12}{'quadratic':>12}{'solved':>10}")
        for name in workloads.available():
            soft_rows(name)
    if only != "soft":
        print("\nAn MPC step under scan, in microseconds")
        print(
            f"  {'n':>3}{'m':>5}{'':>9}{'plain':>8}{'prepared':>10}{'':>8}{'steps':>7}{'solved':>9}"
        )
        for shape in MPC_SHAPES:
            for dtype in ("float32", "float64"):
                control_loop(shape, dtype)

"""One QP in a control loop, warm starts, and a batch with a few bad problems."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.qp import solvers, workloads
from bench.qp.workloads import Problem
from bench.timing import best_times, describe

LOOP_STEPS = 1000


def control_loop() -> None:
    """Each step's q depends on the last answer, so the steps cannot be batched."""
    problem = workloads.generate(LOOP_STEPS, 8, 2, 12)

    def step(x: Any, data: Any) -> Any:
        return jc.solve_qp(jc.QP(**data | {"q": data["q"] + x / 10})).x, None

    loop = jax.jit(lambda data: jax.lax.scan(step, jnp.zeros_like(data["q"][0]), data)[0])
    runs = {
        "DAQP from Python": solvers.daqp(problem, "float64"),
        "DAQP's C code": solvers.daqp_c(problem, "float64"),
    }
    for dtype in ("float32", "float64"):
        data = {k: jnp.asarray(a, dtype) for k, a in problem.items()}
        runs[f"lax.scan, {dtype}"] = lambda data=data: loop(data).block_until_ready()
    print("\nOne QP of n = 8 and m = 14 at a time, microseconds a step")
    for name, seconds in best_times(runs).items():
        print(f"  {name:<20}{seconds / LOOP_STEPS * 1e6:>6.1f}")


def warm_starts(name: str) -> None:
    """Each problem of the sequence starts from the solution of the one before."""
    problem = workloads.stored(name)[0]
    first = jc.solve_qp(jc.QP(**problem)).check()
    plan = jax.tree.map(lambda a: a[:-1], first)
    qp = jc.QP(**workloads.select(problem, slice(1, None)))
    rows = qp.m // qp.n  # of one time step
    shifted = plan.replace(dual=jnp.pad(plan.dual[:, rows:], ((0, 0), (0, rows))))
    for label, start in {"cold": None, "as it is": plan, "shifted": shifted}.items():
        steps = jc.solve_qp(qp, warm_start=start).check().steps
        print(f"  {name:<14}{label:<12}{steps.mean():.1f}")


def spoiled(problem: Problem, kind: str) -> Problem:
    """Every hundredth problem made infeasible, or very hard."""
    problem = {k: a.copy() for k, a in problem.items()}
    P, A, upper = (problem[k][::100] for k in ("P", "A", "upper"))
    n = P.shape[-1]
    if kind == "infeasible":  # the last row contradicts the sum of n others
        A[:, -1] = -A[:, :n].sum(axis=1)
        upper[:, -1] = -upper[:, :n].sum(axis=1) - 1
    elif kind == "hard":  # the eigenvalues of P span twelve decades, and two rows nearly coincide
        axes = np.linalg.eigh(P)[1]
        P[:] = axes * np.logspace(-12, 0, n) @ axes.mT
        A[:, -1] = 1e-4 * A[:, -1] - A[:, -2]
        upper[:, -1] = 1e-4 * upper[:, -1] - upper[:, -2]
    return problem


def bad_problems(name: str) -> None:
    problem, dtype = workloads.load(name)[0], workloads.WORKLOADS[name].dtype
    batches = {kind: spoiled(problem, kind) for kind in ("clean", "infeasible", "hard")}
    best = best_times({kind: solvers.jaxcon(batch, dtype) for kind, batch in batches.items()})
    for kind in ("infeasible", "hard"):
        status = jc.solve_qp(jc.QP(**{k: a.astype(dtype) for k, a in batches[kind].items()})).status
        counts = zip(*np.unique(status[::100], return_counts=True), strict=True)
        ended = ", ".join(f"{count} {jc.Status(value).name}" for value, count in counts)
        print(f"  {name:<14}{kind:<12}{best[kind] / best['clean']:.2f}x   {ended}")


def main(arguments: list[str]) -> None:
    argparse.ArgumentParser(prog="python -m bench situations", description=__doc__).parse_args(
        arguments
    )
    jax.config.update("jax_enable_x64", True)
    print(describe())
    control_loop()
    print("\nMean steps along the MPC sequences, from no plan or from the last one")
    for name in (name for name in workloads.available() if name.startswith("mpc")):
        warm_starts(name)
    print("\nThe time of a batch with 1% of bad problems over that of a clean one, and their ends")
    for name in (name for name, w in workloads.WORKLOADS.items() if w.generated):
        bad_problems(name)

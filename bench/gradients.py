"""The value and gradient of a batch of QPs, against qpax's and against jaxcon's own solve."""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.qp import measure, workloads
from bench.qp.solvers import standard_form
from bench.timing import best_times, describe, timed

ROW = "{:<14} {:>9} {:>11} {:>10} {:>9} {:>10} {:>12} {:>11} {:>17}"


def race(name: str) -> tuple[float, float | None]:
    """The gradient's time over the solve's, and qpax's over ours unless qpax is wrong.

    The loss is |x|^2, and the gradient is in every array of the problem.
    """
    problem, dtype = workloads.load(name)[0], workloads.WORKLOADS[name].dtype
    jax.config.update("jax_enable_x64", dtype == "float64")
    front = measure.share_of("qpax", problem)
    theirs = {"Q": front["P"], "q": front["q"]} | standard_form(front)
    axes = {k: 0 if a.ndim > (2 if k.isupper() else 1) else None for k, a in theirs.items()}

    def our_loss(data: Any) -> Any:
        return jnp.sum(jc.solve_qp(jc.QP(**data)).x ** 2)

    def their_loss(data: Any) -> tuple[Any, Any]:
        import qpax

        tol = 1e-5 if dtype == "float32" else 1e-9
        each = jax.vmap(lambda data: qpax.solve_qp_primal(**data, solver_tol=tol), (axes,))
        x = each(data)
        return jnp.sum(x**2), x

    def prepared(function: Callable[..., Any], data: Any) -> Callable[[], Any]:
        arrays = {k: jnp.asarray(a, dtype) for k, a in data.items()}
        return functools.partial(_run, jax.jit(function), arrays)

    runs = {
        "solve": prepared(our_loss, problem),
        "gradient": prepared(jax.value_and_grad(our_loss), problem),
        "qpax": prepared(jax.value_and_grad(their_loss, has_aux=True), theirs),
    }
    first = {k: timed(run) for k, run in runs.items()}
    best = best_times(runs)
    each = {k: t / workloads.batch_size(front if k == "qpax" else problem) for k, t in best.items()}
    ratios = each["gradient"] / each["solve"], each["qpax"] / each["gradient"]
    (_, ours), ((_, their_x), theirs) = first["gradient"][1], first["qpax"][1]
    finite = [all(np.isfinite(g).all() for g in found.values()) for found in (ours, theirs)]
    right = workloads.share_right(their_x, measure.reference(name))
    row = ROW.format(
        name,
        *(f"{t * 1e6:,.0f}" for t in each.values()),
        *(f"{ratio:.2f}" for ratio in ratios),
        "/".join("yes" if flag else "no" for flag in finite),
        f"{right:.0%}",
        "{:.0f} ({:.0f})".format(*(first[k][0] - best[k] for k in ("gradient", "qpax"))),
    )
    print(row, flush=True)
    return ratios[0], ratios[1] if all(finite) and right >= workloads.ENOUGH_RIGHT else None


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench gradients", description=__doc__)
    present = workloads.available()
    parser.add_argument("--workloads", nargs="+", choices=present, default=present)
    names = parser.parse_args(arguments).workloads
    print(measure.apart(describe))
    header = (
        "solve us",
        "gradient us",
        "qpax us",
        "to solve",
        "qpax ratio",
        "both finite",
        "qpax right",
        "compile s (qpax)",
    )
    print(ROW.format("workload", *header))
    # With one thread a core, qpax's gradient deadlocks on the large workloads.
    ratios = [measure.apart(race, name, threads_per_core=2) for name in names]
    own = statistics.geometric_mean(ratio for ratio, _ in ratios)
    print(f"\nGeometric mean: {own:.2f}x the time of the solve.")
    if counted := [ratio for _, ratio in ratios if ratio is not None]:
        peer = statistics.geometric_mean(counted)
        print(f"On the {len(counted)} workloads where qpax is right: {peer:.1f}x its speed.")


def _run(function: Callable[..., Any], data: Any) -> Any:
    return jax.block_until_ready(function(data))

"""Seconds until the first call on a new shape returns, each in a new process with no cache."""

import argparse
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.qp import measure, workloads
from bench.timing import best_times, describe, timed

N, M, BATCH = 10, 20, 4096
PEER = "jaxopt's projected gradient"


def calls() -> dict[str, Callable[[], Any]]:
    import jax
    import jax.numpy as jnp
    import jaxopt

    import jaxcon as jc

    data = {k: a.astype(np.float32) for k, a in workloads.generate(BATCH, N, 2, M - 2).items()}
    batch, one = jc.QP(**data), jc.QP(**{k: a[0] for k, a in data.items()})
    few = jc.QP(**{k: a[:256] for k, a in data.items()})
    singular, x0 = one.replace(P=np.diag(np.arange(N, dtype=np.float32))), np.zeros(N, np.float32)

    def gradient(qp: jc.QP) -> Any:
        return jax.grad(lambda q: jc.solve_qp(qp.replace(q=q)).x.sum())(qp.q)

    def cost(x: jax.Array, q: Any = one.q) -> jax.Array:
        return jnp.sum(jnp.logaddexp(0, one.A @ x)) + x @ q

    box, simplex = jc.sets.Box(-1, 1), jc.sets.Simplex()
    peer = jaxopt.ProjectedGradient(cost, jaxopt.projection.projection_box)

    return {
        "one QP": lambda: jc.solve_qp(one),
        "one QP with a singular P": lambda: jc.solve_qp(singular),
        "one QP under jit": lambda: jax.jit(jc.solve_qp)(one),
        "its gradient": lambda: gradient(one),
        "256 QPs": lambda: jc.solve_qp(few),
        f"{BATCH:,} QPs": lambda: jc.solve_qp(batch),
        f"{BATCH:,} QPs under jit": lambda: jax.jit(jc.solve_qp)(batch),
        "their gradient": lambda: gradient(batch),
        "minimize over a box": lambda: jc.minimize(cost, x0, box),
        "over a simplex": lambda: jc.minimize(cost, x0, simplex),
        "by Frank-Wolfe": lambda: jc.minimize(cost, x0, simplex, method=jc.FrankWolfe()),
        "by ADMM": lambda: jc.minimize(cost, x0, box, method=jc.ADMM()),
        "by SQP": lambda: jc.minimize(cost, x0, ineq=lambda x: x @ x - 1, method=jc.SQP()),
        "the gradient over a box": lambda: jax.grad(
            lambda q: jc.minimize(cost, x0, box, (q,)).x.sum()
        )(one.q),
        PEER: lambda: peer.run(x0, (-1, 1)),
    }


def names() -> list[str]:
    return list(calls())


def first_call(name: str) -> float:
    import jax

    call = calls()[name]
    return timed(lambda: jax.block_until_ready(call()))[0]


def later_calls() -> dict[str, float]:
    import jax

    import jaxcon as jc

    qp = jc.QP(
        **{k: a[0].astype(np.float32) for k, a in workloads.generate(1, N, 2, M - 2).items()}
    )
    trivial, solve, count = jax.jit(lambda x: x + 1), jax.jit(jc.solve_qp), 100
    each = {"a trivial call": lambda: trivial(qp.q), "under jit": lambda: solve(qp).x}
    each["without jit"] = lambda: jc.solve_qp(qp).x
    runs = {k: lambda f=f: [f().block_until_ready() for _ in range(count)] for k, f in each.items()}
    return {name: seconds / count for name, seconds in best_times(runs).items()}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench first", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args(arguments).rounds
    print(measure.apart(describe), f"\nn = {N} and m = {M}, in float32")
    print("Seconds, the least and the median; and the least over jaxopt's")
    times: dict[str, list[float]] = {name: [] for name in measure.apart(names)}
    for name in list(times) * rounds:
        times[name].append(measure.apart(first_call, name))
    for name, each in times.items():
        least, ratio = min(each), min(each) / min(times[PEER])
        print(f"{name:<28} {least:5.2f} {statistics.median(each):5.2f} {ratio:5.1f}")
    print("\nA later call on one QP: microseconds, and trivial jitted calls")
    later = measure.apart(later_calls)
    for name, seconds in later.items():
        print(f"{name:<26} {seconds * 1e6:5.1f} {seconds / later['a trivial call']:5.1f}")

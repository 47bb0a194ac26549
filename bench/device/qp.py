"""Batches of small QPs in float32: by the kernel, by plain JAX and by qpax."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.device.measures import compiled, from_limit, seconds
from bench.qp import solvers, workloads
from bench.timing import on_accelerator, timed
from jaxcon.kernels.library import plain_jax

DISTINCT = 1021  # problems, which a batch repeats


def solve(data: workloads.Problem) -> jax.Array:
    return jc.solve_qp(jc.QP(**data)).x


def case(n: int, size: int, shared: bool, with_peers: bool) -> Any:
    problem = workloads.generate(DISTINCT, n, n // 4, 3 * n // 2, shared)
    ours = {key: a.astype("f4") for key, a in problem.items()}
    calls = {"kernel": (solve, ours)}
    calls["with gradient"] = jax.grad(lambda data: jnp.sum(solve(data) ** 2)), ours
    if with_peers:
        calls["plain JAX"] = solve, ours
    if with_peers and importlib.util.find_spec("qpax"):
        calls["qpax"] = solvers.qpax_call(problem, "float32")

    def whole(data: Any) -> Any:
        index = jnp.arange(size) % DISTINCT
        return {k: jnp.asarray(a)[index if len(a) == DISTINCT else ...] for k, a in data.items()}

    def build(name: str) -> Any:
        with plain_jax(name == "plain JAX"):
            return compiled(calls[name][0], jax.eval_shape(whole, calls[name][1]))

    programs = {name: timed(functools.partial(build, name)) for name in calls}

    def measure() -> dict[str, Any]:
        runs = {k: functools.partial(programs[k][1], whole(data)) for k, (_, data) in calls.items()}
        best, x = seconds(**runs), np.asarray(runs["kernel"]()[:DISTINCT])
        row: dict[str, Any] = {f"{name}, ms": time * 1e3 for name, time in best.items()}
        for peer in list(runs)[2:]:
            row[f"speed over {peer}"] = best[peer] / best["kernel"]
            row[f"{peer} within 1e-3"] = workloads.share_right(runs[peer]()[:DISTINCT], x)
        row["compile s"] = " / ".join(f"{time:.1f}" for time, _ in programs.values())
        data = runs["kernel"].args[0]
        return row | from_limit(best["kernel"], sum(a.nbytes for a in data.values()))

    return measure


def cases() -> dict[str, Any]:
    batches = [(8, 256, False, True)]
    if on_accelerator():
        batches = [(n, 65536, False, True) for n in (8, 16, 32)] + [(32, 65536, True, True)]
        batches += [(64, 4096, False, True), (128, 1024, False, False), (16, 1, False, False)]
    return {
        f"{size:,} of n = {n}{', shared' * shared}": functools.partial(case, n, size, shared, peers)
        for n, size, shared, peers in batches
    }

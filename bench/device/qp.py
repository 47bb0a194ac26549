"""Batches of small QPs in float32, beside qpax."""

import functools
import importlib.util
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.device.measures import compiled, from_limit, seconds
from bench.qp import solvers, workloads
from bench.timing import on_accelerator

DISTINCT = 1024  # problems, which the batch repeats


def case(n: int, size: int, shared: bool) -> Any:
    problem = workloads.generate(min(size, DISTINCT), n, n // 4, 3 * n // 2, shared)
    ours = {key: a.astype("f4") for key, a in problem.items()}
    calls = {"plain JAX": (lambda data: jc.solve_qp(jc.QP(**data)).x, ours)}
    if importlib.util.find_spec("qpax"):
        calls["qpax"] = solvers.qpax_call(problem, "float32")

    def whole(data: Any) -> Any:
        def repeated(a: Any) -> Any:
            return (
                jnp.concatenate([a] * max(size // DISTINCT, 1)) if len(a) == len(ours["q"]) else a
            )

        return jax.tree.map(repeated, data)

    programs, row = {}, {}
    for name, (function, data) in calls.items():
        began = time.perf_counter()
        programs[name] = compiled(function, jax.eval_shape(whole, data))
        row[f"{name}, compile s"] = time.perf_counter() - began

    def measure() -> dict[str, Any]:
        runs = {k: functools.partial(programs[k], whole(data)) for k, (_, data) in calls.items()}
        best = seconds(**runs)
        x = {k: np.asarray(run()[:DISTINCT]) for k, run in runs.items()}
        row.update({f"{k}, ms": t * 1e3 for k, t in best.items()})
        row.update({f"{k}, right": workloads.share_right(x[k], x["plain JAX"]) for k in best})
        size = sum(a.nbytes for a in runs["plain JAX"].args[0].values())
        return row | from_limit(best["plain JAX"], size)

    return measure


def cases() -> dict[str, Any]:
    size = 65536 if on_accelerator() else 256
    shapes = (
        [(8, False), (16, False), (32, False), (32, True)] if on_accelerator() else [(8, False)]
    )
    return {
        f"{size:,} of n = {n}{', shared' * shared}": functools.partial(case, n, size, shared)
        for n, shared in shapes
    }

"""The device's QP kernel: on untidy problems against exact answers, and else against the CPU's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcon as jc
from bench.device.measures import judged
from bench.qp import untidy, workloads
from bench.timing import on_accelerator
from jaxcon.backend.target import platform_of
from jaxcon.backend.versions import enable_x64
from jaxcon.kernels.library import use_on

# For each size of team, and for a problem that does not fit in shared memory.
SHAPES = {
    (1, 1): 70,
    (5, 9): 300,
    (13, 20): 200,
    (32, 56): 100,
    (50, 8): 40,
    (70, 99): 9,
    (180, 30): 3,
}


def variants(size: int, n: int, m: int) -> dict[str, workloads.Problem]:
    """Batches that between them take every branch of the method."""
    own, shared = (workloads.generate(size, n, m // 5, m - m // 5, s) for s in (False, True))
    box = {"x_lower": np.full(n, -2.0), "x_upper": np.full(n, 2.0)}
    root = own["P"][..., : n // 2]
    linear = own | {"P": 0 * own["P"]}
    spoilt = own["q"] * np.where(np.arange(size) % 3, 1, np.nan)[:, None]
    return {
        "definite": own,
        "shared": shared | box,
        "corner": own | {"q": own["q"] + 3, "x_lower": np.full(n, -3.0), "P": own["P"] / 9},
        "singular": own | box | {"P": root @ root.mT},
        "linear": linear | box,
        "unbounded": linear,
        "infeasible": own | {key: a / 9 for key, a in box.items()},
        "soft": own | box | {"penalty": np.full(m, 0.5)},
        "quadratic": shared | {"penalty": np.arange(m) % 2.0, "quadratic_penalty": np.full(m, 9.0)},
        "invalid": own | {"q": spoilt},
    }


@jax.jit
def everything(data: workloads.Problem) -> dict[str, Any]:
    def loss(q: Any) -> Any:
        found = jc.solve_qp(jc.QP(**data | {"q": q}))
        return (
            found.x * jax.vmap(jax.numpy.dot)(data["P"] + 0 * q[..., None], found.x)
        ).sum(), found

    slope, cold = jax.grad(loss, has_aux=True)(data["q"])
    warm = jc.solve_qp(jc.prepare_qp(jc.QP(**data)).replace(q=data["q"] * 1.1), warm_start=cold)
    found = {"status": (cold.status, warm.status), "gradient": jax.numpy.nan_to_num(slope)}
    return found | {"objective": [jax.numpy.where(s.ok, s.objective, 0) for s in (cold, warm)]}


def against_cpu(n: int, m: int, dtype: str) -> dict[str, Any]:
    found, right = [], []
    with enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        for problem in variants(SHAPES[n, m], n, m).values():
            data = {key: a.astype(dtype) for key, a in problem.items()}
            found.append(everything(data))
            right.append(everything(jax.device_put(data, jax.devices("cpu")[0])))
    tol = 1e-9 if dtype == "float64" else 1e-5
    allowed = {"status": 0, "objective": tol, "gradient": 100 * tol}
    return judged(
        **{k: ([f[k] for f in found], [r[k] for r in right], allowed[k]) for k in allowed}
    )


def against_exact(n: int, m: int) -> dict[str, Any]:
    problems = [
        untidy.generate(kind, 100 if on_accelerator() else 10, n, m) for kind in untidy.KINDS
    ]
    found = untidy.tally({key: np.concatenate([p[key] for p in problems]) for key in problems[0]})
    row = {"problems": found.problems, "not right": sum(found[2:])}
    return row | ({"fault": str(found)} if row["not right"] else {})


def cases() -> dict[str, Any]:
    platform = platform_of(jax.devices()[0])
    if not (use := use_on(platform)).is_on:
        fault = {"fault" if platform in ("cpu", "cuda") else "note": use.detail}
        return {"the kernel is off": lambda: lambda: fault}
    checks: dict[str, Callable[[], Any]] = {
        f"untidy, {n} x {m}": functools.partial(against_exact, n, m) for n, m in untidy.SHAPES
    }
    for n, m in SHAPES if on_accelerator() else ():
        for dtype in ("float32", "float64"):
            checks[f"{dtype}, {n} x {m}"] = functools.partial(against_cpu, n, m, dtype)
    return {name: lambda run=run: run for name, run in checks.items()}

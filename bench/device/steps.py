"""One step of each first-order method, beside its own two products with the matrix.

A step's time is the difference between solves of two lengths, so it has its share of the tests.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.device.measures import compiled, from_limit, seconds, shape
from bench.timing import on_accelerator

UNREACHED = 1e-12  # a tolerance at which all the steps are taken


def error(x: Any, A: Any, b: Any) -> Any:
    return jnp.sum((A @ x - b) ** 2) / 2


def by_minimize(region: Any, method: Any, A: Any, b: Any, steps: Any) -> Any:
    return jc.minimize(error, jnp.zeros(A.shape[1]), region, (A, b), method, UNREACHED, steps).steps


def by_admm(A: Any, b: Any, steps: Any) -> Any:
    q = jnp.cos(jnp.arange(A.shape[1], dtype=A.dtype))
    qp = jc.QP(jc.Diagonal(q * q / 100), q, A=A, lower=b, upper=b, x_lower=-1, x_upper=1)
    return jc.solve_qp(qp, jc.ADMM(linearized=True), UNREACHED, steps).steps


# With the steps of the shorter solve and of the longer.
METHODS = {
    "projected gradient, box": (functools.partial(by_minimize, jc.sets.Box(-1, 1), None), 20, 100),
    "projected gradient, simplex": (functools.partial(by_minimize, jc.sets.Simplex(), None), 8, 40),
    "Frank-Wolfe": (functools.partial(by_minimize, jc.sets.Simplex(), jc.FrankWolfe()), 20, 100),
    "ADMM": (by_admm, 126, 378),
}


@functools.partial(jax.jit, static_argnums=0)
def data(rows: int) -> Any:
    """Entries that look random but need no memory to make, in rows of unlike sizes."""
    u, v = (jax.random.normal(jax.random.key(k), (k,)) for k in (rows, 4 * rows))
    sizes = jnp.logspace(0, -2, rows) / rows**0.5
    A = jnp.sin(1e3 * u[:, None] * v) * sizes[:, None]
    return A, sizes * u / rows**0.5


def products(A: Any, b: Any, count: Any) -> Any:
    def pair(_: Any, y: Any) -> Any:
        return jnp.tanh(jnp.matmul(A, jnp.matmul(y, A, precision="highest"), precision="highest"))

    return jax.lax.fori_loop(0, count, pair, b, unroll=True)


def case(name: str, rows: int) -> Any:
    (method, fewer, more), shapes = METHODS[name], (shape(rows, 4 * rows), shape(rows))
    solve = compiled(method, *shapes, np.int32(0))
    pairs = compiled(functools.partial(products, count=20), *shapes)

    def measure() -> dict[str, Any]:
        A, b = data(rows)
        short, long = (functools.partial(solve, A, b, np.int32(k)) for k in (fewer, more))
        steps = int(long() - short())
        best = seconds(short=short, long=long, pairs=lambda: pairs(A, b))
        step, pair = (best["long"] - best["short"]) / steps, best["pairs"] / 20
        row = {"step, us": step * 1e6, "products, us": pair * 1e6, "ratio": step / pair}
        return row | from_limit(step, 2 * A.nbytes)

    return measure


def cases() -> dict[str, Any]:
    sizes = [2**24 if on_accelerator() else 2**20]
    if on_accelerator():  # the last leaves room for one copy, and for the solver's vectors
        sizes += [2**30, jax.devices()[0].memory_stats()["bytes_limit"] // 4]
    heights = [int((size / 16) ** 0.5) // 256 * 256 for size in sizes]
    return {
        f"{name}, {16 * rows**2 / 2**30:.2g} GB": functools.partial(case, name, rows)
        for rows in heights
        for name in METHODS
    }

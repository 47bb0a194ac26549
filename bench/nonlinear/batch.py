"""Batches of 1,000 small nonlinear programs in float64, against a loop over SciPy's SLSQP."""

import argparse
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench.nonlinear.peers import by_slsqp
from bench.timing import best_times, describe, timed

BATCH = 1000
ACCURACY = 1e-6  # of the objective and the constraints


class Family(NamedTuple):
    """Functions of (x, p) that take NumPy or JAX arrays, each with its derivative for SLSQP."""

    data: Callable[[np.random.Generator], np.ndarray]
    x0: np.ndarray
    bounds: tuple[float, float]
    fun: tuple[Any, Any]
    eq: tuple[Any, Any] | None
    ineq: tuple[Any, Any]


_G = np.random.default_rng(1).standard_normal((4, 10))
FAMILIES = {
    "Rosenbrock in a disc": Family(
        lambda rng: rng.uniform([0.5, 0.3], [1.5, 2.5], (BATCH, 2)),
        np.zeros(2),
        (-np.inf, np.inf),
        (
            lambda x, p: (p[0] - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
            lambda x, p: np.array(
                [2 * (x[0] - p[0]) - 400 * x[0] * (x[1] - x[0] ** 2), 200 * (x[1] - x[0] ** 2)]
            ),
        ),
        None,
        (lambda x, p: x @ x - p[1], lambda x, p: 2 * x),
    ),
    "HS71": Family(
        lambda rng: rng.uniform([20, 35], [30, 45], (BATCH, 2)),
        np.array([1.0, 5, 5, 1]),
        (1, 5),
        (
            lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
            lambda x, p: np.array(
                [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
            ),
        ),
        (lambda x, p: x @ x - p[1], lambda x, p: 2 * x),
        (lambda x, p: p[0] - x[0] * x[1] * x[2] * x[3], lambda x, p: -x.prod() / x),
    ),
    "quartic in four balls": Family(
        lambda rng: rng.standard_normal((BATCH, 10)),
        np.zeros(10),
        (-1, 1),
        (lambda x, p: (x**4).sum() / 4 + (x - p) @ (x - p), lambda x, p: x**3 + 2 * (x - p)),
        (lambda x, p: x.sum() - 1, lambda x, p: np.ones(10)),
        (lambda x, p: x @ x / 2 + _G @ x - 2, lambda x, p: x + _G),
    ),
}


def slsqp_loop(family: Family, data: np.ndarray, tol: float) -> np.ndarray:
    (g, dg), rows = family.ineq, []
    if family.eq:
        rows.append({"type": "eq", "fun": family.eq[0], "jac": family.eq[1]})
    rows.append({"type": "ineq", "fun": lambda x, p: -g(x, p), "jac": lambda x, p: -dg(x, p)})
    return np.array(
        [by_slsqp(*family.fun, rows, family.bounds, tol, family.x0, (p,)).x for p in data]
    )


def errors(family: Family, data: np.ndarray, answers: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each answer's violation, or the excess of its objective over the best feasible one."""

    def each(function: Any, xs: np.ndarray) -> np.ndarray:
        return np.array([np.max(function(x, p)) for x, p in zip(xs, data, strict=True)])

    values = {name: each(family.fun[0], xs) for name, xs in answers.items()}
    outside = {name: each(family.ineq[0], xs) for name, xs in answers.items()}
    if family.eq:
        outside = {
            k: np.maximum(v, np.abs(each(family.eq[0], answers[k]))) for k, v in outside.items()
        }
    best = np.min([np.where(outside[k] <= ACCURACY, v, np.inf) for k, v in values.items()], axis=0)
    return {k: np.maximum(outside[k], (v - best) / (1 + np.abs(v))) for k, v in values.items()}


def race(name: str) -> float:
    import jax

    import jaxcon as jc

    family = FAMILIES[name]
    data = family.data(np.random.default_rng(0))
    box = jc.sets.Box(*family.bounds) if np.isfinite(family.bounds).any() else None
    functions = {"eq": family.eq and family.eq[0], "ineq": family.ineq[0]}
    solve = jax.jit(
        jax.vmap(lambda p: jc.minimize(family.fun[0], family.x0, box, (p,), **functions))
    )
    runs = {
        "jaxcon": lambda: np.asarray(solve(data).x),
        "SLSQP": lambda: slsqp_loop(family, data, ACCURACY),
    }
    first = {solver: timed(run) for solver, run in runs.items()}
    best = best_times(runs, rounds=3)
    right = errors(family, data, {solver: x for solver, (_, x) in first.items()})
    columns = [
        f"{k} {best[k] * 1e6 / BATCH:6,.0f} us ({np.mean(right[k] <= ACCURACY):.1%} right)"
        for k in runs
    ]
    ratio, compiling = best["SLSQP"] / best["jaxcon"], first["jaxcon"][0] - best["jaxcon"]
    print(
        f"{name:<22}",
        *columns,
        f"ratio {ratio:.1f}",
        f"compile {compiling:.0f} s",
        sep="  ",
        flush=True,
    )
    return ratio


def main(arguments: list[str]) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(prog="python -m bench nonlinear", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    families = parser.parse_args(arguments).families
    print(describe())
    print(f"Geometric mean: {statistics.geometric_mean(map(race, families)):.1f}")

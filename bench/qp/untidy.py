"""Untidy float32 QPs: is any SOLVED answer, or any finite gradient, wrong for the numbers given?

The exact answer solves the KKT equations of some active rows in extended precision, and counts only
if it then meets every row and all its multipliers have the right signs. That proves it optimal,
whoever suggested the rows. An answer whose rows give no such proof counts as wrong.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np

import jaxcon as jc
from bench.qp.workloads import Problem
from bench.timing import describe

KINDS = "plain", "unlike units", "ill-conditioned", "level in x", "raw features", "heavy sample"
KINDS += "prices in rows", "one huge cost", "answer of zero", "all at once"
SHAPES = (3, 2), (6, 9), (12, 3), (17, 24), (32, 8)
WRONG_ANSWER, WRONG_GRADIENT = 1e-6, 1e-4  # against the largest entry, in natural units
ROW = "{:<18}" + " {:>13}" * 6


class Tally(NamedTuple):
    problems: int
    indefinite: int  # as rounded, so that there is no exact answer
    unsolved: int
    wrong: int
    nan_gradients: int
    wrong_gradients: int


def generate(kind: str, size: int, n: int, m: int, seed: int = 0) -> Problem:
    """Each has one equality, two-sided rows, and bounds on x, around a feasible point."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n, m])

    def has(trait: str) -> bool:
        return kind == trait or (kind == "all at once" and trait in KINDS[1:8:2])

    def decades(low: float, high: float, *shape: int) -> np.ndarray:
        return 10 ** rng.uniform(low, high, (size, *shape))

    X, A = rng.standard_normal((size, 2 * n + 4, n)), rng.standard_normal((size, m, n))
    inside, target = rng.standard_normal((2, size, n, 1)) * [[[[0.3]]], [[[1.5]]]]
    if has("ill-conditioned"):
        turn = np.linalg.qr(rng.standard_normal((size, n, n)))[0]
        X = X * decades(1.5, 3.5, 1, 1) ** -np.linspace(0, 1, n) @ turn
    if has("raw features"):
        X += decades(1, 2.7, 1, 1)
    if has("heavy sample"):
        X[:, 0] = decades(1, 3.3, 1)
    if has("prices in rows"):
        A += decades(1, 2.7, 1, 1)
    if has("level in x"):
        level = decades(1, 4, 1, 1) * (rng.random((size, n, 1)) < 0.7)
        inside, target = inside + level, target + level
    P = X.mT @ X
    q, rows, inside = -(P @ target)[..., 0], (A @ inside)[..., 0], inside[..., 0]
    below, above = rng.uniform(0.1, 2, (2, size, m)) * (np.arange(m) > 0)
    low, high = inside + rng.uniform(0.1, 2, (2, size, n)) * [[[-1]], [[1]]]
    if has("one huge cost"):
        q[:, 0] = decades(4, 12)
        A[:, 0, 0] = 0
        rows[:, 0] = (A[:, 0] * inside).sum(axis=1)
    if has("answer of zero"):
        rows, low, high = 0 * rows, 0 * low, high - inside
        below[:, 0], q = 1, np.abs(q)
    unit, row = (decades(-4, 4, k) ** has("unlike units") for k in (n, m))
    problem = {"P": P * unit[:, None] * unit[..., None], "q": q * unit}
    problem |= {"A": A * unit[:, None] * row[..., None]}
    problem |= {"lower": (rows - below) * row, "upper": (rows + above) * row}
    problem |= {"x_lower": low / unit, "x_upper": high / unit}
    if has("answer of zero"):
        problem["upper"][:, 0] = row[:, 0]
    return {key: a.astype(np.float32) for key, a in problem.items()}


def exact(problem: Problem, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """With the rows that y holds: x, the gradient of weights'x in q, and whether x is optimal."""
    P, q, A, *bounds = (problem[key].astype(np.longdouble) for key in problem)
    (size, n), P = q.shape, (P + P.mT) / 2
    C = np.concatenate([A, np.broadcast_to(np.eye(n), (size, n, n))], axis=1)
    lower, upper = np.hstack(bounds[::2]), np.hstack(bounds[1::2])
    active = (y != 0) | (lower == upper)
    held = C * active[..., None]
    K = np.block([[P, held.mT], [held, -1.0 * ~active[..., None] * np.eye(y.shape[1])]])
    sides = [np.hstack([-q, active * np.where(y > 0, upper, lower)]), np.hstack([-weights, 0 * y])]
    unit = np.einsum("bii->bi", P) ** -0.5
    scale = np.hstack([unit, np.where(active, 1 / (abs(C) @ unit[..., None])[..., 0], 1)])[
        ..., None
    ]
    inverse = np.linalg.pinv((scale * K * scale.mT).astype(float), 1e-18, hermitian=True)
    b = np.stack(sides, axis=-1)
    z = np.zeros_like(b)
    for _ in range(6):
        z += scale * (inverse @ (scale * (b - K @ z)).astype(float))
    x, multipliers = z[:, :n, :1], z[:, n:, 0]
    Cx, terms = (C @ x)[..., 0], (abs(C) @ (abs(x) + 1e-9 * unit[..., None]))[..., 0]
    feasible = np.maximum(Cx - upper, lower - Cx) <= 1e-12 * terms
    signs = (multipliers * y >= 0) | (lower == upper)
    return x[..., 0], z[:, :n, 1], np.all(feasible & signs, axis=1)


@jax.jit
def solve_and_differentiate(problem: Problem, weights: np.ndarray) -> tuple[jax.Array, jc.Solution]:
    def loss(q: jax.Array) -> tuple[jax.Array, jc.Solution]:
        found = jc.solve_qp(jc.QP(**problem | {"q": q}))
        return (found.x * weights).sum(), found

    return jax.grad(loss, has_aux=True)(problem["q"])


def tally(problem: Problem) -> Tally:
    P = problem["P"].astype(float)
    unit = np.einsum("bii->bi", P) ** -0.5
    weights = (np.random.default_rng(0).standard_normal(unit.shape) / unit).astype(np.float32)
    slope, found = jax.device_get(solve_and_differentiate(problem, weights))
    x, right_slope, is_optimal = exact(problem, np.hstack([found.dual, found.bound_dual]), weights)

    def is_near(found: np.ndarray, right: np.ndarray, share: float, least: float) -> np.ndarray:
        error, size = (abs(v / unit).max(axis=1) for v in (found - right, right))
        return is_optimal & (error <= share * np.maximum(size, least))

    definite = np.linalg.eigvalsh((P + P.mT) * unit[:, None] * unit[..., None])[:, 0] > 0
    judged, finite = definite & found.ok, np.isfinite(slope).all(axis=1)
    wrong = judged & ~is_near(found.x, x, WRONG_ANSWER, 1e-9)
    wrong_slope = judged & finite & ~is_near(slope, right_slope, WRONG_GRADIENT, 1e-6)
    marks = definite | True, ~definite, definite & ~found.ok, wrong, judged & ~finite, wrong_slope
    return Tally(*(int(mark.sum()) for mark in marks))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench untidy", description=__doc__)
    parser.add_argument("--problems", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    size = options.problems // (len(KINDS) * len(SHAPES))
    print(describe())
    print(ROW.format("kind", *(name.replace("_", " ")[:13] for name in Tally._fields)))
    for kind in KINDS:
        tallies = [tally(generate(kind, size, *shape, options.seed)) for shape in SHAPES]
        print(ROW.format(kind, *np.sum(tallies, axis=0)), flush=True)

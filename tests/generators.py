"""Random QPs whose status is known by construction, and an independent solver to check them."""

import operator

import clarabel
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxcon as jc

# Compiling dominates the tests' time, so most of them solve batches of this one shape.
BATCH, N, M = 24, 10, 12

SOLVABLE = ("definite", "degenerate", "dependent", "rank_deficient", "linear", "origin")
STATUS = dict.fromkeys(SOLVABLE, "SOLVED") | {"infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}


def random_problem(kind, rng, n=N, m=M):
    """A problem of this kind, as a dict of jc.QP's arguments. All kinds have the same shapes."""
    rank = {"rank_deficient": rng.integers(1, n), "linear": 0, "definite": n}.get(kind)
    rank = rng.choice([0, n // 2, n - (kind == "unbounded")]) if rank is None else rank
    factor = rng.standard_normal((n, rank))
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.choice([0.4, 1]))
    x = rng.standard_normal(n) * (kind != "origin")
    if kind == "dependent":
        A[m // 2 :] = rng.integers(-1, 2, (m - m // 2, m // 2)) @ A[: m // 2]
    if kind == "unbounded":
        ray = rng.standard_normal(n)
        ray /= np.linalg.norm(ray)
        factor -= np.outer(ray, ray @ factor)
        A[:2] -= np.outer(A[:2] @ ray, ray) * (np.count_nonzero(A[:2], axis=1) > 1)[:, None]
    P = factor @ factor.T + 0.05 * np.eye(n) * (rank == n)

    # Choose x and its multipliers, then the bounds and q that make them optimal.
    C = np.vstack([A, np.eye(n)])
    tight = rng.random(m + n) < (0.8 if kind in ("degenerate", "origin") else 0.3)
    side = rng.choice([-1, 1], m + n)
    equal = tight & (rng.random(m + n) < 0.2)
    y = (
        tight
        * side
        * rng.random(m + n)
        * (rng.random(m + n) < (0.5 if kind == "degenerate" else 1))
    )
    below, above = np.where(rng.random((2, m + n)) < 0.4, np.inf, 0.1 + rng.random((2, m + n)))
    lower = C @ x - np.where(equal | (tight & (side < 0)), 0, below)
    upper = C @ x + np.where(equal | (tight & (side > 0)), 0, above)
    q = -P @ x - C.T @ y

    if kind == "infeasible":  # the first row is minus a positive mix of the next three
        mix = 0.2 + rng.random(3)
        A[1:4, 0] += 1
        A[0] = -mix @ A[1:4]
        lower[:4], upper[:4] = -np.inf, A[:4] @ x
        upper[0] -= 10 ** rng.uniform(-1, 1)
    if kind == "unbounded":
        along = C @ ray
        lower[along < -1e-12], upper[along > 1e-12] = -np.inf, np.inf
        q = rng.standard_normal(n)
        q -= (q @ ray + 0.2 + rng.random()) * ray
    return {
        "P": P,
        "q": q,
        "A": A,
        "lower": lower[:m],
        "upper": upper[:m],
        "x_lower": lower[m:],
        "x_upper": upper[m:],
    }


def random_problems(kind, seed):
    rng = np.random.default_rng(seed)
    return [random_problem(kind, rng) for _ in range(BATCH)]


def padded(problem):
    """A small problem, grown to the common shape by free rows and variables that end at 0."""
    n, m = len(problem["q"]), len(problem.get("A", []))
    full = {"P": np.eye(N), "q": np.zeros(N), "A": np.zeros((M, N))}
    full["P"][:n, :n], full["q"][:n] = problem["P"], problem["q"]
    full["A"][:m, :n] = problem.get("A", 0)
    for side, absent in (("lower", -np.inf), ("upper", np.inf)):
        for key, size, used in ((side, M, m), (f"x_{side}", N, n)):
            full[key] = np.full(size, absent)
            full[key][:used] = problem.get(key, absent)
    return full


def solve(problems, dtype=np.float64, **options):
    """jaxcon's solution of each problem, with NumPy fields. A short list is filled up to BATCH."""
    filled = problems + problems[-1:] * (BATCH - len(problems))
    batch = jax.device_get(jc.solve_qp(jc.QP(**stacked(filled, dtype)), **options))
    return [jax.tree.map(operator.itemgetter(i), batch) for i in range(len(problems))]


def name(solution):
    return jc.Status(solution.status).name


def rescaled(problem, objective=1.0, rows=1.0, units=1.0):
    """The same problem with x = units * new x, and the objective and rows multiplied."""
    units = np.broadcast_to(units, problem["q"].shape)
    rows = np.broadcast_to(rows, problem["lower"].shape)
    return {
        "P": objective * problem["P"] * np.outer(units, units),
        "q": objective * problem["q"] * units,
        "A": problem["A"] * np.outer(rows, units),
        "lower": problem["lower"] * rows,
        "upper": problem["upper"] * rows,
        "x_lower": problem["x_lower"] / units,
        "x_upper": problem["x_upper"] / units,
    }


def stacked(problems, dtype=np.float64):
    return {key: np.stack([p[key] for p in problems]).astype(dtype) for key in problems[0]}


def all_rows(problem):
    """C, lower and upper, with the bounds on x as rows."""
    C = np.vstack([problem["A"], np.eye(len(problem["q"]))])
    return C, *(np.append(problem[side], problem[f"x_{side}"]) for side in ("lower", "upper"))


def objective(problem, x):
    return x @ problem["P"] @ x / 2 + problem["q"] @ x


def violation(problem, x):
    C, lower, upper = all_rows(problem)
    return np.max(np.maximum(C @ x - upper, lower - C @ x), initial=0)


def reference(problem):
    """Clarabel's status and x."""
    C, lower, upper = all_rows(problem)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    result = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(problem["P"])),
        problem["q"],
        scipy.sparse.csc_matrix(np.vstack([C[equal], C[above], -C[below]])),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    names = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
    return names.get(str(result.status).removeprefix("Almost")), np.array(result.x)


def quick(chosen, among):
    """Parameters for a test, of which all but the chosen are marked as slow."""
    assert all(value in list(among) for value in chosen), "a chosen value is not among the cases"
    return [
        pytest.param(value, marks=[pytest.mark.slow] * (value not in chosen)) for value in among
    ]

"""Random QPs with soft rows, and their solutions by Clarabel on the form with slack variables."""

import clarabel
import numpy as np
import scipy.linalg
import scipy.sparse

from tests.generators import M, N, random_problem

KINDS = ("definite", "degenerate", "dependent", "rank_deficient", "linear", "infeasible")


def softened(kind, rng, weights, exponents=(-2, 2)):
    """A problem whose bounds are moved, so that many rows conflict. x stays within a box."""
    problem = random_problem(kind, rng)
    moved = rng.standard_normal(M) * rng.choice([0, 1, 5])
    hard = (rng.random(M) < 0.2) & (kind != "infeasible")
    for side in ("lower", "upper"):
        problem[side] = problem[side] + moved * ~hard
    problem["x_lower"] = np.maximum(problem["x_lower"], -50)
    problem["x_upper"] = np.minimum(problem["x_upper"], 50)
    for name in weights:
        problem[name] = np.where(hard, np.inf, 10 ** rng.uniform(*exponents, M))
        problem[name] *= np.where(len(weights) > 1 and ~hard & (rng.random(M) < 0.2), 0, 1)
    return problem


def weights_of(problem):
    w, h = (problem.get(name, np.zeros(M)) for name in ("penalty", "quadratic_penalty"))
    soft = np.isfinite(w + h)
    return soft, np.where(soft, w, 0), np.where(soft, h, 0)


def objective(problem, x):
    (_, w, h), Ax = weights_of(problem), problem["A"] @ x
    v = np.abs(Ax - np.clip(Ax, problem["lower"], problem["upper"]))
    return x @ problem["P"] @ x / 2 + problem["q"] @ x + w @ v + h @ v**2 / 2


def slack_form(problem):
    """The arguments of a hard QP in x and the violations."""
    (soft, w, h), A, none = weights_of(problem), problem["A"], np.full(M, np.inf)
    return {
        "P": scipy.linalg.block_diag(problem["P"], np.diag(h)),
        "q": np.append(problem["q"], w),
        "A": np.block([[A, np.eye(M)], [A, -np.eye(M)]]),
        "lower": np.append(problem["lower"], -none),
        "upper": np.append(none, problem["upper"]),
        "x_lower": np.append(problem["x_lower"], np.zeros(M)),
        "x_upper": np.append(problem["x_upper"], np.where(soft, np.inf, 0)),
    }


def by_clarabel(problem):
    hard = slack_form(problem)
    C = np.vstack([hard["A"], np.eye(N + M)])
    b = np.concatenate([hard["upper"], hard["x_upper"], -hard["lower"], -hard["x_lower"]])
    G, b = np.vstack([C, -C])[np.isfinite(b)], b[np.isfinite(b)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    P, G = scipy.sparse.csc_matrix(np.triu(hard["P"])), scipy.sparse.csc_matrix(G)
    cones = [clarabel.NonnegativeConeT(len(b))]
    return np.array(clarabel.DefaultSolver(P, hard["q"], G, b, cones, settings).solve().x)[:N]

"""Random convex programs of one shape, whose answers are known by construction."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc

BATCH, N, EQUALITIES, INEQUALITIES = 16, 6, 2, 5
SOLVABLE = ("regular", "linear", "degenerate", "redundant", "origin", "interior", "feasibility")
INFEASIBLE = ("apart", "parallel", "boxed out")


def objective(x, p):
    v = x * p["unit"]
    return p["weight"] * (v @ p["P"] @ v / 2 + p["q"] @ v + p["quartic"] * jnp.sum(v**4) / 4)


def equalities(x, p):
    return p["eq_weight"] * (p["A"] @ (x * p["unit"]) - p["b"])


def inequalities(x, p):
    """Balls and halfspaces. They are NaN where x is larger than `domain`."""
    v = x * p["unit"]
    values = p["ineq_weight"] * (p["curved"] * (v @ v) / 2 + p["G"] @ v - p["h"])
    return jnp.where(jnp.abs(v).max() > p["domain"], jnp.nan, values)


def random_program(kind, rng):
    """Its data, and in `x`, `eq` and `ineq` an answer with its multipliers."""
    x = rng.standard_normal(N) * (kind != "origin")
    factor = rng.standard_normal((N, N))
    flat = kind in ("linear", "feasibility")
    P, quartic = (factor @ factor.T / N + 0.2 * np.eye(N)) * (not flat), 0.3 * (not flat)
    A, G = rng.standard_normal((EQUALITIES, N)), rng.standard_normal((INEQUALITIES, N))
    curved = np.array([1.0, 1, 0, 1, 0])
    active = np.array([1, 0, 1, 0, 0], bool) & (kind not in ("interior", "feasibility"))
    eq, ineq = rng.standard_normal(EQUALITIES), active * rng.uniform(0.3, 2, INEQUALITIES)
    force = np.eye(N)[0] * -rng.uniform(0.3, 2) * active[0]
    if kind == "degenerate":
        ineq[2] = 0
    if kind == "redundant":
        A[1], G[1], active[1] = 2 * A[0], G[0], True
    eq *= kind != "feasibility"
    h = curved * (x @ x) / 2 + G @ x + ~active * rng.uniform(0.5, 2, INEQUALITIES)
    q = -(P @ x + quartic * x**3 + eq @ A + ineq @ (G + np.outer(curved, x)) + force)
    lower, upper = x - np.where(force != 0, 0, 2), x + np.where(rng.random(N) < 0.5, 3, np.inf)
    b = A @ x
    if kind == "apart":  # two unit balls whose centres are 3 apart
        G[0], G[1] = -x, -x - 3 * np.eye(N)[1]
        h[:2] = (1 - np.sum(G[:2] ** 2, axis=1)) / 2
    if kind == "parallel":
        A[1], b[1] = 2 * A[0], 2 * b[0] + 1
    if kind == "boxed out":
        G[2], h[2] = np.ones(N), lower.sum() - 1
    data = dict(P=P, q=q, quartic=quartic, A=A, b=b, G=G, h=h, curved=curved, domain=np.inf)
    scales = dict(weight=1, unit=np.ones(N), eq_weight=np.ones(2), ineq_weight=np.ones(5))
    box = dict(lower=lower, upper=upper, x0=x + rng.standard_normal(N))
    return data | scales | box | dict(x=x, eq=eq, ineq=ineq)


def random_programs(kind, seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    each = [random_program(kind, rng) for _ in range(BATCH)]
    return {key: np.stack([p[key] for p in each]).astype(dtype) for key in each[0]}


def rescaled(p, seed, spread):
    """The same programs with the objective, each row and all of x in other units."""
    rng, new = np.random.default_rng(seed), dict(p)
    for key in ("weight", "eq_weight", "ineq_weight"):
        new[key] = p[key] * spread ** rng.uniform(-1, 1, p[key].shape)
    new["unit"] = p["unit"] * spread ** rng.uniform(-1, 1, (BATCH, 1))
    new |= {key: p[key] / new["unit"] for key in ("lower", "upper", "x0")}
    return {key: a.astype(p["x"].dtype) for key, a in new.items()}


def solve_one(method, p, **options):
    box = jc.sets.Box(p["lower"], p["upper"])
    functions = {"eq": equalities, "ineq": inequalities}
    return jc.minimize(objective, p["x0"], box, (p,), method, **functions, **options)


@functools.cache
def _solver(method):
    return jax.jit(jax.vmap(lambda p, steps: solve_one(method, p, max_steps=steps), (0, None)))


def solve(method, p, max_steps=None):
    return jax.device_get(
        _solver(method)(p, method._default_steps if max_steps is None else max_steps)
    )


def names(solution):
    return {jc.Status(code).name for code in np.ravel(solution.status)}
